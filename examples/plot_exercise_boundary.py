"""
Where to exercise an American put
=================================

``predict_exercise`` gives the fitted rule, and ``y0_bounds_`` brackets the price from both sides.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import solve
from sk_bsde.equations import AmericanPut

max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = solve(AmericanPut(), region=(30, 42), max_iter=max_iter, random_state=0)

t, spot = np.meshgrid(np.linspace(0, 0.999, 100), np.linspace(30, 42, 120))
stops = solver.predict_exercise(t.ravel(), spot.ravel()).reshape(t.shape)
_, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.pcolormesh(t, spot, stops, cmap="Blues", vmin=0, vmax=2)
low, high = solver.y0_bounds_
ax.set(
    xlabel="t", ylabel="spot", title=f"shaded: exercise. At 36 it is worth {low:.4f} to {high:.4f}"
)
plt.show()
