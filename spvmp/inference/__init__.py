"""Run a factor graph: schedule, convergence, acceleration, and integration over the variances."""
