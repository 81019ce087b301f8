import numpy as np
import pytest

import jaxqp

pytestmark = pytest.mark.filterwarnings("ignore:no QP solver found")


def test_a_qpsolvers_problem_is_solved_with_its_signs(polygon):
    qpsolvers = pytest.importorskip("qpsolvers")
    problem = qpsolvers.Problem(
        polygon.P, np.array([-8.0, 3.0]), polygon.G, polygon.h, lb=polygon.lb
    )
    ours = jaxqp.solve_problem(problem, history=True)
    assert ours.z[1] > 0 > ours.z_box[1]
    vectors = {name: np.asarray(getattr(ours, name)) for name in ("x", "y", "z", "z_box")}
    assert qpsolvers.Solution(problem, found=True, **vectors).is_optimal(eps_abs=1e-7)


def test_other_objects_are_refused(polygon):
    with pytest.raises(TypeError, match=r"qpsolvers\.Problem, got dict"):
        jaxqp.solve_problem(vars(polygon))
