"""What a user states and gets back, and the checks on it."""
