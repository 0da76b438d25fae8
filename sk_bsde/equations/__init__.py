"""What is solved: the equation interface and a catalogue of test equations."""

# A released path. The check itself simulates, so it lives higher up.
from ..evaluation._check_equation import check_equation
from ._base import Equation, FunctionEquation
from ._control import HJB, NonLipschitzTerminal, QuadraticGradient
from ._finance import BlackScholesBarenblatt, BlackScholesDefaultRisk, DifferentRates
from ._options import AmericanPut, BermudanMaxCall
from ._oscillating import OscillatingCIR, OscillatingInverse, OscillatingSquare
from ._physics import AllenCahn, Burgers, ReactionDiffusion
from .many._chain import RotorChain
from .many._wells import DoubleWells

__all__ = [
    "HJB",
    "AllenCahn",
    "AmericanPut",
    "BermudanMaxCall",
    "BlackScholesBarenblatt",
    "BlackScholesDefaultRisk",
    "Burgers",
    "DifferentRates",
    "DoubleWells",
    "Equation",
    "FunctionEquation",
    "NonLipschitzTerminal",
    "OscillatingCIR",
    "OscillatingInverse",
    "OscillatingSquare",
    "QuadraticGradient",
    "ReactionDiffusion",
    "RotorChain",
    "check_equation",
]
