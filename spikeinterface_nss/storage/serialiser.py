"""The one way by which objects become bytes: for files, for checkpoints, and between processes.

A tree of dataclasses, named tuples, containers, arrays and plain values becomes JSON data and a dict of arrays.
Nothing is a pickle: decoding builds only the classes that the caller names.
"""

import dataclasses
import io
import json
import struct
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import IO, Any

import numpy as np

from .._kernels import Array

_LENGTH = struct.Struct("<Q")
_CONTAINERS: dict[str, Any] = {"$tuple": tuple, "$set": set, "$deque": deque, "$dict": dict}
#: Python's own types hold these without a change of arithmetic.
_PLAIN_SCALARS = (np.float64, np.int64, np.bool_, np.str_)

#: A head of plain values, and a body, which is any tree.
Message = tuple[dict[str, Any], Any]
#: Makes room for an array of this shape and type.
Allocator = Callable[[Sequence[int], Any], Array]


def encode(value: Any, arrays: dict[str, Array], name: str = "", exact: bool = False) -> Any:
    """``value`` as JSON data. Its arrays move to ``arrays``, each named by its place in the tree.

    Tuples become lists, and NumPy's scalars Python's, which suits a file that other programs read. With ``exact``,
    they come back as they were; and so do sets, deques, dtypes, and dicts with other keys than text.
    """

    def child(key: Any, item: Any) -> Any:
        return encode(item, arrays, f"{name}/{key}" if name else str(key), exact)

    def children(items: Iterable[Any]) -> list[Any]:
        return [child(index, item) for index, item in enumerate(items)]

    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, np.generic):
        if exact and not isinstance(value, _PLAIN_SCALARS):
            arrays[name] = np.array(value)
            return {"$scalar": name}
        return value.item()
    if isinstance(value, np.dtype):
        return {"$dtype": _describe(value)}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        keys = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {"$class": type(value).__name__} | {key: child(key, getattr(value, key)) for key in keys}
    if isinstance(value, dict):
        if exact:
            return {"$dict": children(map(list, value.items()))}
        return {key: child(key, item) for key, item in value.items()}
    if exact and isinstance(value, tuple | set | deque):
        return {f"${type(value).__name__}": children(value)}
    if isinstance(value, list) and all(type(item) in (int, float) for item in value):
        return list(value)
    if isinstance(value, list | tuple):
        return children(value)
    return value


def decode(data: Any, arrays: dict[str, Array], classes: dict[str, Any]) -> Any:
    """The inverse of ``encode``. It builds no class but those in ``classes``; any other stays a dict."""
    if isinstance(data, list):
        return [decode(item, arrays, classes) for item in data]
    if not isinstance(data, dict):
        return data
    tag = next(iter(data), None)
    if "$array" in data:
        return arrays[data["$array"]]
    if tag == "$scalar":
        return arrays[data[tag]][()]
    if tag == "$dtype":
        return _dtype_of(data[tag])
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](decode(data[tag], arrays, classes))
    items = {key: decode(item, arrays, classes) for key, item in data.items() if key != "$class"}
    return classes[data["$class"]](**items) if data.get("$class") in classes else items


def by_name(classes: Iterable[type]) -> dict[str, Any]:
    return {kind.__name__: kind for kind in classes}


def write_message(stream: IO[bytes], head: dict[str, Any], body: Any = None, exact: bool = False) -> None:
    """The length of some JSON, that JSON, and then the arrays' raw bytes."""
    arrays: dict[str, Array] = {}
    tree = encode(body, arrays, exact=exact)
    layouts = [(name, _describe(array.dtype), array.shape) for name, array in arrays.items()]
    text = json.dumps([head, tree, layouts]).encode()
    stream.write(_LENGTH.pack(len(text)) + text)
    for array in arrays.values():
        stream.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    stream.flush()


def read_message(stream: Any, classes: dict[str, Any] | None = None, allocate: Allocator = np.empty) -> Message:
    """Raises EOFError if the stream ends first."""
    (length,) = _LENGTH.unpack(_filled(stream, bytearray(_LENGTH.size)))
    head, tree, layouts = json.loads(_filled(stream, bytearray(length)))
    arrays = {}
    for name, description, shape in layouts:
        arrays[name] = allocate(shape, _dtype_of(description))
        _filled(stream, arrays[name].reshape(-1).view(np.uint8))
    return head, decode(tree, arrays, classes or {})


def to_bytes(value: Any, exact: bool = False) -> Array:
    """As an array of uint8."""
    stream = io.BytesIO()
    write_message(stream, {}, value, exact)
    return np.frombuffer(stream.getbuffer(), np.uint8)


def from_bytes(data: Array, classes: dict[str, Any] | None = None, allocate: Allocator = np.empty) -> Any:
    return read_message(io.BytesIO(data.data), classes, allocate)[1]


def _filled(stream: Any, room: Any) -> Any:
    if stream.readinto(room) != len(room):
        raise EOFError
    return room


def _describe(dtype: np.dtype) -> str:
    if not dtype.names:
        return dtype.str
    fields = [(name, dtype[name].base.str, dtype[name].shape) for name in dtype.names]
    return json.dumps([fields, dtype.isalignedstruct])


@lru_cache(maxsize=64)
def _dtype_of(description: str) -> np.dtype:
    if description.startswith("["):
        fields, is_aligned = json.loads(description)
        dtype = np.dtype([(name, kind, tuple(shape)) for name, kind, shape in fields], align=is_aligned)
    else:
        dtype = np.dtype(description)
    if dtype.hasobject:
        raise ValueError("an array of objects is not allowed")
    return dtype
