"""Solvers that form no matrix: GMRES for a large state, and one pass for an initial value."""
