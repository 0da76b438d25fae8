"""What solvers and meta-estimators have in common as scikit-learn estimators."""

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from ._pickling import PicklesCode


class EquationEstimator(PicklesCode, BaseEstimator):
    """An estimator that is fitted to an equation, and pickles even if it holds lambdas."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags
