"""One try of multiple shooting at a chunk of paths of a flat, real problem, and its derivative."""
