"""The equation interface."""

import contextlib
import copy
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from .._utils._pickling import PicklesCode
from .._utils._typing import Array, Tensor
from .._utils._validation import as_finite_array, as_points, check_integer, check_real
from .._utils._warnings import warn
from . import _parameters
from ._features import FEATURES, Argument, as_list, as_times, check_members
from ._named_numbers import (
    ASKED,
    check_params,
    names_asked,
    names_asked_by_terms,
    params_of,
    with_params,
)

_GEOMETRY = ("d", "T", "x0")
_DRIVER_NAMES = ("f", "driver", "generator", "hamiltonian", "nonlinearity", "source")


class Equation:
    r"""Base class of semilinear parabolic equations on :math:`[0, T] \times \mathbb{R}^d`.

    .. math::
        \partial_t u + \mu \cdot Du + \tfrac12 \mathrm{Tr}(\sigma \sigma^\top D^2 u)
        + f(t, x, u, Du) = 0, \qquad u(T, \cdot) = g.

    A subclass defines `mu`, `sigma`, `f` and `g` in NumPy or TensorFlow, and stores each
    argument of its constructor under the argument's name. It may add ``reference(t, x)`` and
    ``reference_gradient(t, x)`` in NumPy; solvers use those for scoring only.

    Parameters
    ----------
    d : int, optional
        Dimension. By default the length of `x0`.
    T : float, default=1.0
        Maturity; or ``np.inf``, for the limit of u(0, .) as T grows.
    x0 : float or array-like of shape (d,), optional
        Starting point. By default the origin.

    Attributes
    ----------
    process : {None, "brownian", "geometric", "ornstein_uhlenbeck"}
        Names the forward process; its constants are read from `mu` and `sigma`, and a wrong name
        is refused. With None it is recognised from them.
    domain : pair of floats or of arrays of shape (d,)
        Bounds of the state. Steps are clipped to them, and a region must lie within them.
    features : tuple of str
        The optional members that a subclass defines, as in ``features = ("breakpoints",)``. They
        are described under :class:`FunctionEquation`.
    """

    process: str | None = None
    domain: tuple[Any, Any] = (-np.inf, np.inf)
    reference: Any = None
    reference_gradient: Any = None
    T: float = 1.0
    _d: int | None = None
    _x0: Any = None

    def __init__(self, d: int | None = None, T: float = 1.0, x0: Any = None) -> None:
        self._d, self.T, self._x0 = d, T, x0
        check_geometry(self)

    def __new__(cls, /, *arguments: Any, **keywords: Any) -> Self:
        equation = super().__new__(cls)
        # Nothing else tells what went into a subclass's *args and **kwargs.
        if arguments or keywords:
            vars(equation)[_parameters.GIVEN] = _parameters.record(cls, arguments, keywords)
        return equation

    # help() and inspect.signature then show the constructor's arguments.
    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]

    @property
    def d(self) -> int:
        """Dimension of the state."""
        return int(np.size(self._x0)) if self._d is None else self._d

    @d.setter
    def d(self, value: int) -> None:
        self._d = value

    @property
    def x0(self) -> Array:
        """Starting point, of shape (d,)."""
        x0 = as_finite_array("x0", self._default_x0() if self._x0 is None else self._x0)
        if x0.ndim == 2 and 1 in x0.shape:  # one row or one column of a DataFrame
            x0 = x0.ravel()
        return np.full(self.d, x0, np.float64) if x0.ndim == 0 else x0.astype(np.float64)

    @x0.setter
    def x0(self, value: Any) -> None:
        self._x0 = value

    def _default_x0(self) -> Any:
        return 0.0

    @property
    def reference_y0(self) -> float | None:
        """u(0, x0) where it is known, else None."""
        if "_reference_y0" in vars(self):
            return self._reference_y0
        if self.reference is None:
            return None
        return float(np.ravel(self.reference(np.zeros(1), self.x0[None]))[0])

    @reference_y0.setter
    def reference_y0(self, value: float | None) -> None:
        self._reference_y0 = value

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        """Drift at `t` (n,) and `x` (n, d): a scalar, (d,) or (n, d)."""
        raise NotImplementedError("define mu(t, x) in the subclass")

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        """Diffusion. Diagonal: a scalar, (d,) or (n, d). Full: (d, m) or (n, d, m)."""
        raise NotImplementedError("define sigma(t, x) in the subclass")

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Tensor:
        """Driver, of shape (n,), at `u` (n,) and `du` (n, d). By default zero.

        **`du` is Du, not z = sigma^T Du.** For a driver written in z, use ``z = sigma * du``
        with a diagonal sigma and ``z = du @ sigma`` with a (d, m) matrix. A fifth argument named
        ``u_at`` gets u at the same times and other points, as in ``u_at(x + 1)``; one named ``d2u``
        gets the Hessian (n, d, d).
        """
        return 0.0

    def g(self, x: Tensor) -> Tensor:
        """Terminal condition, of shape (n,). With no horizon it is a first guess, by default 0."""
        if self.T == np.inf:
            return 0.0
        raise NotImplementedError("define g(x) in the subclass")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, as they were given."""
        return _parameters.current(self)

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments, or entries of `params`, and return self."""
        arguments, own = [*_parameters.accepted(type(self)), *self.get_params()], params_of(self)
        allowed = dict.fromkeys([*arguments, *own])
        for name in params.keys() - allowed.keys():
            raise ValueError(
                f"{type(self).__name__} has no parameter {name!r}; it has {', '.join(allowed)}."
            )
        # A key of `params` may be the name of a later argument, and a number is then meant for it.
        keys = [k for k, v in params.items() if k not in arguments or (k in own and np.isscalar(v))]
        if entries := {name: params.pop(name) for name in keys}:
            params["params"] = dict(params.get("params") or own) | entries
        # Going through the constructor validates, and refreshes whatever it derives.
        rebuilt = vars(_rebuilt(self, params))
        if own:  # the constructor sets no `params` that are None
            del vars(self)["params"]
        vars(self).update(rebuilt)
        return self

    def __repr__(self) -> str:
        defaults = {name: p.default for name, p in _parameters.named(type(self)).items()}
        shown = (
            f"{name}={_brief(value)}"
            for name, value in self.get_params().items()
            if (name == "d" and value is not None) or not _same(value, defaults.get(name))
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_clone__(self) -> Self:
        return copy.deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        for name, value in vars(self).items():
            vars(twin)[name] = value if callable(value) else copy.deepcopy(value, memo)
        return twin


def settable(equation: Equation) -> dict[str, Any]:
    """All that `set_params` takes, with today's values."""
    inherited = _parameters.stored(equation, _parameters.accepted(type(equation)))
    return inherited | equation.get_params() | params_of(equation)


def _rebuilt(equation: Equation, changes: dict[str, Any]) -> Equation:
    arguments = equation.get_params() | changes
    kept = _unaccounted(equation, changes)
    if kept:
        with contextlib.suppress(TypeError):  # if the constructor fixes them itself
            return _parameters.construct_like(equation, arguments | kept)
    twin = _parameters.construct_like(equation, arguments)
    for name in kept.keys() & _GEOMETRY:
        setattr(twin, name, kept[name])
    return twin


def _unaccounted(equation: Equation, changes: dict[str, Any]) -> dict[str, Any]:
    """What the constructor would not set again: an assigned x0, the **kwargs of an old pickle."""
    settled = {*_parameters.named(type(equation)), *changes, *params_of(equation)}
    names = [name for name in [*_GEOMETRY, *settable(equation)] if name not in settled]
    if not names or _parameters.lost(equation):
        return {}
    fresh = _parameters.stored(_parameters.construct_like(equation, equation.get_params()), names)
    return {
        name: value
        for name, value in _parameters.stored(equation, fresh).items()
        if _parameters.is_plain(value) and not np.array_equal(value, fresh[name])
    }


def as_equation(equation: Any) -> Equation:
    """Accept an equation, or the list of one that scikit-learn's search tools pass."""
    if not isinstance(equation, str | type) and hasattr(equation, "__len__"):
        items = list(equation)
        equation = items[0] if len(items) == 1 else equation
    if not isinstance(equation, Equation):
        is_class = isinstance(equation, type)
        found = f"the class {equation.__name__}; call it" if is_class else type(equation).__name__
        raise TypeError(f"Expected an Equation, or a list of one Equation; got {found}.")
    return equation


def check_geometry(equation: Equation) -> None:
    """Check that d, T and x0 agree with each other and with the domain."""
    check_integer("d", equation.d)
    if not (isinstance(equation.T, numbers.Real) and equation.T == np.inf):
        check_real("T", equation.T, positive=True)
    x0 = as_finite_array("x0", equation.x0)
    if x0.shape != (equation.d,):
        raise ValueError(f"x0 must be a scalar or have shape ({equation.d},); got {x0.shape}.")
    low, high = equation.domain
    if np.any(x0 < low) or np.any(x0 > high):
        raise ValueError(f"x0 = {_brief(x0)} lies outside the equation's domain [{low}, {high}].")


def warn_of_misspelt_driver(equation: Equation) -> None:
    """A subclass may leave f out, so one that calls it otherwise would be solved with none."""
    kind = type(equation)
    if kind.f is not Equation.f or "f" in vars(equation):
        return
    for name in sorted({*dir(kind), *vars(equation)} - set(dir(Equation))):
        member = inspect.getattr_static(equation, name)
        if not (callable(member) or isinstance(member, classmethod)):
            continue
        n_arguments = 0
        with contextlib.suppress(TypeError, ValueError):  # it has no signature
            n_arguments = len(inspect.signature(getattr(equation, name)).parameters)
        if n_arguments == 4 or name.lower().strip("_") in _DRIVER_NAMES:
            warn(
                f"{kind.__name__} defines {name} but not f, so its driver is zero. If {name} is "
                "the driver, name it f(self, t, x, u, du); if not, define an f that returns 0."
            )


def _same(value: Any, default: Any) -> bool:
    return value is default or (np.isscalar(value) and value == default)


def _brief(value: Any) -> str:
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    if np.ndim(value) == 0:
        return repr(value.item() if isinstance(value, np.generic) else value)
    array = np.asarray(value)
    if array.ndim == 1 and array.size <= 4:
        return repr(array.tolist())
    return f"<array of shape {array.shape}>"


def on_points(equation: Equation, function: Callable[..., Any], t: Any, x: Any, *tail: int) -> Any:
    """Call a NumPy function of (n,) and (n, d) arrays under the shape rules of `predict`."""
    points = as_points(t, x, equation.d, equation.T)
    result = np.asarray(function(points.t, points.x.astype(np.float64)), np.float64)
    expected = (len(points.t), *tail)
    if result.size != np.prod(expected) or result.shape[:1] not in (expected[:1], ()):
        raise ValueError(f"The reference returned shape {result.shape}; expected {expected}.")
    return points.shaped(result.reshape(expected))


class FunctionEquation(PicklesCode, Equation):
    """An equation built from callables.

    Parameters
    ----------
    x0 : array-like of shape (d,)
        Starting point; its length sets the dimension.
    T : float
        Maturity; or ``np.inf``, for the limit of u(0, .) as T grows.
    mu : callable ``(t, x)`` or constant
        Drift: a scalar, (d,) or (n, d).
    sigma : callable ``(t, x)`` or constant
        Diagonal diffusion (a scalar, (d,) or (n, d)) or full ((d, m) or (n, d, m)).
    f : callable ``(t, x, u, du)``, optional
        Driver, of shape (n,); by default zero. **`du` is Du, not z = sigma^T Du**: for a driver
        written in z, use ``z = sigma * du`` (diagonal sigma) or ``z = du @ sigma`` (matrix).
        A further argument named ``u_at`` gets u at the same times and other points (n, d). One
        named ``d2u`` gets the Hessian (n, d, d); sigma's term stays, and sigma may be zero.
    g : callable ``(x)``
        Terminal condition, of shape (n,). With ``T=np.inf`` it is a first guess, by default 0.
    reference, reference_gradient : callable ``(t, x)``, optional
        The known u and Du, in NumPy, for `t` (n,) and `x` (n, d). Used for scoring only.
    process : {None, "brownian", "geometric", "ornstein_uhlenbeck"}, optional
        Names the forward process, to have it checked. It is recognised without that.
    breakpoints : array-like, optional
        Times at which a coefficient is discontinuous or changes sharply. A scan finds most of them.
    obstacle : callable ``(t, x)``, optional
        Of shape (n,). u stays at or above it: the holder may stop and take it.
    exercise_times : array-like, optional
        The times at which the obstacle holds. By default all of them.
    barrier : callable ``(t, x)``, optional
        Of shape (n,), or (n, k) for k walls. The equation holds where all are positive.
    barrier_value : float or callable ``(t, x)``, optional
        u on and beyond the barrier. By default 0.
    barrier_times : array-like, optional
        The times at which the barrier is watched. By default all of them.
    params : dict of str to float, optional
        Named numbers. A function gets those that it names after its fixed arguments, as in
        ``sigma=lambda t, x, vol: vol * x``. ``set_params(vol=0.3)`` changes one, and a solver's
        ``sensitivity("vol")`` differentiates in it.
    jumps : Jumps or list of Jumps, optional
        Jumps of the state. `mu` is the drift between them.
    events : Event or list of Event, optional
        What happens on fixed dates.
    reflecting_barrier : callable ``(t, x)``, optional
        Of shape (n,), or (n, k) for k walls, and positive inside. Paths are pushed back along the
        normal.
    flux : float or callable ``(t, x)``, optional
        The derivative of u along the outward unit normal of those walls. By default 0.

    Notes
    -----
    The functions are written in NumPy, TensorFlow or both, for n points at once: `t` (n,), `x`
    (n, d), `u` (n,) and `du` (n, d).
    """

    breakpoints: Any = Argument()
    obstacle: Any = Argument()
    exercise_times: Any = Argument()
    barrier: Any = Argument()
    barrier_value: Any = Argument()
    barrier_times: Any = Argument()
    params: Any = None
    jumps: Any = Argument()
    events: Any = Argument()
    reflecting_barrier: Any = Argument()
    flux: Any = Argument()

    def __init__(
        self,
        x0: Any,
        T: float,
        mu: Any,
        sigma: Any,
        f: Callable[..., Tensor] | None = None,
        g: Callable[..., Tensor] | None = None,
        reference: Callable[..., Any] | None = None,
        *,
        reference_gradient: Callable[..., Any] | None = None,
        process: str | None = None,
        breakpoints: Any = None,
        obstacle: Callable[..., Tensor] | None = None,
        exercise_times: Any = None,
        barrier: Callable[..., Tensor] | None = None,
        barrier_value: Any = None,
        barrier_times: Any = None,
        params: Mapping[str, float] | None = None,
        jumps: Any = None,
        events: Any = None,
        reflecting_barrier: Callable[..., Tensor] | None = None,
        flux: Any = None,
    ) -> None:
        if not (f is None or callable(f)):
            raise TypeError(f"f must be callable, or None for zero; got {f!r}.")
        if not (callable(g) or (g is None and np.all(T == np.inf))):
            hint = " If f is left out, pass g by its name." if g is None else ""
            raise TypeError(f"g must be callable; got {g!r}.{hint}")
        for name, known in (("reference", reference), ("reference_gradient", reference_gradient)):
            if known is not None and not callable(known):
                raise TypeError(f"{name} must be a callable (t, x) or None; got {known!r}.")
        self._mu, self._sigma, self._f, self._g = mu, sigma, f, g
        self._reference, self._reference_gradient = reference, reference_gradient
        self._process, self._breakpoints = process, breakpoints
        constant = not callable(mu) and not callable(sigma)
        self.process = "brownian" if constant and process is None else process
        super().__init__(None, T, x0)
        as_times("breakpoints", breakpoints, T)
        self._obstacle, self._exercise_times = obstacle, exercise_times
        self._barrier, self._barrier_value = barrier, barrier_value
        self._barrier_times, self._jumps, self._events = barrier_times, jumps, events
        self._reflecting_barrier, self._flux = reflecting_barrier, flux
        check_members({name[1:]: value for name, value in vars(self).items()}, T)
        # Otherwise the name is left to a subclass.
        if params is not None:
            # Those that came after `params` are free for it, unless they are used.
            later = "jumps", "events", "reflecting_barrier", "flux"
            unused = {name for name in later if vars(self)[f"_{name}"] is None}
            check_params(params, taken=_parameters.named(FunctionEquation).keys() - unused)
            self.params = dict(params)
        members = ["mu", "sigma", "f", "g", "reference", "reference_gradient"]
        members += [name for feature in FEATURES for name in feature.functions]
        given = {name[1:]: value for name, value in vars(self).items()}
        asked: dict[str, Any] = {n: names_asked(n, given.get(n), params or {}) for n in members}
        for name, kind in ((one.name, one.term) for one in FEATURES if one.term):
            asked[name] = names_asked_by_terms(kind, as_list(given[name]), params or {})
        setattr(self, ASKED, {} if params is None else asked)

    def mu(self, t: Tensor, x: Tensor) -> Tensor:
        return with_params(self, "mu")(t, x) if callable(self._mu) else self._mu

    def sigma(self, t: Tensor, x: Tensor) -> Tensor:
        return with_params(self, "sigma")(t, x) if callable(self._sigma) else self._sigma

    def f(self, t: Tensor, x: Tensor, u: Tensor, du: Tensor, **more: Any) -> Tensor:
        return 0.0 if self._f is None else with_params(self, "f")(t, x, u, du, **more)

    f.passes_on_to_given = True  # type: ignore[attr-defined]

    def g(self, x: Tensor) -> Tensor:
        return 0.0 if self._g is None else with_params(self, "g")(x)

    @property
    def reference(self) -> Any:
        """The known u as a function of (t, x), or None."""
        known = with_params(self, "reference")
        return known and (lambda t, x: on_points(self, known, t, x))

    @property
    def reference_gradient(self) -> Any:
        """The known Du as a function of (t, x), or None."""
        known = with_params(self, "reference_gradient")
        return known and (lambda t, x: on_points(self, known, t, x, self.d))
