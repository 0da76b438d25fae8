import copy

import numpy as np
import pytest
from helpers import saved, settings_of

from sk_bsde import FixedPointSolver


@pytest.fixture
def fits(monkeypatch):
    """Replace training by a stored solution, off by `tol` and a little noise; list the calls."""
    calls, stored = [], saved(FixedPointSolver)._fit_state

    def fit(self, equation, y=None):
        settings_of(self).check()
        calls.append((self.tol, self.random_state, equation))
        state = copy.deepcopy(stored)
        error = self.tol + 1e-3 * np.random.default_rng(self.random_state).random()
        state.result.correction.value += error
        state.result.y0 += error
        self._adopt(equation[0] if isinstance(equation, list) else equation, state)
        return self

    monkeypatch.setattr(FixedPointSolver, "fit", fit)
    return calls
