"""Real CVXPY models, against Clarabel, which CVXPY installs."""

import jax
import numpy as np
import pytest

import jaxqp

cp = pytest.importorskip("cvxpy")

from jaxqp.ecosystem.cvxpy import JAXQP  # noqa: E402


class Model:
    """Parameters take it through every status with one compiled solver."""

    def __init__(self):
        self.x, self.free = cp.Variable(3, bounds=[-1, 2]), cp.Variable()
        self.total, self.pull = cp.Parameter(value=1.0), cp.Parameter(value=-2.0)
        misfit = cp.sum_squares(np.array([[1, 2, 0], [0, 1, 3], [2, 0, 1]]) @ self.x - [4, -9, 5])
        self.constraints = [
            cp.sum(self.x) == self.total,
            self.x[:2] <= [1.5, 1.0],
            self.free >= self.x[1],
        ]
        reward = self.pull * self.free - misfit - cp.norm1(self.x) + 7
        self.problem = cp.Problem(cp.Maximize(reward), self.constraints)

    def solve(self, solver=None, warm_start=False, **options):
        value = self.problem.solve(solver=solver or JAXQP(), warm_start=warm_start, **options)
        return value, self.x.value, *(constraint.dual_value for constraint in self.constraints)


def test_values_and_duals_agree_with_clarabel_even_with_x64_off():
    model = Model()
    expected = model.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    with jax.enable_x64(False):
        found = model.solve()
        assert not jax.config.jax_enable_x64
    assert model.problem.status == cp.OPTIMAL
    for ours, theirs in zip(found, expected, strict=True):
        assert np.abs(theirs).max() > 0.1
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert model.problem.solution.opt_val == pytest.approx(expected[0])
    statistics = model.problem.solver_stats
    assert statistics.num_iters == statistics.extra_stats.iterations > 0
    assert statistics.extra_stats.x.dtype == np.float64


def test_a_matrix_variable_with_bounds_that_are_parameters():
    floor = cp.Parameter((2, 3), value=np.zeros((2, 3)))
    X = cp.Variable((2, 3), bounds=[floor, 5])
    sums, caps = cp.sum(X, axis=0) == [1, 2, 3], np.array([[0.4, 9, 9], [9, 9, 1]]) >= X
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X - np.array([[3, 4, 0], [0, 1, 2]]))), [sums, caps]
    )

    def results(solver):
        for floor.value in (np.zeros((2, 3)), np.full((2, 3), 0.25)):
            problem.solve(solver=solver, warm_start=False)
            assert X.value.min() == pytest.approx(floor.value.min(), abs=1e-6)
            yield np.vstack([X.value, sums.dual_value, caps.dual_value])

    np.testing.assert_allclose(list(results(JAXQP())), list(results(cp.CLARABEL)), atol=1e-5)


def test_an_infeasible_model_gets_a_certificate():
    model = Model()
    model.total.value = 5.0
    value, x, on_total, on_caps, _ = model.solve()
    assert (model.problem.status, value, x) == (cp.INFEASIBLE, -np.inf, None)
    # This combination of the constraints is positive all over the bounds.
    slopes = on_total + np.append(on_caps, 0)
    assert (on_caps >= 0).all()
    assert np.minimum(-slopes, 2 * slopes).sum() - 5 * on_total - on_caps @ [1.5, 1.0] > 0


def test_an_unbounded_model():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(x[0] - x[1]))
    assert problem.solve(solver=JAXQP(jaxqp.Mehrotra(correctors=1)), max_iter=1) == -np.inf
    assert problem.status == cp.UNBOUNDED


def test_a_model_that_is_unbounded_in_a_variable_with_no_curvature():
    model = Model()
    model.pull.value = 1.0
    assert model.solve()[0] == np.inf
    assert model.problem.status == cp.UNBOUNDED


def test_a_new_instance_keeps_the_canonical_form_and_the_warm_start():
    model = Model()
    model.solve(warm_start=True)
    cold = model.problem.solver_stats.num_iters
    model.total.value = 1.01
    _, x, *_ = model.solve(warm_start=True)
    assert x.sum() == pytest.approx(1.01)
    assert model.problem.solver_stats.num_iters <= cold / 2


def test_a_linear_program_with_no_rows_stopped_early():
    x = cp.Variable(2, bounds=[1, 3])
    problem = cp.Problem(cp.Minimize(x[0] - x[1]))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JAXQP(jaxqp.Mehrotra(correctors=1)), max_iter=1)
    assert problem.status == cp.USER_LIMIT
    assert x.value[0] < x.value[1]


def test_a_failure_names_its_cause():
    with pytest.raises(cp.SolverError, match="INVALID_DATA"):
        Model().solve(rtol=jax.numpy.asarray(np.float64(-1)))


def test_what_is_not_a_qp_or_an_option_is_refused():
    with pytest.raises(TypeError, match="no option 'eps_abs'"):
        Model().solve(eps_abs=1e-3)
    for objective in (cp.norm2(cp.Variable(2)), cp.abs(cp.Variable(integer=True))):
        with pytest.raises(cp.SolverError, match="JAXQP"):
            cp.Problem(cp.Minimize(objective)).solve(solver=JAXQP())
