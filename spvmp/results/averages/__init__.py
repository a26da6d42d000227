"""Predictions averaged over rows: marginal means, their comparisons, and slopes."""
