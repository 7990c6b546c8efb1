"""Lets one kernel go through many tuples of arrays, which Python hands over only when they change.

Passing a tuple to a kernel costs time for each array in it, and a group of channels has dozens. So each tuple is
kept in a seat, in the form that compiled code uses, and a kernel gets only the address of the seats.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from ._compile import prompt_kernel

SEAT_BYTES = 8192
_intrinsic: Any = intrinsic


class Seats:
    """For ``count`` tuples of the same Numba type as ``example``, with which they begin."""

    def __init__(self, example: Any, count: int) -> None:
        self._memory = np.zeros(count * SEAT_BYTES // 8, np.int64)
        self._numba_type_, self.address = _SeatsType(numba.typeof(example)), self._memory.ctypes.data
        self._items = [example] * count  # a seat does not keep its arrays alive
        for index in range(count):
            self[index] = example

    def __setitem__(self, index: int, item: Any) -> None:
        both = self._items[index] = self._items[index], item  # which an interrupt cannot part from the seat
        _put(self, index, item)
        self._items[index] = both[1]


class _SeatsType(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Seats({item})")


@register_model(_SeatsType)
class _SeatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _SeatsType) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@unbox(_SeatsType)
def _unbox(kind: _SeatsType, seats: Any, compiler: Any) -> Any:
    address = compiler.pyapi.object_getattr_string(seats, "address")
    pointer = compiler.pyapi.long_as_voidptr(address)
    compiler.pyapi.decref(address)
    return NativeValue(pointer)


def _seat(context: Any, builder: Any, item: Any, seats: Any, index: Any) -> Any:
    form = context.get_value_type(item)
    assert context.get_abi_sizeof(form) <= SEAT_BYTES
    return builder.bitcast(builder.gep(seats, [builder.mul(index, index.type(SEAT_BYTES))]), form.as_pointer())


@_intrinsic
def seated(typing: Any, seats: Any, index: Any) -> Any:
    """In a kernel that allocates nothing: the tuple in a seat."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_seat(context, builder, seats.item, *args))

    return seats.item(seats, types.intp), generate


@_intrinsic
def _store(typing: Any, seats: Any, index: Any, item: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _seat(context, builder, item, *args[:2]))
        return context.get_dummy_value()

    return (types.none(seats, types.intp, item), generate) if item == seats.item else None


@prompt_kernel
def _put(seats: Any, index: int, item: Any) -> None:
    _store(seats, index, item)
