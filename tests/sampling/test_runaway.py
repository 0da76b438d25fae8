import numpy as np
import posted
import pytest
from helpers import KEY, heat, sampler_of

from sk_bsde.problem._problem import Problem
from sk_bsde.processes._base import Process
from sk_bsde.sampling._region import Point
from sk_bsde.sampling._runaway import find_box
from sk_bsde.sampling._sampler import Sampler

pytestmark = pytest.mark.quick


def test_paths_that_explode_unpaid_are_held_and_the_value_stays():
    equation = posted.double_well_density()
    sampler = sampler_of(equation)
    problem, x = sampler.problem, sampler.paths(KEY, 20_000, sampler.grid(200))[0].numpy()
    assert np.abs(x).max() < 10 and np.mean(x[-1] > problem.box[1]) > 0.1
    t = problem.times(0.0, x[0])
    rates = [problem.f(t, problem.tensor(y), t + 1, y) for y in x]
    paid = np.exp(np.trapezoid(rates, dx=1 / 200, axis=0)) * problem.g(problem.tensor(x[-1]))
    assert np.mean(paid) == pytest.approx(equation.reference_y0, rel=0.03)


def bump(x, centre=0.0):
    return np.exp(-2 * (x[:, 0] - centre) ** 2)


@pytest.mark.parametrize(
    "members",
    [
        {"g": lambda x: bump(x) + 1e-2},
        {"g": lambda x: bump(x) + bump(x / 4, 5)},
        {"g": bump, "f": lambda t, x, u, du: np.tanh(x[:, 0]) ** 2},
        {"g": bump, "f": lambda t, x, u, du: -(du[:, 0] ** 2)},
    ],
    ids=["g has a floor", "a far bump", "a source", "a control"],
)
def test_paths_are_not_held_where_something_may_be_paid(members):
    problem = Problem(heat(1, mu=lambda t, x: x**3 - x, **members))
    box = find_box(Sampler(Process(problem), Point(problem.tensor(problem.x0))))
    assert not box.size or box[1, 0] > 25
