"""Sparse rows of a design matrix, and the passes over them."""
