"""
Your own equation
=================

A subclass gives an equation named constants, which sweeps can vary. Here five mean-reverting
factors are steered towards zero at a quadratic cost.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import DeepBSDERegressor, Equation, check_equation
from sk_bsde.plotting import plot_errors, plot_paths


class Regulator(Equation):
    process = "ornstein_uhlenbeck"

    def __init__(self, d=5, T=1.0, x0=1.0, reversion=0.5):
        self.reversion = reversion
        super().__init__(d, T, x0)

    def mu(self, t, x):
        return -self.reversion * x

    def sigma(self, t, x):
        return 0.5

    def f(self, t, x, u, du):
        return -np.sum(du**2, axis=1) / 4  # du is Du, not sigma^T Du

    def g(self, x):
        return np.sum(x**2, axis=1)

    def reference(self, t, x):
        """Optional, and used for scoring only: from the Riccati equation."""
        decay = np.exp(-2 * self.reversion * (self.T - t))
        damping = 1 + (1 - decay) / (2 * self.reversion)
        return decay / damping * np.sum(x**2, axis=-1) + 0.25 * self.d * np.log(damping)


# %%
# `check_equation` catches wrong shapes, NumPy calls, and a reference that does not solve the PDE.
equation = Regulator()
check_equation(equation)
max_iter = 30 if os.environ.get("SK_BSDE_QUICK") else None
solver = DeepBSDERegressor(max_iter=max_iter, random_state=0).fit(equation)
print(f"u(0, x0) = {solver.y0_:.4f} +/- {solver.y0_error_:.4f}; true {equation.reference_y0:.4f}")

_, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
plot_paths(solver, axes[0])
plot_errors(solver, axes[1])
plt.show()
