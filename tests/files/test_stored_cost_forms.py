"""P as a number, a vector or a Gram: in files, in the command and in the plots."""

import json
import re

import jax
import numpy as np
import pytest

import jaxqp
from jaxqp import Gram, Problem
from jaxqp.cli.main import main
from jaxqp.plot.plane import in_the_plane

Q = np.array([-4.0, -5.0])
FORMS = [
    (2.0, [[2, 0], [0, 2]]),
    ([2.0, 0.0], [[2, 0], [0, 0]]),
    (Gram([[1, 2]]), [[1, 2], [2, 4]]),
    (Gram([[1, 2]], [3, 4]), [[4, 2], [2, 8]]),
]


@pytest.mark.parametrize("P", [P for P, _ in FORMS] + [Gram(np.ones((3, 1, 2)), 1.0)])
def test_an_archive_keeps_the_form(tmp_path, P):
    problem = Problem(P, Q)
    jaxqp.write_problem(problem, tmp_path / "p.npz")
    read = jaxqp.read_problem(tmp_path / "p.npz")
    assert jax.tree.all(jax.tree.map(np.array_equal, read, problem))


@pytest.mark.parametrize(("P", "matrix"), FORMS[:2])
def test_qps_holds_a_diagonal_as_a_matrix(tmp_path, P, matrix):
    jaxqp.write_problem(Problem(P, Q), tmp_path / "p.qps")
    assert jaxqp.read_problem(tmp_path / "p.qps").P.toarray().tolist() == matrix


def test_qps_refuses_a_gram(tmp_path):
    with pytest.raises(ValueError, match=r"P is a Gram; .* \.npz can"):
        jaxqp.write_problem(Problem(Gram([[1, 2]]), Q), tmp_path / "p.qps")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"P_F": np.ones((1, 3))}, "P.F has shape (1, 3), but q has shape (2,)"),
        ({"P_F": np.ones(2)}, "P.F must be a matrix"),
        ({"P_F": np.eye(2), "P_diagonal": np.ones(3)}, "P.diagonal has shape (3,)"),
        ({"P_F": np.eye(2), "P": np.eye(2)}, "P is stored both"),
        ({"P_diagonal": np.ones(2)}, "P_diagonal is given without P_F"),
    ],
)
def test_a_bad_archive(tmp_path, arrays, message):
    np.savez(tmp_path / "p.npz", q=Q, **arrays)
    with pytest.raises(ValueError, match=re.escape(message)):
        jaxqp.read_problem(tmp_path / "p.npz")


def test_the_command_solves_a_batch_of_grams(tmp_path, capsys):
    np.savez(tmp_path / "p.npz", P_F=[[[1, 1]], [[0, 0]]], P_diagonal=1, q=Q)
    assert main(["solve", str(tmp_path / "p.npz"), "--json"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["x"], [[1, 2], [4, 5]])


@pytest.mark.parametrize(("P", "matrix"), FORMS)
def test_the_plots_see_the_matrix(P, matrix):
    assert in_the_plane(Problem(P, Q)).P.tolist() == matrix
