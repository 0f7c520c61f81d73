"""Statistics over more paths than fit in memory: `simulate`, and `expectation` on many grids."""
