"""Memory is used again, and never while an array still lies in it."""

import weakref

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeinterface_nss._kernels.recycling import MIN_BYTES, Recycler, recycled, recycling

COUNT = MIN_BYTES // 4


def test_an_array_takes_the_place_of_one_that_has_ended():
    memory = Recycler()
    place = memory.allocate((2, COUNT), "<f4").ctypes.data
    larger = memory.allocate((2, COUNT + 1000), "<f4")
    assert larger.ctypes.data == place and place % 64 == 0 and larger.flags.writeable


def test_a_sort_uses_its_memory_again_and_gives_it_back_at_the_end():
    with recycling():
        survivor = recycled(COUNT // 2, 16)
        piece = weakref.ref(recycled(2, COUNT).base.base.obj.base)
        assert np.shares_memory(recycled(COUNT, 2), piece())
    assert piece() is None
    survivor[:] = 1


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
