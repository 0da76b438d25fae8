import pytest

from sk_bsde.training._schedules import Plateau, Progress

pytestmark = pytest.mark.quick


def test_the_papers_rate_halves_when_the_loss_falls_by_less_than_five_percent():
    progress, rates = Progress(), []
    for level in (1.0, 0.9, 0.87, 0.5, 0.6):
        for _ in range(10):
            progress.step += 100
            progress.record(loss=level, y0=0, learning_rate=0, time=0)
            Plateau().update(progress)
        rates.append(progress.damping)
    assert rates == [1, 1, 0.5, 0.5, 0.25]
