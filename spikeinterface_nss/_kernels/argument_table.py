"""Lets one kernel go through many tuples of arrays, which Python hands over only when they change.

Passing a tuple to a kernel costs time for each array in it, and a group of channels has dozens. So each tuple is
kept in a row of a table, in the form that compiled code uses, and a kernel gets only the table's address.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from .compile import prompt_kernel

ROW_BYTES = 8192
_intrinsic: Any = intrinsic


class ArgumentTable:
    """For ``count`` tuples of the same Numba type as ``example``, with which they begin."""

    def __init__(self, example: Any, count: int) -> None:
        self._memory = np.zeros(count * ROW_BYTES // 8, np.int64)
        self.address = self._memory.ctypes.data
        self._numba_type_ = _TableType(numba.typeof(example))
        self._example = example
        self._items = [example] * count  # a row does not keep its arrays alive
        self.clear()

    def __setitem__(self, index: int, item: Any) -> None:
        self._items[index] = self._items[index], item  # both stay alive, wherever an interrupt comes
        _put(self, index, item)
        self._items[index] = item

    def clear(self) -> None:
        """Let go of all arrays but the example's."""
        for index in range(len(self._items)):
            self[index] = self._example


class _TableType(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"ArgumentTable({item})")


@register_model(_TableType)
class _TableModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _TableType) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@unbox(_TableType)
def _unbox(kind: _TableType, table: Any, compiler: Any) -> Any:
    address = compiler.pyapi.object_getattr_string(table, "address")
    pointer = compiler.pyapi.long_as_voidptr(address)
    compiler.pyapi.decref(address)
    return NativeValue(pointer)


def _row_pointer(context: Any, builder: Any, item: Any, table: Any, index: Any) -> Any:
    form = context.get_value_type(item)
    assert context.get_abi_sizeof(form) <= ROW_BYTES
    row = builder.gep(table, [builder.mul(index, index.type(ROW_BYTES))])
    return builder.bitcast(row, form.as_pointer())


@_intrinsic
def arguments_at(typing: Any, table: Any, index: Any) -> Any:
    """In a kernel: the tuple in a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = builder.load(_row_pointer(context, builder, table.item, *args))
        if context.enable_nrt:  # as it is with plain njit
            context.nrt.incref(builder, table.item, item)
        return item

    return table.item(table, types.intp), generate


@_intrinsic
def _store(typing: Any, table: Any, index: Any, item: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _row_pointer(context, builder, item, *args[:2])
        if context.enable_nrt:
            context.nrt.incref(builder, item, args[2])
            context.nrt.decref(builder, item, builder.load(row))
        builder.store(args[2], row)
        return context.get_dummy_value()

    return (types.none(table, types.intp, item), generate) if item == table.item else None


@prompt_kernel
def _put(table: Any, index: int, item: Any) -> None:
    _store(table, index, item)
