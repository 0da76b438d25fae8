"""What the benchmark fits, and what it measures on each fit."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import everyday
import extra_equations as extra
import hessians_and_walls
import jumps_and_events
import many
import misleading
import numpy as np
import posted
import stopping

from sk_bsde import (
    BranchingSolver,
    DeepBackwardSolver,
    DeepBSDERegressor,
    DeepGalerkinSolver,
    Equation,
    FixedPointSolver,
    ForwardBackwardRegressor,
    MultilevelPicardSolver,
    NestedMonteCarloSolver,
    RegressionSolver,
    metrics,
    solve,
)
from sk_bsde import equations as eq


def nothing_more(solver):
    return {}


def path_errors(solver, n_paths=50, n_times=10):
    """Relative root mean squares up to 0.9 T."""
    equation, paths = solver.equation_, solver.sample_paths(n_paths)
    nodes = np.flatnonzero(paths.t <= 0.9001 * equation.T)[:: max(1, len(paths.t) // n_times)]
    t, x = np.tile(paths.t[nodes], n_paths), paths.x[:, nodes].reshape(-1, equation.d)
    pairs = {
        "u on paths": (solver.predict(t, x), equation.reference(t, x)),
        "Du on paths": (solver.predict_gradient(t, x), equation.reference_gradient(t, x)),
    }
    return {k: np.linalg.norm(a - true) / np.linalg.norm(true) for k, (a, true) in pairs.items()}


def along_paths(solver):
    """On more points, with what the solver itself says of the error of u."""
    return path_errors(solver, 200, 20) | {"solution_error_": solver.solution_error_}


# u(t, 0) in d = 100 at the times below, from the radial equation by finite differences.
LATER_ALLEN_CAHN = [0.05641166, 0.0666305, 0.08414116, 0.12025162, 0.15748788, 0.23520125]


def at_later_times(solver):
    """The worst error of u(t, x0) up to 0.9 T, over |u(0, x0)|."""
    equation, fractions = solver.equation_, np.array([0.1, 0.3, 0.5, 0.7, 0.8, 0.9])
    t, x = fractions * equation.T, np.tile(equation.x0, (len(fractions), 1))
    truth = LATER_ALLEN_CAHN if isinstance(equation, eq.AllenCahn) else equation.reference(t, x)
    with warnings.catch_warnings(record=True, action="always") as caught:
        gaps = np.abs(solver.predict(t, x) - truth)
    return {"u(t, x0)": gaps.max() / abs(equation.reference_y0), "warnings": len(caught)}


def against_pathwise_gradient(solver):
    t, x, true = many.default_risk_points()
    gap = solver.predict_gradient(t, x) - true
    return {"Du on paths": np.linalg.norm(gap) / np.linalg.norm(true)}


def papers_measures(solver):
    # Dg of NonLipschitzTerminal is not square-integrable.
    finite = not isinstance(solver.equation_, eq.NonLipschitzTerminal)
    return {
        "Y0": metrics.y0_error(solver, relative=False),
        "Z0": metrics.z0_error(solver, relative=False),
        "integral Y": metrics.integral_y_error(solver),
        "integral Z": metrics.integral_z_error(solver, include_terminal=finite),
    }


def over_spots(solver):
    spots, equation = np.linspace(*solver.region, 201), solver.equation_
    deltas = solver.predict_gradient(0, spots) - equation.reference_gradient(0, spots)
    prices = solver.predict(0, spots) - equation.reference(0, spots)
    return {"worst price": np.abs(prices).max(), "worst delta": np.abs(deltas).max()}


def over_box(solver):
    x = np.random.default_rng(0).uniform(*solver.region, (2000, solver.equation_.d))
    ratio = solver.predict(0, x) / solver.equation_.reference(0, x)
    return {"u over the box": np.sqrt(np.mean((ratio - 1) ** 2))}


def width_of_bounds(solver):
    """The bounds are not symmetric, so they are also given as they are."""
    low, high = solver.y0_bounds_
    width = (high - low) / solver.equation_.reference_y0
    return {"width": width, "low": low, "value": solver.y0_, "high": high}


def score(solver):
    return {"u on paths": -solver.score()}


@dataclasses.dataclass
class Case:
    name: str
    solver: object
    equation: Equation
    measure: Callable = nothing_more


HARD = eq.OscillatingSquare(d=1, T=2.0, r=0.5, x0=1.0)
BARENBLATT, DEFAULT_RISK = eq.BlackScholesBarenblatt(), eq.BlackScholesDefaultRisk()
PUT = extra.call(100.0, 100.0, 0.05, 0.3, put=True)
BASKET = extra.basket_call()
DEAR_CALL, BLACK_SCHOLES = extra.call_with_dear_borrowing()
OWN = {"geometric basket, d = 10": extra.geometric_basket(), "Heston call": extra.heston_call()}
STOPPED = ("AmericanPut", "BermudanMaxCall")
CALIBRATION = {
    **{
        name: getattr(eq, name)()
        for name in eq.__all__
        if "quation" not in name and name not in STOPPED
    },
    "HJB, lam = 10": eq.HJB(lam=10),
    "HJB, lam = 40": eq.HJB(lam=40),
    "OscillatingSquare, r = 3": eq.OscillatingSquare(r=3),
    "OscillatingSquare, d = 1, T = 2": HARD,
}
# Relative accuracy of the two references that are themselves approximate.
REFERENCE_ERROR = {eq.BlackScholesDefaultRisk: 5e-4, eq.DifferentRates: 2e-4}

deep, fixed, forward = DeepBSDERegressor, FixedPointSolver, ForwardBackwardRegressor
galerkin = DeepGalerkinSolver
SQUARE, AS_TRAINED = eq.OscillatingSquare(d=10), {"polish": False, "refine": False}

EVERYDAY = {name: make() for name, make in everyday.SAMPLES.items()}
VARIATIONS = {name: make() for name, make in everyday.VARIATIONS.items()}
MISLEADING = {name: make() for name, make in misleading.CASES.items()}

COMMON = {
    "Allen-Cahn": eq.AllenCahn(),
    "OscillatingSquare": SQUARE,
    "basket": BASKET,
    "default risk": DEFAULT_RISK,
    "max-call": stopping.max_call(5),
    "Heston call": OWN["Heston call"],
}
PLAIN = list(COMMON)[:3]
# Branching refuses the f of OscillatingSquare.
EACH_SOLVER = {
    "Deep Galerkin": (galerkin(), PLAIN),
    "Deep Backward": (DeepBackwardSolver(), ["basket", "max-call"]),
    "Deep BSDE": (deep(), PLAIN),
    "fixed point": (fixed(), PLAIN),
    "forward-backward": (forward(), PLAIN),
    "multilevel Picard": (MultilevelPicardSolver(), [*PLAIN, "default risk"]),
    "nested Monte Carlo": (NestedMonteCarloSolver(), PLAIN),
    "branching": (BranchingSolver(), ["Allen-Cahn", "basket", "Heston call"]),
    "regression": (RegressionSolver(), [*PLAIN, "default risk", "max-call"]),
}

PARTS = {
    "everyday": [Case(name, solve, equation) for name, equation in EVERYDAY.items()]
    + [Case("ring, d = 100", solve, everyday.ring(100))],
    "many": [Case(name, solve, make(), path_errors) for name, make in many.SAMPLES.items()],
    "many_variations": [
        Case(name, solve, make(), path_errors) for name, make in many.VARIATIONS.items()
    ],
    "many_large": [
        Case("ridges, d = 300", solve, many.ridges(300)),
        Case("rotors, d = 200", solve, eq.RotorChain(d=200)),
    ],
    "default_risk": [
        Case(label, solver, DEFAULT_RISK, against_pathwise_gradient)
        for label, solver in (
            ("solve", solve),
            ("Deep BSDE, network f", deep("f", polish=False)),
            ("fixed point, scheme C", fixed("C", polish=False)),
        )
    ],
    "posted": [Case(name, solve, make()) for name, make in posted.SAMPLES.items()],
    "posted_variations": [Case(name, solve, make()) for name, make in posted.VARIATIONS.items()],
    "stopping": [
        Case(name, solve, equation, width_of_bounds)
        for name, equation in (
            ("American put", eq.AmericanPut()),
            ("Heston American put", stopping.heston_put()),
            *((f"put on the product, d = {d}", stopping.product_put(d)) for d in (5, 10, 20, 40)),
            *((f"max-call, d = {d}", stopping.max_call(d)) for d in (2, 5, 10)),
            ("call, out at 95", stopping.call_with_rebate(95)),
            ("call, out at 105", stopping.call_with_rebate(105)),
            ("call, out at 80 and 120", stopping.double_knock_out()),
            ("knock-out basket, d = 10", stopping.basket_knock_out()),
            ("unit ball, d = 20", stopping.unit_ball()),
            ("Bermudan put, out on 12 dates", stopping.watched_on_dates(12, True)),
        )
    ],
    "stopping_large": [
        Case(f"max-call, d = {d}", solve, stopping.max_call(d), width_of_bounds) for d in (20, 50)
    ],
    "jumps": [Case(name, solve, make()) for name, make in jumps_and_events.SAMPLES.items()]
    + [Case("crashing_basket, d = 100", solve, jumps_and_events.crashing_basket(100))],
    "jumps_variations": [
        Case(name, solve, make()) for name, make in jumps_and_events.VARIATIONS.items()
    ],
    "jumps_scaling": [
        *(Case(f"{n} dates", solve, jumps_and_events.fixed_yield(n)) for n in (25, 250, 2500)),
        *(Case(f"rate {n}", solve, jumps_and_events.small_jumps(n)) for n in (10, 100, 1000)),
    ],
    "jumps_unpolished": [
        Case(f"{name}, {label}", kind(polish=False), jumps_and_events.SAMPLES[name]())
        for name in ("merton_put", "crashing_basket", "self_exciting")
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
    ],
    "hessians_and_walls": [
        Case(name, solve, make()) for name, make in hessians_and_walls.SAMPLES.items()
    ],
    "hessians_and_walls_50": [
        Case("call_spread, d = 50", solve, hessians_and_walls.call_spread_50()),
        Case("control_in_a_box, d = 50", solve, hessians_and_walls.control_in_a_box(50)),
    ],
    "hessians_and_walls_variations": [
        Case(name, solve, make()) for name, make in hessians_and_walls.VARIATIONS.items()
    ],
    "everyday_polished": [
        Case(f"{name}, {label}", kind(), equation)
        for name, equation in EVERYDAY.items()
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
    ],
    "variations": [Case(name, solve, equation) for name, equation in VARIATIONS.items()],
    "misleading": [
        Case(name, functools.partial(solve, **params), equation)
        for name, (equation, params) in MISLEADING.items()
    ]
    + [Case("table_plain, Deep Backward", DeepBackwardSolver(), MISLEADING["table_plain"][0])],
    "galerkin": [
        *(
            Case(name, galerkin(), equation, along_paths)
            for name, equation in (
                ("OscillatingSquare, r = 3", eq.OscillatingSquare(r=3)),
                ("OscillatingSquare, d = 1, T = 2", HARD),
                ("OscillatingCIR, d = 10", eq.OscillatingCIR(d=10)),
                ("anisotropic control, d = 20", extra.anisotropic_control()),
                ("Heston call", extra.heston_call()),
                ("call with two rates", DEAR_CALL),
                ("digital", extra.digital()),
                ("Asian call", extra.asian_call()),
                ("digital on an integral", extra.digital_on_an_integral()),
                ("geometric basket, d = 10", extra.geometric_basket()),
                ("Barenblatt", BARENBLATT),
                ("HJB", eq.HJB()),
            )
        ),
        Case("call, spots 25 to 45", galerkin(region=(25, 45)), extra.call(), over_spots),
        Case("put, spots 75 to 130", galerkin(region=(75, 130)), PUT, over_spots),
    ],
    "deep_bsde": [
        Case("HJB", deep(), eq.HJB(), papers_measures),
        Case("AllenCahn", deep(), eq.AllenCahn()),
        Case("default risk", deep(), DEFAULT_RISK),
        Case("Barenblatt", deep(), BARENBLATT, along_paths),
    ],
    "polish": [
        Case(f"{name}, {label}", kind(region=region), equation, measure)
        for name, equation, region, measure in (
            ("Burgers", eq.Burgers(), None, nothing_more),
            ("DifferentRates", eq.DifferentRates(), None, nothing_more),
            ("anisotropic control", extra.anisotropic_control(), None, score),
            ("put, spots 75 to 130", PUT, (75, 130), over_spots),
        )
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
    ],
    "each_solver": [
        Case(f"{name}, {label}", solver, COMMON[name])
        for label, (solver, names) in EACH_SOLVER.items()
        for name in names
    ],
    "time_against_error": [
        Case(f"{name}, {label}, {setting}={value}", kind(**{setting: value}), COMMON[name])
        for name, label, kind, setting, values in (
            ("Allen-Cahn", "Deep BSDE", deep, "max_iter", [30]),
            ("Allen-Cahn", "multilevel Picard", MultilevelPicardSolver, "tol", [0.1, 0.003]),
            ("Allen-Cahn", "branching", BranchingSolver, "tol", [0.1, 0.003]),
            ("Allen-Cahn", "nested Monte Carlo", NestedMonteCarloSolver, "tol", [0.1]),
            ("max-call", "regression", RegressionSolver, "n_paths", [5000]),
        )
        for value in values
    ],
    "scaling": [
        Case(f"d = {d}, {label}", solver, eq.HJB(d=d))
        for label, solver in (("Deep BSDE", deep()), ("regression", RegressionSolver()))
        for d in (10, 100, 1000)
    ],
    "strong_driver": [Case("HJB, lam = 40", fixed(), eq.HJB(lam=40))],
    "hard": [
        Case("HJB, lam = 10", fixed(), eq.HJB(lam=10)),
        Case("NonLipschitzTerminal", fixed(), eq.NonLipschitzTerminal(), papers_measures),
    ],
    "large": [Case("HJB, d = 1000", deep(), eq.HJB(d=1000))],
    "networks": [
        Case(name, deep(name, **AS_TRAINED, max_iter=400), SQUARE, papers_measures)
        for name in [*"abcdefghij", "han"]
    ],
    "schemes": [
        Case(name, fixed(name, **AS_TRAINED, max_iter=1100), SQUARE, papers_measures)
        for name in ("A", "B", "C", "Cbis")
    ],
    "later": [
        Case(f"{type(equation).__name__}, {label}", solver, equation, at_later_times)
        for equation in (eq.HJB(d=100), eq.AllenCahn(d=100), eq.BlackScholesBarenblatt(d=100))
        for label, solver in (("solve", solve), ("Deep BSDE", deep()), ("fixed point", fixed()))
    ],
    "everyday_unpolished": [
        Case(f"{name}, {label}", kind(polish=False), equation)
        for name, equation in EVERYDAY.items()
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
    ],
    "fixed_point": [
        *(
            Case(f"OscillatingSquare, {scheme}", fixed(scheme), eq.OscillatingSquare())
            for scheme in ("A", "B", "C", "Cbis")
        ),
        Case("OscillatingSquare, r = 3", fixed(), eq.OscillatingSquare(r=3)),
        Case("OscillatingSquare, d = 1, T = 2", fixed(), HARD),
        Case("HJB", fixed(), eq.HJB()),
        Case("Barenblatt", fixed(), BARENBLATT, papers_measures),
        Case("default risk", fixed(), DEFAULT_RISK),
        Case("OscillatingCIR", fixed(), eq.OscillatingCIR()),
        Case("OscillatingInverse", fixed(), eq.OscillatingInverse()),
    ],
    "regions": [
        Case("call, Deep BSDE", deep(region=(25, 45)), extra.call(), over_spots),
        Case("call, fixed point", fixed(region=(25, 45)), extra.call(), over_spots),
        Case("Barenblatt, Deep BSDE", deep(region=(0.5, 1.5)), BARENBLATT, over_box),
        Case("Barenblatt, fixed point", fixed(region=(0.5, 1.5)), BARENBLATT, over_box),
    ],
    "forward_backward": [
        Case("Barenblatt", forward(), BARENBLATT, along_paths),
        Case(
            "the same, one-step loss",
            forward(loss="one_step", batch_size=80, max_iter=1100),
            BARENBLATT,
            along_paths,
        ),
    ],
    "prior": [
        Case(f"{steps} steps, {label}", fixed(max_iter=steps, prior=prior), DEAR_CALL, along_paths)
        for label, prior in (("no prior", None), ("Black-Scholes prior", BLACK_SCHOLES))
        for steps in (100, 400, 1600)
    ],
    "own_equations": [
        Case(f"{name}, {label}", solver, equation, score)
        for name, equation in OWN.items()
        for label, solver in (("Deep BSDE", deep()), ("fixed point", fixed()))
    ],
    "catalogue": [
        Case(f"{name}, {label}", solver, CALIBRATION[name])
        for name in ("QuadraticGradient", "ReactionDiffusion")
        for label, solver in (("Deep BSDE", deep()), ("fixed point", fixed()))
    ],
    "paper_table": [
        Case(
            "NonLipschitzTerminal", fixed(max_iter=4000), eq.NonLipschitzTerminal(), papers_measures
        ),
        Case("HJB", deep(max_iter=1500), eq.HJB(), papers_measures),
        Case("Barenblatt", fixed(max_iter=8000), BARENBLATT, papers_measures),
    ],
    "paper_settings": [
        Case("network f", deep.paper(network="f"), eq.NonLipschitzTerminal(), papers_measures)
    ],
    # Fixed budgets, one of them starved. The calibration table pools these with all other fits.
    "budgets": [
        Case(f"{name}, {label}, {steps} steps", kind(max_iter=steps), equation)
        for name, equation in CALIBRATION.items()
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
        for steps in (25, 300)
    ]
    + [
        Case(f"{name}, Deep Galerkin, 5 steps", galerkin(max_iter=5), equation)
        for name, equation in CALIBRATION.items()
    ],
    "everyday_budgets": [
        Case(f"{name}, {label}", solver, equation)
        for name, equation in (EVERYDAY | VARIATIONS).items()
        for label, solver in (
            ("Deep BSDE, 100 steps", deep(max_iter=100)),
            ("fixed point, 100 steps", fixed(max_iter=100)),
            ("Deep Galerkin, 5 steps", galerkin(max_iter=5)),
        )
    ],
}

# The kinds of problem in the manual's table, each with the part that `solve` is tried on.
KINDS = {
    "everyday": "everyday",
    "many directions": "many",
    "posted by users": "posted",
    "misleading code": "misleading",
    "exercise, barriers": "stopping",
    "jumps, events": "jumps",
    "Hessians, walls, no horizon": "hessians_and_walls",
}


def page(per_kind):
    """(part, case) for all that the manual shows. A kind's cases are evenly spaced in its part."""
    chosen = []
    for part in KINDS.values():
        places = (np.arange(per_kind) + 0.5) / per_kind * len(PARTS[part])
        chosen += [(part, PARTS[part][i]) for i in np.unique(places.astype(int))]
    whole = "each_solver", "time_against_error", "scaling", "paper_table"
    return chosen + [(part, case) for part in whole for case in PARTS[part]]
