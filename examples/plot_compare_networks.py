"""
Comparing the networks
======================

The paper's ten networks and the original one, on a small budget. ``refine=False`` leaves each
network's own Y0 as it is, which the final check would otherwise mend.
"""

import os

import matplotlib.pyplot as plt

from sk_bsde import DeepBSDERegressor, GridSearch
from sk_bsde.equations import HJB
from sk_bsde.plotting import plot_search

quick = os.environ.get("SK_BSDE_QUICK")
solver = DeepBSDERegressor(max_iter=10 if quick else 200, n_steps=10, refine=False, random_state=0)
networks = ["b", "f"] if quick else [*"abcdefghij", "han"]
search = GridSearch(solver, {"network": networks}, scoring=["score", "y0_error"], n_jobs=2)
search.fit(HJB(d=10))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
plot_search(search, left).set(ylabel="relative error of u on paths")
plot_search(search, right, score="y0_error").set(ylabel="relative error of $Y_0$")
plt.show()
