"""A repeated call on concrete arrays skips the work on shapes, and loses no check by that."""

import jax
import numpy as np
import pytest

import jaxqp
from jaxqp.api import member

P, Q, G, H = np.eye(2), np.array([-3.0, -1.0]), np.array([[1.0, 1.0]]), np.array([1.0])


def test_shapes_are_looked_at_once(monkeypatch):
    def ticks(scale):
        first = jaxqp.solve(P, scale * Q, G, H, lb=0.0, keep_seed=True)
        second = jaxqp.solve(P, scale * Q, G, 2 * H, lb=0.0, keep_seed=True, warm_start=first)
        return second.x, jaxqp.solve(P, np.tile(scale * Q, (3, 1)), G, [[1], [2], [3]], lb=0).x

    ticks(1.0)
    monkeypatch.setattr(member, "settle", None)
    alone, batch = ticks(0.25)
    np.testing.assert_allclose([alone, *batch], [[0.75, 0.25]] * 4, atol=1e-8)


def test_a_diagonal_cost_is_seen_anew_on_every_call(monkeypatch):
    seen, q = [], -np.ones(200)
    monkeypatch.setattr(member, "settle", lambda _, arrays: seen.append(arrays["P"].shape) or 1 / 0)
    for cost in (np.eye(200), np.eye(200) + np.eye(200, k=199), 2 * np.eye(200)):
        with pytest.raises(ZeroDivisionError):  # The form of P is all that matters here.
            jaxqp.solve(cost, q, lb=0.0)
    assert seen == [(200,), (200, 200), (200,)]


@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        ({"atol": -1.0}, ValueError, "atol must not be negative"),
        ({"atol": np.array(np.nan)}, ValueError, "atol must not be negative or NaN"),
        ({"history": 0}, TypeError, "history must be True or False"),
        ({"max_iter": 300.0}, TypeError, "max_iter must be an integer"),
        ({"method": []}, TypeError, "method must be a settings object"),
        ({"h": np.ma.masked_all(1)}, ValueError, "masked"),
        ({"h": np.ones(2)}, ValueError, r"h has shape \(2,\)"),
        ({"h": None}, ValueError, "G was given without h"),
    ],
)
def test_a_good_call_excuses_no_bad_one(wrong, error, message):
    good = {"h": H, "lb": 0.0, "atol": 1e-8, "history": False, "max_iter": 300}
    assert jaxqp.solve(P, Q, G, **good).solved
    for _ in range(2):
        with pytest.raises(error, match=message):
            jaxqp.solve(P, Q, G, **good | wrong)


@pytest.mark.filterwarnings("ignore:no QP solver found")
def test_a_float64_qpsolvers_problem_gets_float64_with_x64_off():
    qpsolvers = pytest.importorskip("qpsolvers")
    problem = qpsolvers.Problem(P, Q / 3, G, H / 7, lb=np.zeros(2))
    with jax.enable_x64(False):
        ours = jaxqp.solve_problem(problem)
        vectors = {name: getattr(ours, name) for name in ("x", "y", "z", "z_box")}
        assert qpsolvers.Solution(problem, found=True, **vectors).is_optimal(1e-9)
        assert jax.eval_shape(lambda: jaxqp.solve_problem(problem)).x.dtype == np.float32
        assert jax.eval_shape(lambda: jax.numpy.ones(1)).dtype == np.float32
