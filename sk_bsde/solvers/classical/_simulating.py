"""The estimators that simulate u at each point that is asked for."""

import dataclasses
from typing import Any

from ..._utils import runs_tensorflow
from ...evaluation._results import Estimate
from ...fitting.untrained._settings import BranchingSettings, NestedSettings, PicardSettings
from ...fitting.untrained._simulated import Simulated
from .._registry import solver_supporting
from ._base import ClassicalSolver, with_shared_doc


class SimulatingSolver(ClassicalSolver[Simulated]):
    _method_type = Simulated

    @runs_tensorflow
    def estimate(self, t: Any, x: Any, *, random_state: Any = None) -> Estimate:
        """Simulate u and Du at given points, with error bars.

        Parameters
        ----------
        t, x
            As for `predict`.
        random_state : int, optional
            By default the fit's own, so that a call repeats.

        Returns
        -------
        Estimate
        """
        points = self._points(t, x)
        found = self._live().estimate(points.t, points.x, self._seed(random_state), with_z=True)
        return Estimate(*map(points.shaped, dataclasses.astuple(found)))


@solver_supporting()
@with_shared_doc
class MultilevelPicardSolver(SimulatingSolver):
    """Multilevel Picard iteration (E, Hutzenthaler, Jentzen and Kruse, 2019), for f in u and Du.

    `fit` simulates (0, x0), and `predict` the points that it is given. The bound is the sampling
    error plus the gap between the last depths.

    Parameters
    ----------
    depth : int or None, default=None
        Picard iterations. Each multiplies the cost of a sample by ``2 * base``. None goes deeper
        while the gap matters and time allows.
    n_samples : int or None, default=None
        Samples of g for each point; each further depth gets the same work. None shares them out so
        that the bound is `tol` / 20, if time allows.
    base : int, default=3
        The factor by which each depth multiplies the inner samples.
    {shared}

    Examples
    --------
    >>> from sk_bsde import MultilevelPicardSolver
    >>> from sk_bsde.equations import AllenCahn
    >>> round(MultilevelPicardSolver(random_state=0).fit(AllenCahn(d=100)).y0_, 3)
    0.053
    """

    _settings_type = PicardSettings

    def __init__(
        self,
        *,
        depth: int | None = None,
        n_samples: int | None = None,
        base: int = 3,
        tol: float = 0.01,
        max_time: float | None = None,
        dtype: Any = "float32",
        random_state: Any = None,
        verbose: bool | int = False,
    ) -> None:
        self._store_parameters(locals())


@solver_supporting()
@with_shared_doc
class NestedMonteCarloSolver(SimulatingSolver):
    """Nested Monte Carlo (Warin, 2018), with Gamma lifetimes and Malliavin weights.

    `fit` simulates (0, x0), and `predict` the points that it is given. The bound is the sampling
    error plus the gap between the last depths.

    Parameters
    ----------
    depth : int or None, default=None
        Nestings, which have ``4**depth`` antithetic pairs, then ``2**(depth - 2)``, ..., 1. None
        goes deeper while the gap matters and time allows.
    n_samples : int or None, default=None
        Outer particles for each point; each further depth gets the same work. None shares them out
        so that the bound is `tol` / 20, if time allows.
    rate, shape : float or None, default=None
        Of the Gamma law of the lifetimes. By default the rate follows the size of f beside g, and
        the shape is 0.5 if f reads Du, and else 1.
    {shared}
    """

    _settings_type = NestedSettings

    def __init__(
        self,
        *,
        depth: int | None = None,
        n_samples: int | None = None,
        rate: float | None = None,
        shape: float | None = None,
        tol: float = 0.01,
        max_time: float | None = None,
        dtype: Any = "float32",
        random_state: Any = None,
        verbose: bool | int = False,
    ) -> None:
        self._store_parameters(locals())


@solver_supporting()
@with_shared_doc
class BranchingSolver(SimulatingSolver):
    """Branching diffusions (Henry-Labordère and others, 2019), for f polynomial in u and Du.

    The degree is measured, and any other f is refused. `fit` simulates (0, x0), and `predict` the
    points that it is given. There is no bias, but over a long horizon the variance is infinite;
    the fit then warns.

    Parameters
    ----------
    n_samples : int or None, default=None
        Families for each point. None takes enough for a bound of `tol` / 20, if time allows.
    rate, shape : float or None, default=None
        As for :class:`NestedMonteCarloSolver`.
    {shared}
    """

    _settings_type = BranchingSettings

    def __init__(
        self,
        *,
        n_samples: int | None = None,
        rate: float | None = None,
        shape: float | None = None,
        tol: float = 0.01,
        max_time: float | None = None,
        dtype: Any = "float32",
        random_state: Any = None,
        verbose: bool | int = False,
    ) -> None:
        self._store_parameters(locals())
