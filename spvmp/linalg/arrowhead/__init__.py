"""The Gaussian whose precision matrix has a block for each group, bordered by the shared coefficients."""
