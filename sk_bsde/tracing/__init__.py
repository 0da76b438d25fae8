"""Turns a user's NumPy into operations of a graph."""
