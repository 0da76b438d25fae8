"""
Comparing the fixed-point schemes
=================================

The errors of the four schemes along paths. Each bar runs from the worst of three seeds to the best.
"""

import os

import matplotlib.pyplot as plt

from sk_bsde import FixedPointSolver, GridSearch
from sk_bsde.equations import OscillatingSquare
from sk_bsde.plotting import plot_search

quick = os.environ.get("SK_BSDE_QUICK")
solver = FixedPointSolver(max_iter=30 if quick else 1000, refine=False, random_state=0)
grid = {"scheme": ["A"] if quick else ["A", "B", "C", "Cbis"]}
scoring = ["integral_y_error", "integral_z_error"]
search = GridSearch(solver, grid, n_runs=1 if quick else 3, scoring=scoring, n_jobs=2)
search.fit(OscillatingSquare(d=10))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
plot_search(search, left).set(ylabel="integral error of Y")
plot_search(search, right, score="integral_z_error").set(ylabel="integral error of Z")
plt.show()
