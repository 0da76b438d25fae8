"""A feature is declared once, and the refusal, `solve` and the fingerprint follow."""

import hessians_and_walls as walls
import jumps_and_events as jumps
import pytest
from helpers import SOLVERS, sampler_of, study_of

from sk_bsde import (
    DeepBackwardSolver,
    DeepBSDERegressor,
    DeepGalerkinSolver,
    FixedPointSolver,
    ForwardBackwardRegressor,
    solve,
)
from sk_bsde.equations import HJB, _features
from sk_bsde.equations._features import Feature
from sk_bsde.persistence._fingerprint import Fingerprint
from sk_bsde.solvers._registry import feature_table

pytestmark = pytest.mark.quick


class Tolled(HJB):
    features = ("toll", "toll_times")

    def __init__(self, price=1.0, toll_times=(0.5,)):
        self.price, self.toll_times = price, toll_times
        super().__init__(d=2)

    def toll(self, t, x):
        return self.price * x[:, 0]


@pytest.fixture(autouse=True)
def an_invented_feature():
    _features.FEATURES.append(Feature("toll", "a toll", times=("toll_times",)))
    yield
    _features.FEATURES.pop()


@pytest.mark.parametrize("fit", [solve, *(kind().fit for kind in SOLVERS)])
def test_every_solver_refuses_it(fit):
    with pytest.raises(ValueError, match="cannot solve an equation with a toll. No solver"):
        fit(Tolled())


def test_a_solver_that_lists_it_is_named_and_chosen(monkeypatch):
    monkeypatch.setattr(ForwardBackwardRegressor, "_supported_features", frozenset(["toll"]))
    with pytest.raises(ValueError, match=r"Use solve\(\), ForwardBackwardRegressor\.$"):
        DeepGalerkinSolver().fit(Tolled())
    assert type(solve(Tolled(), max_iter=1, tol=99)) is ForwardBackwardRegressor


def test_the_manuals_table_has_it():
    header, *rows = feature_table()
    assert header[:3] == ["solver", "obstacle", "barrier"] and header[-1] == "toll"
    assert ["DeepGalerkinSolver", *["yes"] * (len(header) - 2), "no"] in rows and len(rows) == 9


def test_the_fingerprint_changes_with_each_of_its_members():
    fingerprint = Fingerprint.take(study_of(Tolled()))
    for equation, changed in [
        (Tolled(), []),
        (Tolled(price=1.1), ["toll"]),
        (Tolled(toll_times=[0.6]), ["toll_times"]),
        (HJB(d=2), ["toll", "toll_times"]),
    ]:
        assert fingerprint.differences(sampler_of(equation).problem) == changed


@pytest.mark.parametrize(
    ("kind", "make", "message"),
    [
        (ForwardBackwardRegressor, jumps.merton_put, r"with jumps. Use solve\(\), .*FixedPoint"),
        (DeepBSDERegressor, jumps.phoenix, r"with dated events. Use solve\(\), .*DeepBackward"),
        (FixedPointSolver, jumps.market_maker, r"reads u_at. Use solve\(\), .*DeepGalerkin"),
        (DeepBSDERegressor, walls.butterfly, r"reads d2u. Use solve\(\), .*DeepGalerkin"),
        (FixedPointSolver, walls.insulated_ball, r"reflecting walls. Use solve\(\), .*Galerkin"),
        (DeepBackwardSolver, walls.escape_time, r"no horizon. Use solve\(\), DeepGalerkinSolver"),
    ],
)
def test_a_solver_refuses_what_it_lacks(kind, make, message):
    with pytest.raises(ValueError, match=message):
        kind().fit(make())
