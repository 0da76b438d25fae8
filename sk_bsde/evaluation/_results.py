"""The results that solvers return."""

import dataclasses
from typing import Any

from .._utils import Array


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Monte Carlo estimates at one point or at n points.

    Attributes
    ----------
    value : float or ndarray of shape (n,)
        u.
    gradient : ndarray of shape (d,) or (n, d)
        Du.
    std_error : float or ndarray of shape (n,)
        Standard error of `value`, from sampling alone.
    error : float or ndarray of shape (n,)
        A 95 % bound on the error of `value`: sampling, the time step, and what remains of the
        network's error.
    gradient_std_error : ndarray of shape (d,) or (n, d)
        Standard error of `gradient`, from sampling alone.
    gradient_error : ndarray of shape (d,) or (n, d)
        A 95 % bound on the error of each entry of `gradient`, as `error` is for `value`.
    """

    value: Any
    gradient: Array
    std_error: Any
    error: Any
    gradient_std_error: Array
    # With a default, for programs and pickles that know only the fields above.
    gradient_error: Any = None


@dataclasses.dataclass(frozen=True)
class Paths:
    """Trajectories at k times: by default a grid from 0 to T.

    Attributes
    ----------
    t : ndarray of shape (k,)
    x : ndarray of shape (n_paths, k, d)
    y : ndarray of shape (n_paths, k)
        u along the paths.
    z : ndarray of shape (n_paths, k, d)
        Du along the paths, not sigma^T Du.
    stopped_at : ndarray of shape (n_paths,), or None
        For an equation with an obstacle or a barrier: the first node at which a path is exercised
        or lies beyond a wall, or else infinity. From then on x and y stay as they are, and z is 0.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    stopped_at: Array | None = None


@dataclasses.dataclass(frozen=True)
class Sensitivity:
    """The derivative of u in a parameter of the equation, at one point or at n points.

    Attributes
    ----------
    value : float or ndarray of shape (n,)
    error : float or ndarray of shape (n,)
        A 95 % bound on the error of `value`.
    """

    value: Any
    error: Any
