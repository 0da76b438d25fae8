"""Fits with no network to train. Private."""
