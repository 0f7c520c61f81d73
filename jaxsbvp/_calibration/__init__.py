"""Fitting parameters to data by gradient."""
