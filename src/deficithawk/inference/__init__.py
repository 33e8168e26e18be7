"""Limits, discovery and simulated studies, with their result types."""
