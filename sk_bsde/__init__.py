"""Scikit-learn-style solvers for high-dimensional nonlinear PDEs and BSDEs."""

from . import _released_names, equations, metrics, model_selection
from ._load import load
from ._solve import solve
from ._version import __version__
from .equations import Equation, FunctionEquation, check_equation
from .equations._tabulate import tabulate
from .equations.terms._event import Event
from .equations.terms._jumps import Jumps
from .evaluation._results import Estimate, Paths, Sensitivity
from .legacy._modules import keep_module as _keep_module
from .model_selection import GridSearch, IndependentRuns
from .solvers._deep_backward import DeepBackwardSolver
from .solvers._deep_bsde import DeepBSDERegressor
from .solvers._deep_galerkin import DeepGalerkinSolver
from .solvers._fixed_point import FixedPointSolver
from .solvers._forward_backward import ForwardBackwardRegressor
from .solvers.classical._regression import RegressionSolver
from .solvers.classical._simulating import (
    BranchingSolver,
    MultilevelPicardSolver,
    NestedMonteCarloSolver,
)

__all__ = [
    "BranchingSolver",
    "DeepBSDERegressor",
    "DeepBackwardSolver",
    "DeepGalerkinSolver",
    "Equation",
    "Estimate",
    "Event",
    "FixedPointSolver",
    "ForwardBackwardRegressor",
    "FunctionEquation",
    "GridSearch",
    "IndependentRuns",
    "Jumps",
    "MultilevelPicardSolver",
    "NestedMonteCarloSolver",
    "Paths",
    "RegressionSolver",
    "Sensitivity",
    "__version__",
    "check_equation",
    "equations",
    "load",
    "metrics",
    "solve",
    "tabulate",
]

_released_names.publish(__name__, equations.__name__, model_selection.__name__)
_keep_module("sk_bsde.equations._check", check_equation)
_keep_module("sk_bsde.persistence._load", load)
