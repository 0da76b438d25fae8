import everyday
import numpy as np
import pytest
import tensorflow as tf
from helpers import ROOT, call, heat, sampler_of, simulate
from scipy import stats

from sk_bsde import check_equation

pytestmark = pytest.mark.quick


def ends(equation, n_steps, n=100_000):
    return simulate(equation, n, n_steps)[0][-1]


@pytest.mark.parametrize(
    ("equation", "kind"),
    [
        (heat(mu=lambda t, x: 0 * x), "Brownian"),
        (call(), "Geometric"),
        (heat(2, sigma=lambda t, x: x[:, :, None] * ROOT), "Geometric"),
        (everyday.long_bond(), "OrnsteinUhlenbeck"),
        (everyday.hull_white(), "Tabulated"),
        (everyday.news_day(), "Tabulated"),
        # No sample would show this cap.
        (call(sigma=lambda t, x: 0.2 * tf.minimum(x, 1e4)), "ExponentialEuler"),
        (everyday.ring(), "ExponentialEuler"),
    ],
)
def test_the_process_is_recognised(equation, kind):
    assert type(sampler_of(equation).process).__name__ == kind


def test_one_step_has_the_law_of_a_process_that_changes_with_time():
    sampler = sampler_of(everyday.news_day(), "float64")
    t, x, dw = map(sampler.problem.tensor, ([0.1], [[100.0]], [[0.3**0.5]]))
    variance = 0.0625 * 0.3 + 3.9375 / 252
    moved = sampler.process.step(t, x, sampler.problem.tensor(0.3), dw)
    assert float(moved[0, 0]) == pytest.approx(100 * np.exp(variance**0.5 - variance / 2))
    x = ends(everyday.hull_white(), 1)[:, 0]
    law = stats.norm(0.05 + 0.5 * np.expm1(-1.5) ** 2, np.sqrt(-0.05 * np.expm1(-3)))
    assert stats.kstest(x, law.cdf).pvalue > 0.01


@pytest.mark.parametrize("floor", [0.0, -0.02])
def test_a_square_root_keeps_to_its_floor_and_its_law(floor):
    equation = heat(
        1,
        x0=[0.05 + floor],
        T=10.0,
        mu=lambda t, x: 0.1 * (0.1 + floor - x),
        sigma=lambda t, x: 0.5 * everyday.root(x - floor),
    )
    x, unit = ends(equation, 20)[:, 0] - floor, -0.625 * np.expm1(-1)
    law = stats.ncx2(0.16, 0.05 / np.e / unit, scale=unit)
    assert x.min() > -1e-8 and x.mean() == pytest.approx(law.mean(), rel=0.04)
    assert np.mean(x > 0.1) == pytest.approx(law.sf(0.1), rel=0.04)


def test_half_yearly_steps_price_a_ten_year_heston_call():
    equation = everyday.heston_ten_years()
    assert equation.reference_y0 == pytest.approx(13.08467014)  # Andersen (2008), case I
    price = np.maximum(ends(equation, 20)[:, 0] - 100, 0).mean()
    assert price == pytest.approx(equation.reference_y0, rel=0.02)


def test_a_stiff_drift_takes_inner_steps_to_its_stationary_law():
    x = ends(heat(1, mu=lambda t, x: -40 * x**3), 2, 20_000)[:, 0]
    assert x.var() == pytest.approx(stats.gennorm(4, scale=20**-0.25).var(), rel=0.12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mu": lambda t, x: 60 * x}, "paths of X explode"),
        ({"g": lambda x: tf.exp(40 * x[:, 0])}, "g returned.*dtype='float64'"),
    ],
)
def test_an_overflow_is_laid_at_the_right_door(changes, message):
    with pytest.raises(ValueError, match=message):
        check_equation(heat(1, **changes))


def test_a_named_process_is_checked_inside_an_event():
    with pytest.raises(ValueError, match="process='geometric' needs"):
        check_equation(everyday.news_day().set_params(process="geometric"))
