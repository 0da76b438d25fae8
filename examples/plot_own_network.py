"""
A network of your own
=====================

A gated network, written in Keras, beside the paper's f and j. All three are trained by a Keras
optimiser with its own schedule. Each bar runs from the worst of three seeds to the best.
"""

import os

import keras
import matplotlib.pyplot as plt

from sk_bsde import DeepBSDERegressor, GridSearch
from sk_bsde.equations import OscillatingSquare
from sk_bsde.plotting import plot_search


def gated(n_inputs, n_outputs):
    signal = inputs = keras.Input((n_inputs,))
    for _ in range(2):
        signal = keras.layers.Dense(32, "silu")(signal) * keras.layers.Dense(32)(inputs)
    return keras.Model(inputs, keras.layers.Dense(n_outputs)(signal))


quick = os.environ.get("SK_BSDE_QUICK")
steps = 10 if quick else 600
optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.01, steps))
solver = DeepBSDERegressor(optimizer=optimizer, max_iter=steps, n_steps=10, random_state=0)
grid = {"network": [gated] if quick else [gated, "f", "j"]}
search = GridSearch(solver, grid, n_runs=1 if quick else 3, scoring="integral_z_error", n_jobs=2)
plot_search(search.fit(OscillatingSquare(d=10))).set(ylabel="integral error of Z")
plt.show()
