"""What goes through the serialiser comes back, and builds no class that was not asked for."""

import io
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_nss.matching.table import FIGURES
from spikeinterface_nss.storage.serialiser import by_name, from_bytes, read_message, to_bytes, write_message


class Pair(NamedTuple):
    first: object
    second: object


@dataclass
class Box:
    content: object


PLAIN = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=6)
TREES = st.recursive(
    PLAIN | st.sets(st.integers()),
    lambda trees: st.one_of(
        st.lists(trees, max_size=3),
        st.lists(trees, max_size=3).map(tuple),
        st.lists(trees, max_size=3).map(deque),
        st.dictionaries(st.integers() | st.sampled_from(["a", "$array", "$class"]), trees, max_size=3),
        st.builds(Pair, trees, trees),
        st.builds(Box, trees),
    ),
    max_leaves=8,
)


@given(TREES)
def test_an_exact_tree_comes_back(tree):
    found = from_bytes(to_bytes(tree, exact=True), by_name([Pair, Box]))
    assert found == tree and type(found) is type(tree)


@pytest.mark.parametrize("dtype", ["f4", "?", FIGURES, np.dtype([("a", "?"), ("b", "f8")], align=True)])
@pytest.mark.parametrize("shape", [(0,), (3, 2)])
def test_arrays_and_their_types_come_back(dtype, shape):
    array = np.ones(shape, dtype)
    found, kind, scalar = from_bytes(to_bytes([array, array.dtype, np.float32(0.1)], exact=True))
    assert found.dtype == kind == array.dtype and np.array_equal(found, array)
    assert scalar == np.float32(0.1) and scalar.dtype == np.float32


def test_a_class_that_is_not_named_stays_a_dict():
    assert from_bytes(to_bytes(Box(Pair(1, 2))), by_name([Box])) == Box({"first": 1, "second": 2})


def test_a_message_that_is_cut_short_is_the_end_of_the_stream():
    stream = io.BytesIO()
    write_message(stream, {"kind": "block"}, np.arange(9))
    assert read_message(io.BytesIO(stream.getvalue()))[0] == {"kind": "block"}
    with pytest.raises(EOFError):
        read_message(io.BytesIO(stream.getvalue()[:-1]))
