"""
An autocallable note
====================

Twice a year the note pays a coupon of 3 if the share is above 80, and ends at par if it is above
100. After two years it repays 100, or the share itself if that is below 70. One `Event` has all
the dates.
"""

import os

import matplotlib.pyplot as plt
import numpy as np

from sk_bsde import Event, FunctionEquation, solve


def observe(t, x, u):
    return np.where(x[:, 0] > 80, 3.0, 0.0) + np.where(x[:, 0] > 100, 100.0, u(x))


note = FunctionEquation(
    x0=[95.0],
    T=2.0,
    mu=lambda t, x: 0.02 * x,
    sigma=lambda t, x: 0.25 * x,
    f=lambda t, x, u, du: -0.02 * u,
    g=lambda x: np.where(x[:, 0] > 70, 100.0, x[:, 0]),
    events=Event(times=[0.5, 1.0, 1.5, 2.0], value=observe),
)
max_iter = 5 if os.environ.get("SK_BSDE_QUICK") else None
solver = solve(note, region=(60, 120), max_iter=max_iter, random_state=0)

spots = np.linspace(60, 120, 300)
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for t, label in (0, "at the start"), (0.98, "a week before a date"), (1.01, "just after it"):
    left.plot(spots, solver.predict(t, spots), label=label)
    right.plot(spots, solver.predict_gradient(t, spots)[:, 0])
left.set(xlabel="share", ylabel="price", title=f"{solver.y0_:.3f} ± {solver.y0_error_:.3f} at 95")
right.set(xlabel="share", ylabel="delta")
left.legend()
plt.show()
