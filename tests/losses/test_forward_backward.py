import later_version
import numpy as np
import pytest
from helpers import KEY, PROCESSES, loss_of, wave

from sk_bsde import ForwardBackwardRegressor


@pytest.mark.parametrize("grid", ["uniform", "uneven"])
def test_only_the_one_step_loss_prefers_a_wrong_solution(grid, monkeypatch):
    if grid == "uneven":
        later_version.release(monkeypatch, "make_grid")

    class Shrunk:
        """The true solution with a share of it taken away, except at T."""

        def __init__(self, share):
            self.share = share

        def __call__(self, t, x):
            (u, du), factor = wave(t, x), 1 - self.share * (1 - t)
            return factor * u, factor[:, None] * du

        def value(self, t, x):
            return self(t, x)[0]

    def best_share(kind):
        solver = ForwardBackwardRegressor(loss=kind, dtype="float64")
        loss, shares, losses = (
            loss_of(solver, PROCESSES["brownian"]),
            [-0.05, 0, 0.05],
            [],
        )
        batch = loss.draw(KEY, (), 4000)
        for share in shares:
            loss.network = Shrunk(share)
            losses.append(loss.value(batch, False))
        curvature, slope, _ = np.polyfit(shares, losses, 2)
        return -slope / (2 * curvature)

    assert abs(best_share("unbiased")) < 0.01
    assert best_share("one_step") > 0.05
