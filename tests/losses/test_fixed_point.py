import numpy as np
import pytest
import tensorflow as tf
from helpers import KEY, PROCESSES, loss_of, trained

from sk_bsde import FixedPointSolver
from sk_bsde.equations import HJB, OscillatingCIR, OscillatingSquare


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["A", "B", "Cbis"])
def test_every_scheme_learns(scheme):
    equation = OscillatingSquare(d=2)
    u, du = trained(FixedPointSolver(scheme), equation, 400).own_start()
    assert float(u) == pytest.approx(equation.reference_y0, abs=0.04)
    np.testing.assert_allclose(du, equation.reference_gradient(0, equation.x0), atol=0.15)


@pytest.mark.parametrize("equation", [HJB(d=2), OscillatingCIR(d=2)], ids=repr)
def test_chunking_leaves_the_gradient_unchanged(equation):
    results = []
    for chunk_size in (10**6, 350):
        solver = FixedPointSolver.paper(
            n_inner=50, n_steps=3, dtype="float64", chunk_size=chunk_size
        )
        loss = loss_of(solver, equation)
        value, gradients = loss.value_and_gradients(loss.draw(KEY, (), 7))
        results.append(np.concatenate([np.ravel(v) for v in (value, *gradients)]))
    np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-12)


def test_the_gradient_goes_through_the_operator():
    loss = loss_of(FixedPointSolver.paper(n_inner=20, dtype="float64"), HJB(d=2))
    batch, kernel = loss.draw(KEY, (), 5), loss.weights.trainable[0]
    value, gradients = loss.value_and_gradients(batch)
    kernel.assign_add(1e-7 * tf.ones_like(kernel))
    slope = (loss.value(batch, True) - value) / 1e-7 / loss.diagnosis.y_scale**2
    assert float(slope) == pytest.approx(np.sum(gradients[0]), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["B", "C"])
def test_a_singular_sigma_gives_the_whole_gradient(scheme):
    equation = PROCESSES["brownian singular"]
    u, du = trained(FixedPointSolver(scheme), equation, 600).own_start()
    assert float(u) == pytest.approx(equation.reference_y0, abs=0.02)
    np.testing.assert_allclose(du, equation.reference_gradient(0, equation.x0), atol=0.12)
