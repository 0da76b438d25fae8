"""Decides which operations of a function are mollified."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._utils import Array, Tensor
from ..tracing._program import Program, is_mostly_smooth
from ._mollified import LOGIC, Kink, Mollified, describe_kinks, kinked_operations

# A cap that is this many times what it caps is never met, and mollifying it would cost digits.
_REMOTE = 1e3
# At this width the mollified function must equal the function, to this fraction of its size.
_NO_WIDTH, _MOST_MISS = 1e-12, 1e-3
# Points crowd at a guard: a tenth of them lie within this many of their standard deviations.
_CROWDED = 0.1


def _is_guard(op: tf.Operation, inner: Array) -> bool:
    """Whether paths crowd at the kink and never cross it, as at the zero of a population.

    No noise smooths it then, and mollifying it would bend g where paths end.
    """
    if op.type not in ("Maximum", "Minimum", "Relu"):
        return False
    is_one_sided = np.all(inner > 0, axis=0) | np.all(inner < 0, axis=0)
    is_crowded = np.quantile(np.abs(inner), 0.1, axis=0) < _CROWDED * inner.std(axis=0)
    return bool(np.all(is_one_sided & is_crowded))


def find_kinks(
    name: str, program: Program, sample: Sequence[Tensor], explored: Sequence[Tensor]
) -> tuple[Kink, ...]:
    """The kinks in x. Noise does not smooth one in t, so those are left alone.

    There are none if any cannot be mollified, or if the result does not tend to the function on
    the `explored` arguments. `sample` has a few on which it is finite.
    """
    in_x = program.depending_on(-1)
    chosen = kinked_operations(in_x)

    def is_harmless(op: tf.Operation) -> bool:
        is_count = op.type == "Cast" and not op.inputs[0].dtype.is_floating
        return op in chosen or op.type in LOGIC or is_mostly_smooth(op) or is_count

    def drop_if_remote(op: tf.Operation, inputs: list[Tensor]) -> None:
        varies = [in_x.varies(tensor) for tensor in op.inputs]
        if op.type in ("Maximum", "Minimum") and not all(varies):
            cap, capped = (np.abs(inputs[varies.index(side)]) for side in (False, True))
            if 0 < _REMOTE * np.nanmax(capped) < cap.min():
                chosen.remove(op)

    if not (chosen and all(map(is_harmless, in_x.suspects))):
        return ()
    try:
        exact = in_x.run(drop_if_remote, *explored).numpy()
        kinks = describe_kinks(name, program, chosen, sample)
        if name == "g":
            found = zip(kinks, chosen, Mollified(program, kinks).inner(*explored), strict=True)
            kinks = tuple(kink for kink, op, h in found if not _is_guard(op, h.numpy()))
        mollified = Mollified(program, kinks)
        # This fails for a condition that guards a branch which is not finite.
        tf.debugging.assert_all_finite(mollified.at_width(sample, 1e-3), "")
        limit = mollified.at_width(explored, _NO_WIDTH).numpy()
    except (AttributeError, TypeError, ValueError, tf.errors.OpError):
        return ()
    # The two differ where a comparison is tied, as a count is with 2.
    limit, exact = limit[np.isfinite(exact)], exact[np.isfinite(exact)]
    slack = _MOST_MISS * np.abs(exact).mean() + 1e-9
    return kinks if np.allclose(limit, exact, _MOST_MISS, slack) else ()
