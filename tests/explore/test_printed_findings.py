"""Printing a solution lists the constraints that conflict or are violated."""

import copy
import dataclasses
import pickle
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxqp
from jaxqp import Status
from jaxqp.data.problem import Names

NAMES = Names("plan", ("tea", "milk"), ("oven", "staff", "van"))


@pytest.fixture(scope="module")
def infeasible(polygon):
    """x₀ + 2x₁ ≤ -1 cannot hold with x ≥ 0, and the other rows are absent."""
    problem = dataclasses.replace(polygon, h=np.array([-1, np.inf, np.inf]))
    return jaxqp.solve_problem(problem, history=True)


def last_line(solution):
    """That of the text, which the HTML must have too."""
    line = repr(solution).splitlines()[-1]
    page = ElementTree.fromstring(f"<div>{solution._repr_html_()}</div>")
    assert page[-1].text == line and not len(page[-1])
    return line


def stack(*solutions):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def test_a_conflict_by_index_and_by_name(infeasible):
    line = (
        "In conflict: the upper limit of row {} of G, the lower bound of variable {}, "
        "the lower bound of variable {}."
    )
    assert last_line(infeasible) == line.format(0, 0, 1)
    assert last_line(infeasible.with_names(NAMES)) == line.format("'oven'", "'tea'", "'milk'")
    too_few = NAMES._replace(inequalities=("oven",))
    assert last_line(infeasible.with_names(too_few)) == line.format(0, "'tea'", "'milk'")


def test_a_solve_passes_on_the_names_of_its_problem(polygon, infeasible):
    problem = dataclasses.replace(polygon, h=np.array([-1, np.inf, np.inf]), names=NAMES)
    named = jaxqp.solve_problem(problem, history=True)
    assert last_line(named) == last_line(infeasible.with_names(NAMES))


def test_names_stay_plain_text(infeasible):
    names = NAMES._replace(variables=("<b>&\x1b[2J\n", "m" * 5000))
    line = last_line(infeasible.with_names(names))
    assert r"'<b>&\x1b[2J\n'" in line and len(line) < 250


def test_a_long_list_keeps_its_largest_entries(infeasible):
    line = last_line(dataclasses.replace(infeasible, y=np.arange(2.0, 2002)))
    assert line.startswith("In conflict: row 1990 of A, row 1991 of A")
    assert line.endswith("row 1999 of A, and 1,993 more.")


def test_crossed_limits_mark_nothing(infeasible):
    crossed = dataclasses.replace(infeasible, z=np.zeros(3), z_box=np.zeros(2))
    assert last_line(crossed).startswith("PRIMAL_INFEASIBLE: No point")


def test_violations(solved):
    assert "\n" not in repr(solved)
    violated = dataclasses.replace(solved, violation=np.array([0.5, 0, 2]))
    assert int(violated.status) == Status.SOLVED
    assert last_line(violated) == "Violated: row 0 of G by 0.5, row 2 of G by 2."
    batch = stack(dataclasses.replace(solved, violation=np.ones(3)), solved, violated)
    assert last_line(batch.with_names(NAMES)) == (
        "Violated in 2 of 3 members, and most in member 2: row 'oven' of G by 0.5, "
        "row 'van' of G by 2."
    )


def test_a_batch_lists_its_first_infeasible_member(solved, infeasible):
    batch = stack(solved, infeasible, infeasible).with_names(NAMES)
    assert last_line(batch).startswith("In conflict in member 1: the upper limit of row 'oven'")
    assert last_line(batch[2]).startswith("In conflict: the upper limit of row 'oven'")
    assert last_line(stack(batch, batch)).startswith("In conflict in member (0, 1): ")


def test_names_are_copied_but_are_no_field_and_no_part_of_the_pytree(infeasible):
    named = infeasible.with_names(NAMES)
    assert jax.tree.structure(named) == jax.tree.structure(infeasible)
    assert vars(named).keys() == vars(infeasible).keys() and "oven" not in repr(infeasible)
    for duplicate in pickle.loads(pickle.dumps(named)), copy.copy(named):
        assert repr(duplicate) == repr(named) and vars(duplicate).keys() == vars(named).keys()
