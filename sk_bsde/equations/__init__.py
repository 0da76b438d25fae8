"""What is solved: the equation interface and a catalogue of test equations."""

from ._base import Equation, FunctionEquation
from ._check import check_equation
from ._control import HJB, NonLipschitzTerminal, QuadraticGradient
from ._finance import BlackScholesBarenblatt, BlackScholesDefaultRisk, DifferentRates
from ._oscillating import OscillatingCIR, OscillatingInverse, OscillatingSquare
from ._physics import AllenCahn, Burgers, ReactionDiffusion

__all__ = [
    "HJB",
    "AllenCahn",
    "BlackScholesBarenblatt",
    "BlackScholesDefaultRisk",
    "Burgers",
    "DifferentRates",
    "Equation",
    "FunctionEquation",
    "NonLipschitzTerminal",
    "OscillatingCIR",
    "OscillatingInverse",
    "OscillatingSquare",
    "QuadraticGradient",
    "ReactionDiffusion",
    "check_equation",
]
