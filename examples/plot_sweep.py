"""
A sweep
=======

Two seeds for each candidate, on two workers. The key ``equation__r`` varies the equation.
"""

import os

import matplotlib.pyplot as plt
import pandas as pd

from sk_bsde import FixedPointSolver, GridSearch
from sk_bsde.equations import OscillatingSquare
from sk_bsde.plotting import plot_search

quick = os.environ.get("SK_BSDE_QUICK")
grid = {"max_iter": [10] if quick else [100, 300, 900], "equation__r": [0.1, 1.0]}
search = GridSearch(FixedPointSolver(random_state=0), grid, n_runs=1 if quick else 2, n_jobs=2)
search.fit(OscillatingSquare(d=5))

columns = ["param_equation__r", "param_max_iter", "mean_score", "std_score", "rank_score"]
print(pd.DataFrame(search.results_)[columns])
plot_search(search, param="max_iter")
plt.show()
