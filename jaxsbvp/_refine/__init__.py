"""Solve to a tolerance: solve, estimate the error, split the steps that cause it, and again."""
