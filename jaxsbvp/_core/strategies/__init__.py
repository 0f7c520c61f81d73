"""The ways to try a path, one to a file, their order, and the driver that goes through them."""
