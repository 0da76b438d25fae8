import numpy as np
import pytest
from helpers import heat

from sk_bsde import Event
from sk_bsde.problem._problem import Problem

pytestmark = pytest.mark.quick


def just_before(times, **members):
    """At x = 3, if u is x^2 just after each time."""
    problem = Problem(heat(1, **members), "float64")
    t, x = problem.tensor(times), problem.tensor(np.full((len(times), 1), 3.0))
    places = problem.conditions.places_after(t, x)
    values = places.filled(places.points[..., 0] ** 2)
    return problem.conditions.events.value(t, x, values).numpy().tolist()


def test_each_date_has_its_own_events_in_the_order_of_the_list():
    spread = Event([0.25, 0.5], lambda t, x, u: u(x + 1) - u(x - 1))
    scale = Event([0.5, 0.75], lambda t, x, u: t + u(2 * x))
    times = [0.25, 0.5, 0.625, 0.75]
    assert just_before(times, events=[spread, scale]) == [16 - 4, 64 - 16, 9, 36.75]
    assert just_before(times, events=[scale, spread]) == [16 - 4, 0.5 + 49 - 25, 9, 36.75]


def test_two_roundings_of_a_date_are_one():
    events = [Event([date], lambda t, x, u: 1 + u(x)) for date in (0.3, 0.1 + 0.2 + 1e-9)]
    dates = Problem(heat(1, events=events), "float64").conditions.dates
    assert just_before(dates, events=events) == [11]


def test_an_event_that_leads_beyond_a_wall_is_paid_the_rebate():
    wall = {"barrier": lambda t, x: x[:, 0] + 2, "barrier_value": 7.0}
    event = Event([0.5], lambda t, x, u: u(x - 6) + u(x - 4))
    assert just_before([0.5], events=event, **wall) == [7 + 1]
