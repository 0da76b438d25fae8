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
    DeepBackwardSolver,
    DeepBSDERegressor,
    DeepGalerkinSolver,
    Equation,
    FixedPointSolver,
    ForwardBackwardRegressor,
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
    target: str = ""
    measure: Callable = nothing_more


HARD = eq.OscillatingSquare(d=1, T=2.0, r=0.5, x0=1.0)
BARENBLATT, DEFAULT_RISK = eq.BlackScholesBarenblatt(), eq.BlackScholesDefaultRisk()
PUT = extra.call(100.0, 100.0, 0.05, 0.3, put=True)
BASKET = extra.basket_call()
DEAR_CALL, BLACK_SCHOLES = extra.call_with_dear_borrowing()
OWN = {
    "geometric basket, d = 10": extra.geometric_basket(),
    "Heston call": extra.heston_call(),
}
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
# For u(0, x0), and for u and Du on paths.
SMOOTH, KINK = "1e-5, 3e-4, 3e-3 in 60 s", "1e-4, 5e-4, 3e-3 in 60 s"

EVERYDAY = {name: make() for name, make in everyday.SAMPLES.items()}
VARIATIONS = {name: make() for name, make in everyday.VARIATIONS.items()}
MISLEADING = {name: make() for name, make in misleading.CASES.items()}

PARTS = {
    "everyday": [
        Case(name, solve, equation, "1e-3 in 120 s") for name, equation in EVERYDAY.items()
    ]
    + [Case("ring, d = 100", solve, everyday.ring(100), "5e-4 in 180 s")],
    "many": [
        Case(name, solve, make(), f"{target} in 120 s", path_errors)
        for (name, make), target in zip(
            many.SAMPLES.items(),
            np.repeat(["3e-5, 3e-4, 5e-3", "1e-4, 1e-3, 2e-2", "1e-4, 2e-3, 2e-2"], 3).tolist(),
            strict=True,
        )
    ],
    "many_variations": [
        Case(name, solve, make(), "", path_errors) for name, make in many.VARIATIONS.items()
    ],
    "many_large": [
        Case("ridges, d = 300", solve, many.ridges(300), "1e-3"),
        Case("rotors, d = 200", solve, eq.RotorChain(d=200), "1e-3"),
    ],
    "default_risk": [
        Case(label, solver, DEFAULT_RISK, target, against_pathwise_gradient)
        for label, solver, target in (
            ("solve", solve, "Du 5e-2"),
            ("Deep BSDE, network f", deep("f", polish=False), ""),
            ("fixed point, scheme C", fixed("C", polish=False), ""),
        )
    ],
    "posted": [Case(name, solve, make(), "1e-3 in 120 s") for name, make in posted.SAMPLES.items()],
    "posted_variations": [Case(name, solve, make()) for name, make in posted.VARIATIONS.items()],
    "stopping": [
        Case(name, solve, equation, target, width_of_bounds)
        for name, equation, target in (
            ("American put", eq.AmericanPut(), "2e-4, 1e-3 in 60 s"),
            ("Heston American put", stopping.heston_put(), "5e-4, 2e-3 in 60 s"),
            *(
                (f"put on the product, d = {d}", stopping.product_put(d), "5e-4, 3e-3 in 120 s")
                for d in (5, 10, 20, 40)
            ),
            *(
                (f"max-call, d = {d}", stopping.max_call(d), "3e-3 wide in 120 s")
                for d in (2, 5, 10)
            ),
            ("call, out at 95", stopping.call_with_rebate(95), "5e-4, 3e-3 in 60 s"),
            ("call, out at 105", stopping.call_with_rebate(105), "5e-4, 3e-3 in 60 s"),
            ("call, out at 80 and 120", stopping.double_knock_out(), "5e-4, 3e-3 in 60 s"),
            ("knock-out basket, d = 10", stopping.basket_knock_out(), "1e-3, 3e-3 in 120 s"),
            ("unit ball, d = 20", stopping.unit_ball(), "1e-3 in 120 s"),
            ("Bermudan put, out on 12 dates", stopping.watched_on_dates(12, True), ""),
        )
    ],
    "stopping_large": [
        Case(f"max-call, d = {d}", solve, stopping.max_call(d), "300 s", width_of_bounds)
        for d in (20, 50)
    ],
    "jumps": [
        Case(name, solve, make(), "2e-4 in 120 s")
        for name, make in jumps_and_events.SAMPLES.items()
    ]
    + [Case("crashing_basket, d = 100", solve, jumps_and_events.crashing_basket(100), "1e-3")],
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
        Case(name, solve, make(), "5e-4 in 120 s")
        for name, make in hessians_and_walls.SAMPLES.items()
    ],
    "hessians_and_walls_50": [
        Case("call_spread, d = 50", solve, hessians_and_walls.call_spread_50(), "2e-3 in 240 s"),
        Case("control_in_a_box, d = 50", solve, hessians_and_walls.control_in_a_box(50), "2e-3"),
    ],
    "hessians_and_walls_variations": [
        Case(name, solve, make()) for name, make in hessians_and_walls.VARIATIONS.items()
    ],
    "everyday_polished": [
        Case(f"{name}, {label}", kind(), equation, "1e-3 in 120 s")
        for name, equation in EVERYDAY.items()
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
    ],
    "variations": [Case(name, solve, equation) for name, equation in VARIATIONS.items()],
    "misleading": [
        Case(name, functools.partial(solve, **params), equation, "1e-3")
        for name, (equation, params) in MISLEADING.items()
    ]
    + [
        Case(
            "table_plain, Deep Backward", DeepBackwardSolver(), MISLEADING["table_plain"][0], "1e-3"
        )
    ],
    "galerkin": [
        *(
            Case(name, galerkin(), equation, target, along_paths)
            for name, equation, target in (
                ("OscillatingSquare, r = 3", eq.OscillatingSquare(r=3), SMOOTH),
                ("OscillatingSquare, d = 1, T = 2", HARD, SMOOTH),
                ("OscillatingCIR, d = 10", eq.OscillatingCIR(d=10), SMOOTH),
                ("anisotropic control, d = 20", extra.anisotropic_control(), SMOOTH),
                ("Heston call", extra.heston_call(), KINK),
                ("call with two rates", DEAR_CALL, KINK),
                ("digital", extra.digital(), KINK),
                ("Asian call", extra.asian_call(), KINK),
                ("digital on an integral", extra.digital_on_an_integral(), KINK),
                ("geometric basket, d = 10", extra.geometric_basket(), "2e-4, 2e-3, 1e-2 in 60 s"),
                ("Barenblatt", BARENBLATT, "1e-5, 3e-5, 1e-3 in 120 s"),
                ("HJB", eq.HJB(), ""),
            )
        ),
        Case(
            "call, spots 25 to 45",
            galerkin(region=(25, 45)),
            extra.call(),
            "3e-3, 2e-3",
            over_spots,
        ),
        Case("put, spots 75 to 130", galerkin(region=(75, 130)), PUT, "1e-2, 2e-3", over_spots),
    ],
    "deep_bsde": [
        Case("HJB", deep(), eq.HJB(), "5e-5 in 30 s", papers_measures),
        Case("AllenCahn", deep(), eq.AllenCahn(), "2e-4 in 30 s"),
        Case("default risk", deep(), DEFAULT_RISK, "1e-3 in 15 s"),
        Case("Barenblatt", deep(), BARENBLATT, "1e-4 in 30 s", along_paths),
    ],
    "polish": [
        Case(f"{name}, {label}", kind(region=region), equation, target, measure)
        for name, equation, region, target, measure in (
            ("Burgers", eq.Burgers(), None, "1e-3", nothing_more),
            ("DifferentRates", eq.DifferentRates(), None, "1e-3", nothing_more),
            ("anisotropic control", extra.anisotropic_control(), None, "1e-3", score),
            ("put, spots 75 to 130", PUT, (75, 130), "worst price 0.1", over_spots),
        )
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
    ],
    "short": [
        Case(name, deep(max_iter=100), equation)
        for name, equation in (
            ("HJB", eq.HJB()),
            ("AllenCahn", eq.AllenCahn()),
            ("default risk", DEFAULT_RISK),
        )
    ],
    "time_against_error": [
        *(Case(f"HJB, Deep BSDE, {n} steps", deep(max_iter=n), eq.HJB()) for n in (10, 30, 100)),
        Case("HJB, Deep BSDE", deep(), eq.HJB()),
        Case("HJB, fixed point", fixed(), eq.HJB()),
        Case("HJB, solve", solve, eq.HJB()),
        *(Case(f"basket, fixed point, {n} steps", fixed(max_iter=n), BASKET) for n in (100, 400)),
        Case("basket, fixed point", fixed(), BASKET, "a bound of 2e-4 in 10 s"),
        Case("basket, solve", solve, BASKET),
    ],
    "strong_driver": [Case("HJB, lam = 40", fixed(), eq.HJB(lam=40), "1e-3 in 90 s")],
    "hard": [
        Case("HJB, lam = 10", fixed(), eq.HJB(lam=10), "2e-4 in 60 s"),
        Case(
            "NonLipschitzTerminal",
            fixed(),
            eq.NonLipschitzTerminal(),
            "5e-4 in 180 s",
            papers_measures,
        ),
    ],
    "large": [Case("HJB, d = 1000", deep(), eq.HJB(d=1000), "1e-4 in 360 s, 4 GB")],
    "networks": [
        Case(name, deep(name, **AS_TRAINED, max_iter=400), SQUARE, "", papers_measures)
        for name in [*"abcdefghij", "han"]
    ],
    "schemes": [
        Case(name, fixed(name, **AS_TRAINED, max_iter=1100), SQUARE, "", papers_measures)
        for name in ("A", "B", "C", "Cbis")
    ],
    "later": [
        Case(f"{type(equation).__name__}, {label}", solver, equation, target, at_later_times)
        for equation in (eq.HJB(d=100), eq.AllenCahn(d=100), eq.BlackScholesBarenblatt(d=100))
        for label, solver, target in (
            ("solve", solve, "1e-3"),
            ("Deep BSDE", deep(), "1e-2"),
            ("fixed point", fixed(), "1e-2"),
        )
    ],
    "everyday_unpolished": [
        Case(f"{name}, {label}", kind(polish=False), equation, "1e-3")
        for name, equation in EVERYDAY.items()
        for label, kind in (("Deep BSDE", deep), ("fixed point", fixed))
    ],
    "fixed_point": [
        *(
            Case(
                f"OscillatingSquare, {scheme}",
                fixed(scheme),
                eq.OscillatingSquare(),
                "1e-2 in 90 s",
            )
            for scheme in ("A", "B", "C", "Cbis")
        ),
        Case("OscillatingSquare, r = 3", fixed(), eq.OscillatingSquare(r=3), "1e-2 in 90 s"),
        Case("OscillatingSquare, d = 1, T = 2", fixed(), HARD, "1e-2 in 90 s"),
        Case("HJB", fixed(), eq.HJB(), "1e-3 in 90 s"),
        Case("Barenblatt", fixed(), BARENBLATT, "integrals 5e-2, 0.2", papers_measures),
        Case("default risk", fixed(), DEFAULT_RISK),
        Case("OscillatingCIR", fixed(), eq.OscillatingCIR()),
        Case("OscillatingInverse", fixed(), eq.OscillatingInverse()),
    ],
    "regions": [
        Case("call, Deep BSDE", deep(region=(25, 45)), extra.call(), "0.02 in 60 s", over_spots),
        Case("call, fixed point", fixed(region=(25, 45)), extra.call(), "0.02 in 60 s", over_spots),
        Case(
            "Barenblatt, Deep BSDE", deep(region=(0.5, 1.5)), BARENBLATT, "2e-3 in 120 s", over_box
        ),
        Case(
            "Barenblatt, fixed point",
            fixed(region=(0.5, 1.5)),
            BARENBLATT,
            "2e-3 in 120 s",
            over_box,
        ),
    ],
    "forward_backward": [
        Case("Barenblatt", forward(), BARENBLATT, "2e-3 in 120 s", along_paths),
        Case(
            "the same, one-step loss",
            forward(loss="one_step", batch_size=80, max_iter=1100),
            BARENBLATT,
            "",
            along_paths,
        ),
    ],
    "prior": [
        Case(
            f"{steps} steps, {label}",
            fixed(max_iter=steps, prior=prior),
            DEAR_CALL,
            "",
            along_paths,
        )
        for label, prior in (("no prior", None), ("Black-Scholes prior", BLACK_SCHOLES))
        for steps in (100, 400, 1600)
    ],
    "own_equations": [
        Case(f"{name}, {label}", solver, equation, "", score)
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
            "NonLipschitzTerminal",
            fixed(max_iter=4000),
            eq.NonLipschitzTerminal(),
            "6.8e-3, 2.3e-2, 2.2e-2, 4.1e-3",
            papers_measures,
        ),
        Case(
            "HJB", deep(max_iter=1500), eq.HJB(), "6.9e-4, 9.9e-4, 9.0e-3, 1.7e-3", papers_measures
        ),
        Case(
            "Barenblatt",
            fixed(max_iter=32000),
            BARENBLATT,
            "7.4e-2, 2.9e-1, 1.5e-1, 2.0",
            papers_measures,
        ),
    ],
    "paper_settings": [
        Case("network f", deep.paper(network="f"), eq.NonLipschitzTerminal(), "", papers_measures)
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
