"""Helpers that know nothing of equations: graphs, random streams, checks, pickles. Private."""
