"""Memory is used again, and never while an array still lies in it."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeinterface_nss.engine.process.recycling import MIN_BYTES, Recycler

COUNT = MIN_BYTES // 4


def test_an_array_takes_the_place_of_one_that_has_ended():
    memory = Recycler()
    place = memory.allocate((2, COUNT), "<f4").ctypes.data
    larger = memory.allocate((2, COUNT + 1000), "<f4")
    assert larger.ctypes.data == place and place % 64 == 0 and larger.flags.writeable


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.tuples(st.integers(COUNT // 2, 3 * COUNT), st.booleans()), max_size=10))
def test_a_view_keeps_its_memory(steps):
    memory, views = Recycler(), {}
    memory.stock_up([2 * MIN_BYTES])
    for mark, (count, is_kept) in enumerate(steps):
        array = memory.allocate((count,), "<f4")
        array[:] = mark
        if is_kept:
            views[mark] = array[5:50].reshape(5, 9).T
        del array
    assert all(np.all(view == mark) for mark, view in views.items())
