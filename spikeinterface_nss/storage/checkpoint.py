"""``nss-checkpoint``: a sort in mid-run. Only the release that wrote one reads it, so it holds the code's own types."""

import dataclasses
import json
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from .container import PathLike, read_archive, write_archive
from .model import State, content_of, state_of

FORMAT, VERSION = "nss-checkpoint", 1
_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "deque": deque}
_EXACT = (np.float64, np.int64, np.bool_, np.str_)  # which Python's own types hold without a change of arithmetic


def write_checkpoint(path: PathLike, state: State, progress: Any) -> None:
    """``progress`` is a tree of plain values, arrays, containers, named tuples and dataclasses."""
    parts: list[bytes] = []

    def pack(value: Any) -> Any:
        if isinstance(value, _EXACT):
            return value.item()
        if isinstance(value, np.ndarray | np.generic):
            parts.append(value.tobytes())
            return ["array", pack(value.dtype), value.shape]
        if isinstance(value, np.dtype):
            return ["dtype", np.lib.format.dtype_to_descr(value), value.isalignedstruct]
        if dataclasses.is_dataclass(value):
            return [type(value).__name__, *(pack(getattr(value, item.name)) for item in dataclasses.fields(value))]
        if isinstance(value, dict):
            return ["dict", *map(pack, value.items())]
        if isinstance(value, list) and value and all(isinstance(item, int | float) for item in value):
            return ["numbers", value]
        return [type(value).__name__, *map(pack, value)] if isinstance(value, list | tuple | set | deque) else value

    tree = json.dumps(pack(progress)).encode()
    data = {name: np.frombuffer(part, np.uint8) for name, part in (("tree", tree), ("arrays", b"".join(parts)))}
    write_archive(path, FORMAT, VERSION, {"model": content_of(state)} | data)


def read_checkpoint(path: PathLike, classes: Iterable[type]) -> tuple[State, Any]:
    """No class is built but ``classes``."""
    content, known, used = read_archive(path, FORMAT, VERSION)[1], {kind.__name__: kind for kind in classes}, 0

    def unpack(item: Any) -> Any:
        nonlocal used
        if not isinstance(item, list):
            return item
        kind, *rest = item
        if kind == "dtype":
            descr = rest[0] if isinstance(rest[0], str) else [tuple(field) for field in rest[0]]
            return np.dtype([field for field in descr if field[0]], align=True) if rest[1] else np.dtype(descr)
        if kind == "array":
            array = np.frombuffer(content["arrays"], unpack(rest[0]), int(np.prod(rest[1])), used)
            used += array.nbytes
            return array.reshape(rest[1]).copy()[()]
        if kind == "numbers":
            return rest[0]
        values = [unpack(part) for part in rest]
        return (
            dict(values)
            if kind == "dict"
            else _CONTAINERS[kind](values)
            if kind in _CONTAINERS
            else known[kind](*values)
        )

    return state_of(content["model"]), unpack(json.loads(content["tree"].tobytes()))
