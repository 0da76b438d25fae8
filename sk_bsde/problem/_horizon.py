"""The times that stand in for T, where the equation has no horizon."""

import numpy as np

from .._utils import Array, Mask, immutable

# Paths escape if their weight in the end is above this.
ESCAPING = 0.05


@immutable
class Horizon:
    # The time in which most of u is earned. It is the problem's T, and so sets all scales.
    scale: float
    # The time at which the check cuts its paths off.
    end: float
    # The mean discount of the paths by then, with zero for those that are stopped.
    weight_left: float
    # For each coordinate: whether it has by then gone many times as far as within the scale.
    wanders: Mask

    @property
    def escapes(self) -> bool:
        """Whether many paths are neither stopped nor discounted, but go where u is g."""
        return self.weight_left > ESCAPING

    def edges(self, cells_per_scale: float, end: float) -> Array:
        """Cells from 0 to `end`. They are equal within the scale, and then grow like t^1.5."""
        last = 3 - 2 * (end / self.scale) ** -0.5
        steps = np.linspace(0, last, int(last * cells_per_scale) + 1)
        return self.scale * np.where(steps < 1, steps, (2 / (3 - steps)) ** 2)

    def __str__(self) -> str:
        return f"u settles in about t = {self.scale:.3g}, and the check goes to t = {self.end:.3g}"
