"""Residuals, and checks of a finished fit."""
