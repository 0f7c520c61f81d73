"""Reduce what the user stated to the one flat problem that the core solves.

PyTrees and complex numbers are packed into a real vector. Unknown parameters join it as
constant states, and integrals as states that start at zero. Ito drift is converted.
"""
