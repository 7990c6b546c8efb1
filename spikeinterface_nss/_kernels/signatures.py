"""The types of a kernel's arguments as JSON data, by which it can be compiled before it is called.

A class or a record type is written as its name in the package, so that a new field does not outdate the data.
"""

import importlib
import sys
from functools import cache
from typing import Any

import numba
import numpy as np

types: Any = numba.types
_PACKAGE = __name__.partition(".")[0]


def find(name: str) -> Any:
    """What such a name as ``matching.bank.ENTRY`` stands for."""
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), attribute)


def named_objects() -> dict[str, Any]:
    """All that the package's imported modules hold."""
    modules = sorted((name, module) for name, module in sys.modules.items() if name.startswith(f"{_PACKAGE}."))
    return {
        f"{name.partition('.')[2]}.{attribute}": value
        for name, module in modules
        for attribute, value in vars(module).items()
    }


def describe(kind: Any) -> Any:
    """Raises KeyError for a type that has no name."""
    if isinstance(kind, types.Array):
        return " ".join([describe(kind.dtype), str(kind.ndim), kind.layout, "rw" if kind.mutable else "r"])
    if isinstance(kind, types.Record):
        return _record_name(kind)
    if isinstance(kind, types.BaseNamedTuple):
        owner = kind.instance_class
        return {f"{owner.__module__.partition('.')[2]}.{owner.__name__}": [describe(item) for item in kind.types]}
    if isinstance(kind, types.BaseTuple):
        return [describe(item) for item in kind.types]
    if kind == types.boolean:  # whose own name Numba 0.60 lacks
        return "boolean"
    if getattr(types, str(kind), None) != kind:
        raise KeyError(kind)
    return str(kind)


def type_of(data: Any) -> Any:
    """The inverse of ``describe``."""
    if isinstance(data, dict):
        ((name, items),) = data.items()
        return types.BaseTuple.from_types([type_of(item) for item in items], find(name))
    if isinstance(data, list):
        return types.BaseTuple.from_types([type_of(item) for item in data])
    if " " in data:
        item, ndim, layout, access = data.split()
        return types.Array(type_of(item), int(ndim), layout, readonly=access == "r")
    return numba.from_dtype(find(data)) if "." in data else getattr(types, data)


@cache
def _record_name(kind: Any) -> str:
    """The shortest that it has."""
    dtypes = {name: value for name, value in named_objects().items() if isinstance(value, np.dtype) and value.names}
    names = [name for name, dtype in dtypes.items() if dtype == kind.dtype and numba.from_dtype(dtype) == kind]
    if not names:
        raise KeyError(kind)
    return min(sorted(names), key=len)
