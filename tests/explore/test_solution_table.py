import dataclasses
from xml.etree import ElementTree

import jax
import numpy as np

from jaxqp import Status


def parse(solution):
    """The heading, the rows by name, and the notes."""
    page = ElementTree.fromstring(f"<div>{solution._repr_html_()}</div>")
    heading, *rows = ([cell.text for cell in row] for row in page.iter("tr"))
    return heading[0], {row[0]: row[1:] for row in rows}, [note.text for note in page.iter("p")]


def batch(solution, statuses, **fields):
    stacked = jax.tree.map(lambda field: np.stack([field] * len(statuses)), solution)
    return dataclasses.replace(stacked, status=np.array(statuses, np.int32), **fields)


def test_one_solution(solved):
    heading, rows, notes = parse(solved)
    assert (heading, notes) == ("SOLVED", [])
    assert rows["x"] == ["[1.4375, 0.6875]"]
    assert rows["z"] == ["[0, 1.59375, 0]"]
    assert "y" not in rows


def test_a_long_vector_is_cut_short(solved):
    _, rows, _ = parse(dataclasses.replace(solved, x=np.arange(5000.0)))
    assert rows["x"] == ["[0, 1, 2, 3, 4, 5, ...] (5,000 entries)"]


def test_a_batch_counts_statuses_and_summarizes_the_solved(solved):
    statuses = [Status.SOLVED, Status.PRIMAL_INFEASIBLE, Status.SOLVED, Status.SOLVED]
    heading, rows, notes = parse(batch(solved, statuses, objective=np.array([1, np.inf, 7, 2])))
    assert heading == "batch of shape (4,): 3 SOLVED, 1 PRIMAL_INFEASIBLE"
    assert rows["objective"] == ["1", "2", "7"]
    assert notes[0].startswith("PRIMAL_INFEASIBLE: No point")


def test_a_batch_with_nothing_solved(solved):
    heading, rows, _ = parse(batch(solved, [Status.INVALID_DATA] * 2))
    assert heading.endswith("2 INVALID_DATA")
    assert "objective" not in rows


def test_a_tree_of_shapes_has_no_table(solved):
    assert jax.eval_shape(lambda: solved)._repr_html_() is None
