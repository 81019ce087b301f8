import dataclasses
import gzip

import hypothesis
import numpy as np
import pytest
from file_checks import PLANT, assert_same, dense
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxqp import Problem
from jaxqp.data.problem import Names

inf = np.inf

COEFFICIENTS = st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False)
FINITE_LIMITS = st.floats(-4e19, 4e19) | st.floats(-1, 1)
LIMITS = FINITE_LIMITS | st.sampled_from([-inf, 0.0, inf])
AWKWARD_NAMES = st.sampled_from(
    ["OBJ", "RHS", "BND", "ENDATA", "'MARKER'", "*", "* a", "$", "*x", "1", "", "a b", "a_b", "a_2"]
)
NAMES = AWKWARD_NAMES | st.text("a1 *$é", max_size=10)


@st.composite
def problems(draw):
    """Problems in the form that reading gives."""
    n, m, p = draw(st.integers(1, 3)), draw(st.integers(0, 3)), draw(st.integers(0, 2))

    def array(*shape, elements=COEFFICIENTS):
        return draw(arrays(float, shape, elements=elements, fill=st.nothing()))

    def unless_all(values, default):
        return None if np.all(values == default) else values

    triangle = np.triu(array(n, n))
    limits = [sorted(draw(st.sets(LIMITS, min_size=2, max_size=2))) for _ in range(m)]
    lower, upper = np.reshape(limits, (m, 2)).T
    return Problem(
        P=unless_all(triangle + np.triu(triangle, 1).T, 0),
        q=array(n),
        G=array(m, n) if m else None,
        h=upper if m else None,
        h_lower=unless_all(lower, -inf),
        A=array(p, n) if p else None,
        b=array(p, elements=FINITE_LIMITS) if p else None,
        lb=unless_all(array(n, elements=LIMITS), -inf),
        ub=unless_all(array(n, elements=LIMITS), inf),
        constant=unless_all(draw(COEFFICIENTS), 0),
        objective_sign=draw(st.sampled_from([1, -1])),
        names=Names("p", *(tuple(draw(NAMES) for _ in range(size)) for size in (n, m, p))),
    )


@hypothesis.given(problems())
def test_any_problem_reads_back_bit_for_bit(round_trip, problem):
    first = round_trip(problem, "any.qps")
    assert_same(first, problem, names=False)
    assert_same(round_trip(first, "any.qps"), first)


@pytest.mark.parametrize("name", ["plant.qps", "plant.MPS", "plant.qps.gz"])
def test_sample_reads_back_with_its_names(round_trip, name):
    assert_same(round_trip(PLANT, name), PLANT)


def test_gz_is_the_same_text_compressed(round_trip, folder):
    round_trip(PLANT, "same.qps")
    round_trip(PLANT, "same.qps.gz")
    text = (folder / "same.qps").read_bytes()
    assert gzip.decompress((folder / "same.qps.gz").read_bytes()) == text


def test_range_that_no_binary_width_reaches(round_trip):
    lower, upper = -0.6, 0.8
    width = upper - lower
    assert lower + width != upper and upper - width != lower
    problem = round_trip(Problem(None, [1], [[1]], [upper], h_lower=[lower]), "range.qps")
    assert (problem.h_lower[0], problem.h[0]) == (lower, upper)


def test_problem_takes_the_form_that_reading_gives(round_trip):
    problem = Problem([[2, 2], [0, 2]], [1, 1], np.eye(2), [1, 2], lb=0, ub=1e25, h_lower=1)
    result = round_trip(problem, "form.qps")
    assert dense(result.P).tolist() == [[2, 1], [1, 2]]
    assert (result.lb.tolist(), result.ub, result.b.tolist()) == ([0, 0], None, [1])
    assert result.names == Names("", ("x0", "x1"), ("g1",), ("g0",))


@pytest.mark.parametrize(
    ("given", "written"),
    [
        (("a b", "12345678"), ("a b", "12345678")),
        (("a b", "123456789"), ("a_b", "123456789")),
        (("a", "a", "a_2", ""), ("a", "a_3", "a_2", "_")),
        (("a" * 5000,), ("a" * 255,)),
    ],
)
def test_names_change_only_where_they_must(round_trip, given, written):
    problem = Problem(None, np.full(len(given), 1 / 3), names=Names(variables=given))
    assert round_trip(problem, "names.qps").names.variables == written


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"q": np.ones((2, 6))}, "batch of 2"),
        ({"h": np.full(6, np.nan)}, "h holds NaN"),
        ({"q": np.full(6, inf)}, "q holds an infinite value"),
        ({"h_lower": 11}, r"row 'labour' has h_lower = 11\.0 and h = 10\.0"),
        ({"names": Names("a\nENDATA")}, r"'a\\nENDATA' is not printable"),
    ],
)
def test_what_qps_cannot_hold_is_refused(round_trip, change, cause):
    with pytest.raises(ValueError, match=cause):
        round_trip(dataclasses.replace(PLANT, **change), "refused.qps")
