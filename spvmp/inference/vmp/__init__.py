"""Variational message passing: the schedule, its convergence and its acceleration."""
