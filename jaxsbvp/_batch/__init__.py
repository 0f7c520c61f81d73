"""Streaming simulation of more paths than fit in memory."""
