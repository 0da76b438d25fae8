"""
Default risk
============

A claim on the worst of 100 assets, whose issuer is the likelier to default the less the claim is
worth. There is no formula; the error bar comes from the solver's own check.
"""

import os

import matplotlib.pyplot as plt

from sk_bsde import DeepBSDERegressor
from sk_bsde.equations import BlackScholesDefaultRisk
from sk_bsde.plotting import plot_learning_curve, plot_paths

max_iter = 30 if os.environ.get("SK_BSDE_QUICK") else None
solver = DeepBSDERegressor(max_iter=max_iter, random_state=0).fit(BlackScholesDefaultRisk())
sharper = solver.estimate(0, solver.equation_.x0, n_eval=500 if max_iter else 50_000)
print(f"fit       {solver.y0_:.3f} +/- {solver.y0_error_:.3f}")
print(f"estimate  {sharper.value:.3f} +/- {sharper.error:.3f}")
print(f"published {solver.equation_.reference_y0:.3f}")

_, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
plot_learning_curve(solver, axes[0])
plot_paths(solver, axes[1], n_paths=30)
plt.show()
