"""Known derivatives through JAX's transformations, in several orders."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planted import plant

import jaxqp
from jaxqp.derivatives import linear

#: x₁ ≤ 1 binds with a multiplier of 2. The other blocks are present but idle.
BASE = {
    "P": np.eye(2),
    "q": [-3, -1],
    "G": np.eye(2),
    "h": [1, np.inf],
    "A": [[0, 0]],
    "b": [0],
    "lb": [-np.inf] * 2,
    "ub": [np.inf] * 2,
    "smoothing": 0,
}
SIMPLEX = {"P": np.zeros((2, 2)), "q": [-0.1, 0], "h": [np.inf] * 2, "A": [[1, 1]], "b": [1]}


@jax.jit
def _derivatives(problem):
    def fields(problem):
        solution = jaxqp.solve(**problem)
        values = {"x": solution.x, "z": solution.z, "half_square": solution.x @ solution.x / 2}
        return values, values

    def first(h):
        jacobian, values = jax.jacrev(fields, has_aux=True)(problem | {"h": h})
        return jacobian["half_square"]["h"], (values, jacobian)

    bend, (values, jacobian) = jax.jacfwd(first, has_aux=True)(problem["h"])
    return values, jacobian, bend


def derivatives(**changes):
    """Values, the Jacobian by output and input, and the Hessian of ½‖x‖² in h."""
    problem = {name: np.asarray(value, float) for name, value in (BASE | changes).items()}
    return jax.device_get(_derivatives(problem))


def test_base_case():
    _, jacobian, _ = derivatives()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jacobian))
    np.testing.assert_allclose(jacobian["x"]["q"][1], [0, -1], atol=1e-12)
    assert jacobian["x"]["G"][1, 0, 1] == pytest.approx(-2)
    assert jacobian["z"]["h"][0, 0] == pytest.approx(-1)


def test_second_order():
    assert derivatives(G=[[1, 1], [0, 1]], h=[2, np.inf])[2][0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize(("smoothing", "x", "slope"), [(0, 1, 0), (0.1, 0.618034, 1.055728)])
def test_a_vertex_is_flat_unless_smoothed(smoothing, x, slope):
    values, jacobian, _ = derivatives(**SIMPLEX, lb=[0, 0], smoothing=smoothing)
    assert values["x"][0] == pytest.approx(x, abs=1e-6)
    assert -jacobian["x"]["q"][0, 0] == pytest.approx(slope, abs=1e-6)


def test_the_first_of_duplicate_rows_gets_the_gradient():
    _, jacobian, _ = derivatives(G=[[1, 0], [1, 0]], h=[1, 1])
    np.testing.assert_allclose(jacobian["x"]["h"], [[1, 0], [0, 0]], atol=1e-7)


def test_a_flat_direction_stays_still():
    _, jacobian, _ = derivatives(P=np.diag([1, 0]), q=[-0.5, 0], lb=[-1, -1], ub=[1, 1])
    np.testing.assert_allclose(jacobian["x"]["q"], [[-1, 0], [0, 0]], atol=1e-7)


def test_an_infeasible_member_of_a_batch():
    def total(limits):
        solution = jax.vmap(lambda ub: jaxqp.solve(1.0, -3.0, lb=0.0, ub=ub))(limits)
        return solution.x.sum(), solution.solved

    gradient, solved = jax.jit(jax.grad(total, has_aux=True))(jnp.array([1.0, -1.0, 5.0]))
    assert solved.tolist() == [True, False, True]
    np.testing.assert_allclose(gradient, [1, 0, 0], atol=1e-12)


STARTS = np.linspace(-2.1, 1.9, 12).reshape(2, 3, 2)


def rollout_loss(project, parameters):
    """A checkpointed scan under two vmaps, with a weight and a limit that all members share."""

    def rollout(start):
        def step(state, _):
            state = project(parameters[0], parameters[1], state + 0.3)
            return state, jnp.sum(state**3)

        return jax.lax.scan(jax.checkpoint(step), start, length=3)[1].sum()

    return jax.vmap(jax.vmap(rollout))(STARTS).sum()


def by_solver(weight, limit, target):
    return jaxqp.solve(weight * jnp.eye(2), -target, lb=-limit, ub=limit**2).x


def by_formula(weight, limit, target):
    return jnp.clip(target / weight, -limit, limit**2)


@pytest.mark.parametrize(
    "transform",
    [lambda f: jax.vmap(jax.hessian(f)), lambda f: jax.jacrev(jax.vmap(jax.jacfwd(jax.jit(f))))],
    ids=["vmap of hessian", "jacrev of vmap of jacfwd"],
)
def test_nestings_match_a_closed_form(transform):
    parameters = jnp.array([[1.3, 0.9], [0.8, 1.2]])
    found, expected = (
        jax.jit(transform(lambda p, project=project: rollout_loss(project, p)))(parameters)
        for project in (by_solver, by_formula)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_jacobian_factors_once(jacobian, monkeypatch):
    """Counts the derivative's factorizations as they run, on a group that holds one problem."""
    counts, factor = collections.Counter(), linear._factor

    def counted(operator, diagonal, *rest):
        jax.debug.callback(lambda: counts.update(members=diagonal.shape[1]))
        return factor(operator, diagonal, *rest)

    monkeypatch.setattr(linear, "_factor", counted)
    problem, _ = plant(np.random.default_rng(0), n=9)
    matrix = jax.jit(jacobian(lambda q: jaxqp.solve(**problem | {"q": q}).x))(problem["q"])
    jax.effects_barrier()
    assert np.linalg.matrix_rank(matrix, tol=1e-9) == 3
    assert counts["members"] == 1


def test_memory_for_the_backward_pass_does_not_grow_with_iterations():
    problem, _ = plant(np.random.default_rng(0))

    def saved(max_iter):
        def forward(problem):
            return jax.vjp(lambda given: jaxqp.solve(**given, max_iter=max_iter).x, problem)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(forward, problem)))

    assert 0 < saved(10) == saved(1000)
