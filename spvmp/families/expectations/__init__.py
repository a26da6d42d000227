"""Closed forms and bounds that stand in for quadrature of a log-likelihood."""
