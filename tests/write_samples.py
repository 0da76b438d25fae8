"""Writes the sample files of the latest format version, for as long as it is not released."""

import json
import pickle

import numpy as np
import stored_equations as own
from helpers import SAVED_FILES, quiet_fit

from sk_bsde import (
    BranchingSolver,
    DeepBackwardSolver,
    DeepBSDERegressor,
    DeepGalerkinSolver,
    FixedPointSolver,
    MultilevelPicardSolver,
    RegressionSolver,
)
from sk_bsde.equations import AllenCahn, BermudanMaxCall
from sk_bsde.persistence._versions import latest_version

LAST_RELEASED_VERSION = 2
SMALL = {"hidden_layer_sizes": (8, 8), "max_iter": 20, "random_state": 0}
SAMPLES = {
    "DeepGalerkinSolver.pickle": (DeepGalerkinSolver(**SMALL), own.Digital()),
    "knock-out.skbsde": (DeepGalerkinSolver(**SMALL), own.american_knock_out()),
    "late-window.skbsde": (DeepBackwardSolver(**SMALL), own.late_window()),
    "pension.skbsde": (DeepGalerkinSolver(**SMALL), own.pension()),
    "called-back.skbsde": (DeepGalerkinSolver(**SMALL), own.called_back()),
    "regulator.skbsde": (DeepGalerkinSolver(**SMALL), own.regulator()),
    "news-day.skbsde": (FixedPointSolver(**SMALL), own.news_day()),
    "asian.skbsde": (DeepGalerkinSolver(**SMALL), own.asian_call()),
    "euler-region.skbsde": (DeepBSDERegressor(region=(90, 110), **SMALL), own.euler_call()),
    "rotors.skbsde": (DeepGalerkinSolver(**SMALL), own.rotors()),
    "best-of.skbsde": (DeepGalerkinSolver(**SMALL), own.best_of_capped()),
    "note.skbsde": (DeepBackwardSolver(**SMALL), own.crashing_note()),
    "walls.skbsde": (DeepGalerkinSolver(**SMALL), own.uncertain_between_walls()),
    "perpetuity.skbsde": (DeepGalerkinSolver(**SMALL), own.perpetuity()),
}
UNTRAINED = {
    "picard.skbsde": MultilevelPicardSolver(tol=0.1, random_state=0),
    "branching.skbsde": BranchingSolver(tol=0.1, random_state=0),
    "regression.skbsde": RegressionSolver(n_paths=2000, random_state=0),
}


def write_untrained(version):
    known = {}
    for name, solver in UNTRAINED.items():
        equation = BermudanMaxCall() if isinstance(solver, RegressionSolver) else AllenCahn(d=2)
        quiet_fit(solver, equation).save(path := SAVED_FILES / name.replace(".", f"-v{version}."))
        point = 0.1, (equation.x0 + [0.5, -0.2]).tolist()
        u = solver.predict(*point)
        known[path.name] = {"y0_bounds_": solver.y0_bounds_, "point": point, "u": u}
    (SAVED_FILES / f"untrained-v{version}.json").write_text(json.dumps(known) + "\n")


def answers(solver):
    paths = solver.sample_paths(2)
    nodes = np.linspace(0, len(paths.t) - 1, 5).astype(int)
    t, x = np.tile(paths.t[nodes], 2), np.concatenate(paths.x[:, nodes])
    t[-1] *= 0.99
    methods = "predict", "predict_gradient", "predict_hessian"
    attributes = "y0_", "z0_", "y0_error_", "y0_bounds_", "converged_", "polished_", "n_iter_"
    return {
        "attributes": {name: getattr(solver, name) for name in attributes},
        "t": t,
        "x": x,
        **{name: getattr(solver, name)(t, x) for name in methods},
        "nodes": nodes,
        "paths": {"t": paths.t[nodes], **{k: getattr(paths, k)[:, nodes] for k in "xyz"}},
        "loss": solver.history_["loss"],
    }


if __name__ == "__main__":
    version, known = latest_version(), {}
    assert version > LAST_RELEASED_VERSION, "A released version's samples are never written again."
    for name, (solver, equation) in SAMPLES.items():
        path = SAVED_FILES / name.replace(".", f"-v{version}.")
        known[path.name] = answers(quiet_fit(solver, equation))
        if path.suffix == ".pickle":
            path.write_bytes(pickle.dumps(solver))
        else:
            solver.save(path)
    write_untrained(version)
    text = json.dumps(known, default=lambda value: value.tolist())
    (SAVED_FILES / f"answers-v{version}.json").write_text(text + "\n")
