"""
Comparing the fixed-point schemes
=================================

The errors of the four schemes along the horizon, with bands from the 5 % to the 95 % quantile
over paths.
"""

import os

import matplotlib.pyplot as plt

from sk_bsde import FixedPointSolver
from sk_bsde.equations import OscillatingSquare
from sk_bsde.plotting import plot_errors

quick, axes = os.environ.get("SK_BSDE_QUICK"), None
for scheme in ["A"] if quick else ["A", "B", "C", "Cbis"]:
    solver = FixedPointSolver(scheme, max_iter=30 if quick else 1000, random_state=0)
    axes = plot_errors(solver.fit(OscillatingSquare(d=10)), axes, label=scheme)
plt.show()
