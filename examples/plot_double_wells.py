"""
Twenty double wells
===================

Each of twenty coordinates starts in the wrong well, behind a barrier of its own height, and pays
for its control and for its distance from 1 at the end. u needs all twenty directions. ``solve``
finds that the coordinates are alike, and gives them one shared network. The best control is -Du.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import solve
from sk_bsde.equations import DoubleWells

max_iter = 3 if os.environ.get("SK_BSDE_QUICK") else None
equation = DoubleWells(d=20)
solver = solve(equation, max_iter=max_iter, random_state=0)
print(solver.report())
print(f"true u(0, x0) = {equation.reference_y0:.7g}")

# %%
# Steer one path, and compare the control in three wells with the true one.
rng, (times, dt) = np.random.default_rng(0), np.linspace(0, equation.T, 201, retstep=True)
noise, paths = np.sqrt(dt) * rng.standard_normal((len(times) - 1, 1, equation.d)), []
x = np.tile(equation.x0, (2, 1))
for t, dw in zip(times, noise, strict=False):
    paths.append(x)
    control = np.outer([0, -1], solver.predict_gradient(t, x[1]))
    x = x + (equation.mu(t, x).numpy() + control) * dt + dw
free, steered = np.swapaxes([*paths, x], 0, 1)

_, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
colours = plt.cm.viridis(np.linspace(0, 0.9, equation.d))
for ax, path, title in zip(axes, (free, steered), ("no control", "learnt control"), strict=False):
    ax.set_prop_cycle(color=colours)
    ax.plot(times, path, linewidth=0.8)
    ax.set(title=title, xlabel="$t$", ylabel="$x_i$", ylim=(-1.9, 1.9))
places = np.linspace(-1.5, 1.5, 61)
for i in (0, 9, 19):
    points = np.tile(steered[100], (len(places), 1))
    points[:, i] = places
    learnt, true = solver.predict_gradient(0.5, points), equation.reference_gradient(0.5, points)
    axes[2].plot(places, -learnt[:, i], color=colours[i], label=f"well {i + 1}")
    axes[2].plot(places[::4], -true[::4, i], ".", color=colours[i])
axes[2].set(title="control at $t = 0.5$; dots are true", xlabel="$x_i$")
axes[2].legend()
plt.show()
