"""What solvers and meta-estimators have in common as scikit-learn estimators."""

from typing import Any

import cloudpickle
from sklearn.base import BaseEstimator
from sklearn.utils import Tags


class EquationEstimator(BaseEstimator):
    """An estimator that is fitted to an equation, and pickles even if it holds lambdas."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def _portable_state(self) -> dict[str, Any]:
        return dict(vars(self))

    def _adopt_state(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)

    def __getstate__(self) -> dict[str, bytes]:
        return {"cloudpickle": cloudpickle.dumps(self._portable_state())}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        self._adopt_state(cloudpickle.loads(state["cloudpickle"]))
