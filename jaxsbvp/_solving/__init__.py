"""A problem with its options, solved for a batch of paths, one chunk at a time."""
