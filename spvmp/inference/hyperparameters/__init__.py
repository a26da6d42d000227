"""Integration over the variances and the family's parameters."""
