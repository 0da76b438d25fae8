"""Which step suits an equation that names no process."""

import numpy as np
import tensorflow as tf

from ..problem._calendar import Calendar
from ..problem._coefficients import Coefficients
from ..problem._probe import probe_points
from ..tracing._program import Program
from ._base import Brownian, Euler, Geometric, OrnsteinUhlenbeck, misfit, named_process
from ._coordinates import CoordinateKinds
from ._exponential import ExponentialEuler
from ._tabulated import Tabulated

# Of a full sigma at all of a table's times: 160 MB in float64.
_MOST_TABLE_NUMBERS = 20_000_000


def recognised_process(c: Coefficients, calendar: Calendar) -> Euler:
    """An exact one only if the code of mu and sigma is affine: values show no remote cap."""
    if c.without_guesses:
        return ExponentialEuler(c, False, CoordinateKinds.plain(c.d))
    if c.equation.process is not None:
        return named_process(c, calendar)
    times = tf.TensorSpec([None], c.dtype)
    affine_mu, affine_sigma = (
        Program(one, times, c.rows_of_x).is_affine for one in (c.mu, c.sigma)
    )
    if affine_mu and affine_sigma and np.all(np.isinf(np.broadcast_arrays(*c.equation.domain))):
        if not calendar.moves("mu", "sigma"):
            points = list(map(c.tensor, probe_points(c.equation, c.dtype)))
            for kind in (Brownian, Geometric, OrnsteinUhlenbeck):
                if not misfit(process := kind(c), *points):
                    return process
        edges = calendar.cells()
        is_small = len(edges) * c.d * (c.m if c.full else 1) <= _MOST_TABLE_NUMBERS
        if is_small and (tabulated := Tabulated.fitted_to(c, edges)):
            return tabulated
    matched = ExponentialEuler(c, affine_mu)
    return matched.vetted(calendar.representative_times()) if c.vets else matched
