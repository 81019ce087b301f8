"""Mehrotra's step, and what Gondzio's correctors save."""

import checks
import explicit
import jax
import numpy as np

import jaxqp
from jaxqp.kkt.solver import Direct
from jaxqp.methods.mehrotra.predictor_corrector import predictor_corrector

BATCH = checks.random_batch(16, 12, 30, 2)


def test_the_step_is_that_of_the_textbook():
    point = explicit.central_point(0.1)
    (_, s, z), affine = explicit.split(point), explicit.newton_step(point, 0)
    _, ds, dz = explicit.split(affine)
    primal, dual = (1 / max(1, (-change / value).max()) for change, value in ((ds, s), (dz, z)))
    centering = ((s + primal * ds) @ (z + dual * dz) / (s @ z)) ** 3
    expected = explicit.newton_step(point, 0.1 * centering - ds * dz)

    @jax.jit
    def direction(point):
        program = explicit.program()
        solver = Direct(program, explicit.system(program, point))
        return predictor_corrector(program, solver.system, solver, solver.factor())[0].direction

    np.testing.assert_allclose(explicit.as_vector(direction(point)), expected, atol=1e-10)


def test_correctors_save_iterations():
    linear = BATCH | {"P": None, "lb": -5.0, "ub": 5.0}
    plain, corrected = (jaxqp.solve(**linear, method=jaxqp.Mehrotra(correctors=k)) for k in (0, 3))
    assert plain.solved.all() and corrected.solved.all()
    assert int(corrected.iterations.sum()) < 0.95 * int(plain.iterations.sum())
