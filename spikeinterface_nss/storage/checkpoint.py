"""``nss-checkpoint``: a sort in mid-run. Only the source that wrote one reads it, so it holds the code's own types."""

from collections.abc import Iterable
from typing import Any

from .container import PathLike, read_archive, write_archive
from .model import ModelState, content_of, state_of
from .serialiser import by_name, from_bytes, to_bytes

FORMAT = "nss-checkpoint"
VERSION = 2


def write_checkpoint(path: PathLike, state: ModelState, progress: Any) -> None:
    """``progress`` is any tree. It has thousands of small arrays, so it is stored as one."""
    write_archive(path, FORMAT, VERSION, {"model": content_of(state), "progress": to_bytes(progress, exact=True)})


def read_checkpoint(path: PathLike, classes: Iterable[type]) -> tuple[ModelState, Any]:
    """No class is built but ``classes``."""
    _, content = read_archive(path, FORMAT, VERSION)
    return state_of(content["model"]), from_bytes(content["progress"], by_name(classes))
