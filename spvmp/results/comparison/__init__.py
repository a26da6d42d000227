"""Leave-one-out scores, and the ranking of fits by them."""
