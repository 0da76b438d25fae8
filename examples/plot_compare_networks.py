"""
Comparing the networks
======================

The paper's ten networks and the original one, on a small budget. Each bar runs from the worst of
three seeds to the best. ``refine=False`` leaves each network's own Y0 as it is, which the final
check would otherwise mend; and a sweep over the network is never polished.
"""

import os

import matplotlib.pyplot as plt

from sk_bsde import DeepBSDERegressor, GridSearch
from sk_bsde.equations import OscillatingSquare
from sk_bsde.plotting import plot_search

quick = os.environ.get("SK_BSDE_QUICK")
solver = DeepBSDERegressor(max_iter=10 if quick else 300, n_steps=10, refine=False, random_state=0)
grid = {"network": ["b", "f"] if quick else [*"abcdefghij", "han"]}
scoring = ["integral_z_error", "y0_error"]
search = GridSearch(solver, grid, n_runs=1 if quick else 3, scoring=scoring, n_jobs=2)
search.fit(OscillatingSquare(d=10))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
plot_search(search, left).set(ylabel="integral error of Z")
plot_search(search, right, score="y0_error").set(ylabel="relative error of $Y_0$")
plt.show()
