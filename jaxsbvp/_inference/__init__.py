"""Paths conditioned on measurements, and the likelihood of those: see docs/conditioning.md."""
