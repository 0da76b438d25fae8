"""A made-up later release, which measures otherwise and gives weights another meaning."""

from sk_bsde.diagnosis import _study
from sk_bsde.persistence._versions import CONVENTIONS, Conventions, latest_version
from sk_bsde.solution._features import Features
from sk_bsde.solution._solution import ConstrainedSolution
from sk_bsde.tracing import _program


class Shifted(ConstrainedSolution):
    def _correction(self, t, x, order):
        return super()._correction(t, x, order) + 0.01


class HalvedTime(Features):
    def time_left(self, t):
        return super().time_left(t) / 2

    def require_unchanged(self, stored):
        """So that the weights of another version can be tried on it."""


PARTS = {"solution": Shifted, "features": HalvedTime}


def release(monkeypatch, *parts):
    """Add a version, for one test, that changes the named parts or else all; return its number."""
    version = latest_version() + 1
    monkeypatch.setitem(CONVENTIONS, version, Conventions(**{p: PARTS[p] for p in parts or PARTS}))
    return version


def remove_heuristics(monkeypatch):
    """A stored fit must not notice."""

    def gone(*arguments, **keywords):
        raise AssertionError("a stored fit was measured again")

    for name in ("examine", "run_pilot", "take_survey", "find_kinks", "is_smooth"):
        monkeypatch.setattr(_study, name, gone)
    monkeypatch.setattr(_program, "_SMOOTH", frozenset())
    monkeypatch.setattr(_program, "_LINEAR", frozenset())
