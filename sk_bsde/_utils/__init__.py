"""Helpers that know nothing of equations: graphs, random streams, checks, pickles. Private."""

from ._devices import allow_memory_growth, gpu_memory_limit, is_nested, runs_tensorflow
from ._estimator import EquationEstimator
from ._frozen import immutable
from ._pickling import dumps, frozen_copy, is_keras_optimizer, loads, reduce_optimizer
from ._random import Key, Stream, resolve_seed
from ._runtime import few_passes, frozen, is_taped, outside_graphs, untaped
from ._stopwatch import Stopwatch
from ._tensors import dot, draw_rows, finite_or_zero, hessian_rows, jacobian, loop, scan
from ._tensors import value_and_gradient, with_finite_gradient
from ._typing import Array, Field, Mask, Params, Tensor
from ._untraced import Untraced
from ._validation import Points, as_finite_array, as_points, point_shapes
from ._validation import check_choice, check_flag, check_integer, check_real
from ._warnings import Notice, collecting, ignoring, warn
from .graphs._graph import Graph, concrete_function, tracing_lock
from .graphs._graph import holding_a_thread, is_holding_a_thread
from .graphs._recipe import Symbol, Unshared
from .graphs._number import constant
