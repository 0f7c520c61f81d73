"""A mean to a stated error, by multilevel quasi-Monte Carlo."""
