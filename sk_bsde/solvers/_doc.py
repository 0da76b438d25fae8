"""The parts of the solvers' docstrings that they share."""

import re
import textwrap
from typing import TypeVar

_SHARED = """\
ansatz : {"guided", "plain"}, default="guided"
    "guided" starts from a guess built on g (or on `prior`), and scales inputs and outputs from
    pilot paths. "plain" is the paper's network, with scaled inputs only.
max_iter : int or None, default=None
    Gradient steps in this call of `fit`. None trains a first round, and up to two longer ones
    while the check finds that more training helps.
max_time : float or None, default=None
    Seconds for the whole of `fit`. The learning rate falls early enough to finish in time, so a
    fit that meets this limit does not repeat exactly. Tracing takes a few seconds regardless.
    A limit that the equation's dates or walls rule out is refused.
learning_rate : float, default=0.01
    Peak learning rate.
learning_rate_schedule : {"cosine", "plateau"}, default="cosine"
    "plateau" is the paper's: halve the rate when the test loss of 1000 steps fell by less than
    5 %, and keep the weights of the best test loss.
optimizer : {"soap", "adam"} or Keras optimiser, default="soap"
    SOAP is Adam in the eigenbasis of each layer's gradients, here with gradient clipping. A Keras
    optimiser is copied, and its own rate or schedule takes the place of the two above.
validation_size : int
    Size of the fixed sample on which the test loss is taken every 100 steps.
region : (low, high), SciPy distribution or None, default=None
    Where paths start, to solve for many starting points at once: a box with scalar or (d,)
    corners, a univariate law drawn in each coordinate, or a d-variate law. None means x0.
prior : callable ``(t, x)`` or None, default=None
    An approximation of u, of shape (n,), written as f is. The solver learns the rest.
refine : bool, default=True
    Whether `predict` takes up what the final check found. If False, the check only reports.
tol : float, default=0.01
    Largest error at (0, x0) that counts as converged, relative to the value there; or, if that
    is small because larger parts cancel, to the solution's spread. A fit aims at a tenth of it.
dtype : {"float32", "float64"}, default="float32"
warm_start : bool, default=False
    Whether `fit` goes on from the last fit's weights, optimiser state and noise stream. The
    equation's constants may have changed, x0 included.
checkpoint : path or None, default=None
    A file to which training is saved as it goes. If it exists, `fit` resumes from it.
random_state : int, RandomState, Generator or None, default=None
verbose : bool or int, default=False
    Whether to show a progress bar with the test loss and the current Y0.
callback : callable or None, default=None
    Called with each new row of `history_`, as a dict. A true result ends training, and the fit is
    then checked as usual. So does an exception, which `fit` raises once the solver is fitted.
"""
_POLISH = """\
polish : "auto" or bool, default="auto"
    Whether to go on with the residual loss of :class:`DeepGalerkinSolver`, and keep the solution
    that checks better. "auto" does if the method's own rounds diverge or stall above their aim,
    unless `max_iter` is a number.
activation : str, callable or None, default=None
    That of the hidden layers: a name that Keras knows, or a function of a tensor. None leaves each
    network its own. The residual loss of a polish has a network of its own too.
"""
_ATTRIBUTES = """
Attributes
----------
y0_ : float
    ``predict(0, x0)``.
z0_ : ndarray of shape (d,)
    ``predict_gradient(0, x0)``.
y0_error_ : float
    A 95 % bound on the error of `y0_`, found without any reference.
y0_bounds_ : (float, float)
    The 95 % interval for u(0, x0). With an obstacle, it reaches from the value of the fitted rule
    for stopping to a dual upper bound.
solution_error_ : float
    The root-mean-square error of `predict` along paths, relative to that of u, found without any
    reference. It is simulated when first read.
converged_ : bool
    Whether the result passed its check and the audit. If not, `fit` gave a ``ConvergenceWarning``.
interrupted_ : bool
    Whether Ctrl-C cut the fit short.
polished_ : bool
    Whether the solution comes from `polish`.
history_ : dict of ndarray
    "iteration", "loss" (on the test sample), "y0", "learning_rate", "time" (seconds of training)
    and "polished" (True for the rows of `polish`): every 100 steps, or 10 of Gauss-Newton, and at
    the end.
n_iter_ : int
    Steps so far, those of warm starts and of `polish` included.
n_parameters_ : int
    The method's own trainable weights.
equation_ : Equation
    A copy of the equation that was solved."""

_Class = TypeVar("_Class", bound=type)


def with_shared_doc(cls: _Class) -> _Class:
    """Parameters that the class describes itself are left out."""
    if cls.__doc__ and (found := re.search(r"( *)\{shared( with polish)?\}", cls.__doc__)):
        entries = re.split(r"(?m)^(?=\w+ : )", _SHARED + _POLISH * bool(found[2]))
        own = set(re.findall(r"(\w+) : ", cls.__doc__))
        text = "".join(entry for entry in entries if entry.partition(" ")[0] not in own)
        cls.__doc__ = cls.__doc__.replace(found[0], textwrap.indent(text + _ATTRIBUTES, found[1]))
    return cls
