"""The structured Gaussian.

Coefficients are a small dense *root* (the shared coefficients, and any grouping factors kept with
them) and *levels* of groups that are eliminated block by block. Nothing here is quadratic in the
groups or the rows.
"""
