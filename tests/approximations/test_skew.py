import numpy as np
import pytest

from sk_bsde.approximations._skew import measure_skew, stretch


def skew_of(volatility, payoff, walk=np.exp):
    steps = volatility / 4 * np.random.default_rng(0).standard_normal((16, 4000, 1))
    before, after = 2 - 2 * walk(steps.cumsum(axis=0)[-2:])
    return measure_skew(before, after, 1 / 16, payoff(after[:, 0]))[0]


def test_only_a_long_tail_that_the_payoff_ignores_is_compressed():
    assert skew_of(1.0, lambda h: np.maximum(h, 0)) == pytest.approx(-0.5, rel=0.1)
    assert skew_of(1.0, lambda h: np.maximum(-h, 0)) == 0
    assert skew_of(0.1, lambda h: np.maximum(h, 0)) == 0
    assert skew_of(1.0, lambda h: np.maximum(h, 0), walk=lambda w: 1 + w) == 0


def test_it_gives_a_logarithm_and_stays_finite_beyond_its_pole():
    price = np.geomspace(0.2, 10, 20)
    h = 1 - price
    np.testing.assert_allclose(h / stretch(h, -1.0), -np.log(price), rtol=0.01)
    assert np.all(stretch(np.array([1.0, 1e6]), -1.0) > 0.1)
