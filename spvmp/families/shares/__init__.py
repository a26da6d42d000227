"""Families for shares and proportions, all built on the beta distribution."""
