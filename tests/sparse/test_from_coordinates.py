"""`SparseMatrix.from_coordinates`, in transformations and in modules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxqp

from_coordinates = jaxqp.SparseMatrix.from_coordinates
INDICES, VALUES = np.array([[0, 2], [0, 0]]), np.array([2.0, 1.0])


def depth(A):
    """The least ½‖x‖² with aᵀx = 1, which is 1 / (2‖a‖²)."""
    return jaxqp.solve(np.eye(3), np.zeros(3), A=A, b=1.0).objective


def test_order_repeats_negative_indices_and_a_batch():
    indices = [[1, 2], [0, 0], [-1, -1], [0, 1]]
    matrix = from_coordinates([[1, 2, 3, 4], [0, 0, 1, 0]], indices, (2, 3))
    assert matrix.dtype == float
    np.testing.assert_array_equal(matrix.todense(), [[[2, 4, 0], [0, 0, 4]], [[0] * 3, [0, 0, 1]]])
    assert from_coordinates([], [], (0, 3)).todense().shape == (0, 3)


def test_it_is_made_inside_jit_and_differentiated():
    indices = jnp.asarray(INDICES)  # A JAX array that is closed over is known at trace time too.
    value, gradient = jax.jit(
        jax.value_and_grad(lambda values: depth(from_coordinates(values, indices, (1, 3))))
    )(VALUES)
    np.testing.assert_allclose(value, 0.1, rtol=1e-8)
    np.testing.assert_allclose(gradient, -VALUES / 25, rtol=1e-7)


def test_it_is_kept_in_an_equinox_module():
    eqx = pytest.importorskip("equinox")

    class Layer(eqx.Module):
        A: jaxqp.SparseMatrix

    layer = Layer(from_coordinates(jnp.asarray(VALUES), INDICES, (1, 3)))
    gradient = eqx.filter_jit(eqx.filter_grad(lambda layer: depth(layer.A)))(layer)
    np.testing.assert_allclose(eqx.apply_updates(layer, gradient).A.data, 0.96 * VALUES, rtol=1e-7)


def test_it_is_a_parameter_of_a_flax_module():
    linen = pytest.importorskip("flax.linen")

    class Layer(linen.Module):
        @linen.compact
        def __call__(self):
            return depth(self.param("A", lambda _: from_coordinates(VALUES, INDICES, (1, 3))))

    gradient = jax.jit(jax.grad(Layer().apply))(jax.jit(Layer().init)(jax.random.key(0)))
    np.testing.assert_allclose(gradient["params"]["A"].todense(), [[-0.04, 0, -0.08]], rtol=1e-7)


def test_traced_indices_are_refused():
    with pytest.raises(TypeError, match=r"jaxqp\.SparseMatrix\.from_coordinates"):
        jax.jit(depth)(BCOO((VALUES, INDICES), shape=(1, 3)))
    with pytest.raises(TypeError, match="indices is traced"):
        jax.jit(lambda indices: from_coordinates(VALUES, indices, (1, 3)))(INDICES)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1, 2, 3], INDICES, (1, 3)), ValueError, r"values has shape \(3,\).*needs \(2,\)"),
        ((1.0, [[0, 0]], (1, 3)), ValueError, r"values has shape \(\)"),
        ((VALUES, [0, 1], (1, 3)), ValueError, r"needs \(entries, 2\)"),
        ((VALUES, INDICES / 2, (1, 3)), TypeError, "indices must hold integers"),
        ((VALUES, INDICES, (1, 2)), ValueError, r"indices\[0\] is \[0, 2\], which is outside"),
        ((VALUES, [[0, 0], [-2, 0]], (1, 3)), ValueError, r"indices\[1\]"),
        ((VALUES, INDICES, (3,)), TypeError, "shape must be two integers"),
        ((VALUES, INDICES, (1, 2**32)), ValueError, "shape must have sizes"),
    ],
)
def test_an_error_names_the_argument(arguments, error, message):
    with pytest.raises(error, match=message):
        from_coordinates(*arguments)
