"""What a fitted model can tell: parameters, predictions, curves, checks, comparisons and saved files."""
