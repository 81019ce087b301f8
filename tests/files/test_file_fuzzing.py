"""A damaged file gives a sound problem or a plain ValueError, and nothing else."""

import re

import hypothesis
import pytest
from file_checks import PLANT_TEXT, SAMPLES, assert_same
from hypothesis import strategies as st
from test_mat_files import saved
from test_npz_files import PINNED

from jaxqp.files.arrays import checked_problem

pytestmark = pytest.mark.filterwarnings("error")

PIECES = re.split(r"(\s+)", PLANT_TEXT)
ODD_PIECES = ["", "\t", "$", "*", "\0", "\x1b", "\x85", "inf", "-1e400", "1e-400", "'MARKER'", "BV"]


def edits(original, replacements):
    """Copies of `original` with a few items replaced."""

    def apply(changes):
        return [changes.get(index, item) for index, item in enumerate(original)]

    positions = st.integers(0, len(original) - 1)
    return st.dictionaries(positions, replacements, min_size=1, max_size=3).map(apply)


def read_or_refuse(read, content, name):
    try:
        return read(content, name)
    except ValueError as error:
        assert str(error).isprintable() and len(str(error)) < 500
    return None


@hypothesis.settings(max_examples=200)
@hypothesis.given(edits(PIECES, st.sampled_from(PIECES) | st.sampled_from(ODD_PIECES)))
def test_edited_text(read, pieces):
    if problem := read_or_refuse(read, "".join(pieces), "edited.qps"):
        assert_same(checked_problem(problem), problem)


@hypothesis.given(edits((SAMPLES / "layout.npz").read_bytes(), st.integers(0, 255)))
def test_damaged_npz_is_never_misread(read, content):
    if problem := read_or_refuse(read, bytes(content), "edited.npz"):
        assert_same(problem, PINNED)


@hypothesis.settings(max_examples=200)
@hypothesis.given(edits(saved(), st.integers(0, 255)))
def test_damaged_mat(read, content):
    if problem := read_or_refuse(read, bytes(content), "edited.mat"):
        assert_same(checked_problem(problem), problem)
