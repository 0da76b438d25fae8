"""Repeated runs and parameter sweeps."""

from ._runs import IndependentRuns, Spread
from ._search import GridSearch

__all__ = ["GridSearch", "IndependentRuns", "Spread"]
