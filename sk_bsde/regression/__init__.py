"""Backward regression on paths, and its check. Private."""
