"""The Deep Galerkin estimator."""

from collections.abc import Callable, Sequence
from typing import Any

from ..fitting._residual_settings import HIDDEN, LEARNING_RATE, VALIDATION_SIZE, ResidualSettings
from ._base import BaseSolver
from ._doc import with_shared_doc
from ._registry import solver_supporting


@solver_supporting(
    "obstacle", "barrier", "jumps", "events", "u_at", "d2u", "reflecting_barrier", "T=inf"
)
@with_shared_doc
class DeepGalerkinSolver(BaseSolver):
    """Trains on the residual of the PDE (Sirignano and Spiliopoulos, 2018).

    Paths only say where the residual is taken, so the loss has neither noise nor a time step. The
    solution is built on g, which is mollified by the noise still to come.

    Parameters
    ----------
    hidden_layer_sizes : sequence of int or str, default=(16, 16, 16)
        Widths; "2d" is twice the dimension. A Gauss-Newton step costs the square of the weights.
    batch_size : int or None, default=None
        Points (t, x) for each step. None takes 200 to 2,000 for Gauss-Newton, the more the lower
        the dimension, and 128 for the other optimisers.
    ansatz : {"guided", "plain"}, default="guided"
        "guided" ends at g whatever the weights. "plain" learns g from a term of the loss.
    max_iter : int or None, default=None
        Steps in this call of `fit`. None trains rounds of 40, 80, 160, ... Gauss-Newton steps,
        while further digits are cheap or `tol` asks for them.
    learning_rate : float, default=0.01
        Peak learning rate. Gauss-Newton takes whole steps until it has fallen to 0.001.
    optimizer : {"gauss_newton", "soap", "adam"} or Keras optimiser, default="gauss_newton"
        "gauss_newton" is Levenberg and Marquardt's method. The others take many cheap steps.
    {shared}

    Examples
    --------
    >>> from sk_bsde import DeepGalerkinSolver
    >>> from sk_bsde.equations import HJB
    >>> solver = DeepGalerkinSolver(random_state=0).fit(HJB(d=10))
    >>> round(solver.y0_, 3)
    2.157
    """

    _settings_type = ResidualSettings

    def __init__(
        self,
        *,
        hidden_layer_sizes: Sequence[int | str] = HIDDEN,
        batch_size: int | None = None,
        ansatz: str = "guided",
        max_iter: int | None = None,
        max_time: float | None = None,
        learning_rate: float = LEARNING_RATE,
        learning_rate_schedule: str = "cosine",
        optimizer: Any = "gauss_newton",
        validation_size: int = VALIDATION_SIZE,
        region: Any = None,
        prior: Callable[..., Any] | None = None,
        refine: bool = True,
        tol: float = 0.01,
        dtype: Any = "float32",
        warm_start: bool = False,
        checkpoint: Any = None,
        random_state: Any = None,
        verbose: bool | int = False,
        callback: Callable[[dict[str, Any]], Any] | None = None,
    ) -> None:
        self._store_parameters(locals())
