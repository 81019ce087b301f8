"""`elastic`, `smoothing` and `gradient_smoothing`: their solutions and their derivatives."""

import jax
import numpy as np
import pytest
from planted import BATCH, directions, errors, plant_batch, push, single, solve_all

from jaxqp import Status

M = 8  # rows of G, and variables


def with_options(problems, elastic=np.inf, smoothing=0.0, name="smoothing"):
    prices = np.broadcast_to(np.asarray(elastic, float), (BATCH, M))
    return problems | {"elastic": prices, name: np.full(BATCH, float(smoothing))}


def run(problems):
    return push(problems, jax.tree.map(np.zeros_like, problems))[0]


def excess(problems, x):
    """How far Gx is above h, and below h_lower."""
    Gx = np.einsum("bij,bj->bi", problems["G"], x)
    return np.stack([Gx - problems["h"], problems["h_lower"] - Gx])


def with_slacks(problems, change=False):
    """The same problems over (x, t above, t below), with hard rows only; or a change in them."""
    identity = np.broadcast_to(np.eye(2 * M) * (not change), (BATCH, 2 * M, 2 * M))
    G = np.concatenate([problems["G"], -problems["G"]], axis=1)
    slacks = (0, 0), (0, 2 * M)
    return {
        "P": np.pad(problems["P"], (*slacks, (0, 2 * M))),
        "q": np.hstack([problems["q"], problems["elastic"], problems["elastic"]]),
        "G": np.concatenate([G, -identity], axis=2),
        "h": np.hstack([problems["h"], -problems["h_lower"]]),
        "A": np.pad(problems["A"], ((0, 0), *slacks)),
        "b": problems["b"],
        "lb": np.pad(problems["lb"], slacks),
        "ub": np.pad(problems["ub"], slacks, constant_values=0 if change else np.inf),
        "smoothing": problems["smoothing"],
    }


def family(kind):
    problems, _ = plant_batch()
    if kind == "conflicting":
        problems["G"][:, 5] = problems["G"][:, 4]
        problems["h_lower"][:, 5], problems["h"][:, 5] = problems["h"][:, 4] + 0.3, np.inf
    h = problems["h"]
    limits = {
        "beyond the bounds": {"h": h - 4, "h_lower": problems["h_lower"] - 4},
        "equal limits": {"h_lower": h},
        "crossed limits": {"h_lower": h + 1},
    }
    return problems | limits.get(kind, {})


KINDS = ["feasible", "conflicting", "beyond the bounds", "equal limits", "crossed limits"]


@pytest.mark.parametrize("smoothing", [0, 0.05])
@pytest.mark.parametrize("kind", KINDS)
def test_elastic_rows_match_explicit_slacks(kind, smoothing):
    prices = 10 ** np.random.default_rng(0).uniform(-1, 2, (BATCH, M))
    problems = with_options(family(kind), prices, smoothing)
    changes = directions(problems)
    if kind == "equal limits":  # the objective has a kink where they part
        changes["h_lower"] = changes["h"]
    found, tangents = push(problems, changes)
    expected, slopes = push(with_slacks(problems), with_slacks(changes, change=True))
    assert found.solved.all() and expected.solved.all()
    for ours, theirs in ((vars(found), vars(expected)), (tangents, slopes)):
        x, above, below = np.split(theirs["x"], 3, axis=1)
        assert errors(ours["x"], x).max() < 1e-5
        assert errors(ours["violation"], above + below).max() < 1e-5
        assert errors(ours["z"], np.subtract(*np.split(theirs["z"], 2, axis=1))).max() < 1e-5
        assert errors(ours["objective"], theirs["objective"]).max() < 1e-5


@pytest.mark.parametrize("price", [0, 1e-6, 1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("kind", KINDS)
def test_any_price_is_solved_and_its_violations_are_true(kind, price):
    problems = with_options(family(kind), price)
    solution = run(problems)
    assert solution.solved.all() and solution.iterations.mean() < 20
    true = np.maximum(excess(problems, solution.x), 0).sum(axis=0)
    assert errors(solution.violation, true).max() < 1e-7
    assert (np.abs(solution.z) <= price * (1 + 1e-7) + 1e-7).all()


@pytest.mark.parametrize("price", [1, 1e2, 1e4])
@pytest.mark.parametrize("kind", KINDS)
def test_elastic_rows_in_float32(kind, price):
    problems = with_options(family(kind), price)
    found = run(single(problems))
    assert found.solved.all() and found.violation.dtype == np.float32
    # Forces of the size of the price cancel in the gradient, and leave their rounding.
    assert errors(found.x, run(problems).x).max() < 1e-3 + 2e-6 * price


def test_a_large_price_excuses_no_error_in_a_variable_that_it_does_not_touch():
    problems = family("beyond the bounds")
    for name in ("P", "G", "A"):
        problems[name][:, :, -1] = 0
    problems["P"][:, -1] = np.eye(M)[-1]
    problems["b"] = np.einsum("bij,bj->bi", problems["A"], (problems["lb"] + problems["ub"]) / 2)
    solution = run(single(with_options(problems, 1e6)))
    alone = np.clip(-problems["q"], problems["lb"], problems["ub"])[:, -1]
    assert solution.solved.mean() > 0.9
    assert np.abs(solution.x[:, -1] - alone)[solution.solved].max() < 1e-3


@pytest.mark.parametrize("price", [1e2, 1e6, 1e10, np.inf, 1e30])
def test_a_price_above_every_multiplier_changes_nothing(price):
    problems, truths = plant_batch()
    solution = run(with_options(problems, price))
    assert solution.solved.all() and not solution.violation.any()
    assert errors(solution.x, truths["x"]).max() < 1e-6


def test_equalities_bounds_and_infinite_prices_stay_hard():
    problems = family("feasible")
    for impossible in (
        with_options(problems | {"b": problems["b"] + 1e3}, 1),
        with_options(family("conflicting"), [1, 1, 1, 1, np.inf, np.inf, 1, 1]),
    ):
        assert (run(impossible).status == Status.PRIMAL_INFEASIBLE).all()


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_a_price_of_zero_removes_the_row(smoothing):
    problems = family("beyond the bounds")
    free = with_options(problems, 0, smoothing)
    far = np.full((BATCH, M), np.inf)
    absent = with_options(problems | {"h": far, "h_lower": -far}, np.inf, smoothing)
    changes = directions(free, only=["q", "h", "h_lower"])
    (found, tangents), (expected, slopes) = push(free, changes), push(absent, changes)
    assert found.solved.all() and errors(found.x, expected.x).max() < 1e-7
    moved = excess(changes | {"G": problems["G"]}, slopes["x"]) * (excess(free, found.x) > 0)
    assert errors(tangents["violation"], moved.sum(axis=0)).max() < 1e-6


def test_an_elastic_solution_is_a_warm_start():
    problems = with_options(family("conflicting"), 3)
    first = run(problems)
    again = jax.jit(solve_all)(problems | {"warm_start": first})
    assert again.solved.all() and again.iterations.max() == 0
    assert errors(again.violation, first.violation).max() < 1e-9


@pytest.mark.parametrize("smoothing", [1e-6, 1e-2, 10, 1e3])
@pytest.mark.parametrize("curvatures", [None, np.zeros(M)])
def test_smoothing_ends_on_the_central_path(smoothing, curvatures):
    problems = with_options(plant_batch(curvatures=curvatures, active=5)[0], smoothing=smoothing)
    solution = run(problems)
    assert solution.solved.all()
    above, below = smoothing / -excess(problems, solution.x)
    assert errors(solution.z, above - below).max() < 1e-8 / smoothing + 1e-6
    on_bounds = 1 / (problems["ub"] - solution.x) - 1 / (solution.x - problems["lb"])
    assert errors(solution.z_box, smoothing * on_bounds).max() < 1e-8 / smoothing + 1e-6


@pytest.mark.parametrize("price", [3, 1e3, np.inf])
@pytest.mark.parametrize("smoothing", [1e-2, 1])
@pytest.mark.parametrize("curvatures", [None, np.zeros(M)])
def test_smoothed_derivatives_in_float32(price, smoothing, curvatures):
    problems = with_options(plant_batch(curvatures=curvatures)[0], price, smoothing)
    changes = directions(problems)
    solution, found = push(single(problems), single(changes))
    assert solution.solved.all()
    assert errors(found["x"], push(problems, changes)[1]["x"]).max() < 1e-3 / smoothing


def both_smoothings(problems, smoothing, elastic, only=None):
    changes = directions(with_options(problems), only=only)
    renamed = {name.replace("smoothing", "gradient_smoothing"): changes[name] for name in changes}
    return (
        push(with_options(problems, elastic, smoothing, "gradient_smoothing"), renamed),
        push(with_options(problems, elastic, 0), changes),
        push(with_options(problems, elastic, smoothing), changes),
    )


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_gradient_smoothing_has_exact_values_and_smoothed_derivatives(smoothing):
    (found, tangents), (exact, _), (_, slopes) = both_smoothings(family("feasible"), smoothing, 4)
    for name in tangents:
        assert errors(getattr(found, name), getattr(exact, name)).max() < 1e-9, name
        assert errors(tangents[name], slopes[name]).max() < 1e-9, name


def test_without_a_central_path_gradient_smoothing_gives_the_exact_derivative():
    problems = family("feasible")
    # The last variable is free to grow at no cost, so the barrier pushes it away for ever.
    for name in ("P", "G", "A"):
        problems[name][:, :, -1] = 0
    problems["P"][:, -1], problems["q"][:, -1], problems["ub"][:, -1] = 0, 0, np.inf
    # Its value is not unique, so only changes that it does not multiply have one derivative.
    vectors = "q", "h", "h_lower", "b", "lb", "ub"
    (found, tangents), (_, slopes), (central, _) = both_smoothings(problems, 0.1, np.inf, vectors)
    pathless = found.solved & ~central.solved
    assert pathless.any()
    assert errors(tangents["z"], slopes["z"])[pathless].max() < 1e-7


@pytest.mark.parametrize("name", ["smoothing", "gradient_smoothing"])
@pytest.mark.parametrize("bad", [-1, np.nan])
def test_a_bad_traced_weight_is_invalid_data(name, bad):
    problems = family("feasible")
    for given in (with_options(problems, 1, bad, name), with_options(problems, bad, 1, name)):
        assert (run(given).status == Status.INVALID_DATA).all()
