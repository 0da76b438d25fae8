"""Finds the like parts of the state, where u needs many directions. Private."""
