"""The text of `report()`."""

import functools
import math
import textwrap
from collections.abc import Iterator

from ..diagnosis._diagnosis import Diagnosis
from ..evaluation.audit._audit import Audit
from ..persistence._state import FitState
from ..solution._residual_network import ResidualNetwork
from ..solution._solution import Solution
from ..solution._trial_function import TrialFunction

_WIDTH, _INDENT = 100, 14


def report(name: str, diagnosis: Diagnosis, state: FitState, solution: Solution) -> str:
    result, own = state.result, []
    assert result is not None
    if record := result.record:
        own = [("polished", _before_polish(state, record.own_y0, result.y0))] * result.polished
        own += [("network", f"{record.network_y0:.8g} at (0, x0), before the check corrects it")]
    head = f"{name}, d = {solution.problem.d}, after {state.n_steps} steps"
    return _text(head, diagnosis, state, own, list(_switched_on(solution.network, state)))


def untrained_report(name: str, state: FitState, method: str) -> str:
    head = f"{name}, d = {len(state.diagnosis.x_mean)}"
    return _text(head, state.diagnosis, state, [("method", method)], [])


def _text(
    head: str, diagnosis: Diagnosis, state: FitState, own: list[tuple[str, str]], used: list[str]
) -> str:
    result = state.result
    assert result is not None
    record, verdict = result.record, "converged" if result.converged else "NOT converged"
    rows = [("u(0, x0)", f"{result.y0:.8g} +/- {result.y0_error:.2g} (95 %), {verdict}")]
    if record is None:
        rows.append(("audit", f"none is stored in a fit of format version {state.version}"))
    else:
        parts = (f"{part} {size:.2g}" for part, size in record.bound_parts.items() if size)
        rows += [("why not", record.failure)] * bool(record.failure)
        rows += [*own[:-1], ("bound", ", ".join(parts)), own[-1], ("audit", _audit(record.audit))]
    for label, lines in (("measured", str(diagnosis).splitlines()), ("switched on", used)):
        rows += [("" if i else label, line) for i, line in enumerate(lines)]
    if record:
        seconds = ", ".join(f"{part} {time:.1f}" for part, time in record.seconds.items())
        rows.append(("seconds", f"{sum(record.seconds.values()):.1f}: {seconds}"))
    wrap = functools.partial(textwrap.fill, width=_WIDTH, subsequent_indent=" " * (_INDENT + 2))
    body = (wrap(text, initial_indent=label.ljust(_INDENT)) for label, text in rows)
    return "\n".join([head, *body])


def _before_polish(state: FitState, own_y0: float, y0: float) -> str:
    reached = f"reached Y0 = {own_y0:.8g}, which is off by {abs(own_y0 - y0):.2g},"
    own = "diverged" if math.isnan(own_y0) else reached
    return (
        f"the solution is that of the residual loss. The method itself {own} in "
        f"{state.training.progress.step} steps"
    )


def _audit(audit: Audit) -> str:
    text = f"{audit.outcome}, as {audit.reason}" if audit.reason else audit.outcome
    if math.isnan(audit.low):
        return text
    return f"{text}: {audit.n_paths:,} plain paths give {audit.low:.5g} to {audit.high:.5g}"


def _switched_on(network: TrialFunction, state: FitState) -> Iterator[str]:
    problem, survey = network.problem, network.diagnosis.survey
    if network.diagnosis.structure.without_guesses:
        yield "a second fit with no guesses, since the audit disagreed with the first"
    if state.result and state.result.polished and not state.result.record:
        yield "polish: the solution is that of the residual loss"
    for name, function in problem.functions.items():
        if function.why_called_back:
            yield (
                f"{name} is called on NumPy arrays, at {2 * problem.d + 1} calls for a gradient, "
                f"as {function.why_called_back}"
            )
    if len(survey.drifts):
        yield f"importance sampling, towards {len(survey.drifts)} rare place(s) where g pays"
    if not isinstance(network, ResidualNetwork):
        return
    features = network.features
    if features.kinks:
        yield f"u is built on g, with {sum(k.size for k in features.kinks)} kink(s) mollified"
    else:
        yield "u is built on g" if features.has_payoff else "the network learns g"
    if problem.has_prior:
        yield "the prior is used" if features.uses_prior else "the prior is left out"
    found = {
        "one small network that all parts share": network.shared,
        "training along controlled paths": survey.is_controlled,
        "a linear-quadratic approximation of u": survey.linear_quadratic,
        "an exponential factor, since u spans decades": survey.spans_decades,
        "a horizon that grows back from T, for a stiff driver": survey.needs_continuation,
        "inverse hyperbolic sines of long-tailed coordinates": survey.tails.any(),
    }
    yield from (text for text, holds in found.items() if holds)
