"""Parameters, predictions and curves."""
