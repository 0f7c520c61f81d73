"""The one door into the core: a `Prepared` problem, with its solve and its derivative."""
