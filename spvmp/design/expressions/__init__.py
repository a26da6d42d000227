"""Evaluate a formula's expressions on rows."""
