import numpy as np
import pytest
from helpers import KEY, PROCESSES, loss_of, use_uneven_grids, wave

from sk_bsde import ForwardBackwardRegressor

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("grid", ["uniform", "uneven"])
def test_only_the_one_step_loss_prefers_a_wrong_solution(grid, monkeypatch):
    if grid == "uneven":
        use_uneven_grids(monkeypatch)

    class Shrunk:
        """The true solution with a fraction of it taken away, except at T."""

        def __init__(self, fraction):
            self.fraction = fraction

        def __call__(self, t, x):
            (u, du), factor = wave(t, x), 1 - self.fraction * (1 - t)
            return factor * u, factor[:, None] * du

        def value(self, t, x):
            return self(t, x)[0]

    def best_fraction(kind):
        solver = ForwardBackwardRegressor(loss=kind, dtype="float64")
        loss, fractions, losses = (
            loss_of(solver, PROCESSES["brownian"]),
            [-0.05, 0, 0.05],
            [],
        )
        batch = loss.draw(KEY, (), 4000)
        for fraction in fractions:
            loss.network = Shrunk(fraction)
            losses.append(loss.value(batch, False))
        curvature, slope, _ = np.polyfit(fractions, losses, 2)
        return -slope / (2 * curvature)

    assert abs(best_fraction("unbiased")) < 0.01
    assert best_fraction("one_step") > 0.05
