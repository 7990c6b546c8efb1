"""The files that a recording reads."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spikeinterface.core import BaseRecording

from .streams import files_below

if TYPE_CHECKING:
    from ..storage.result import Origin


def paths_of(recording: BaseRecording) -> list[Path]:
    """The files and folders that its description names."""
    return list(_paths_in(recording.to_dict(recursive=True), ""))


def _paths_in(description: Any, key: str) -> Iterator[Path]:
    if isinstance(description, dict):
        for name, value in description.items():
            yield from _paths_in(value, str(name))
    elif isinstance(description, list | tuple):
        for value in description:
            yield from _paths_in(value, key)
    elif "path" in key and isinstance(description, str | Path):
        yield Path(description)


def origin_of(recording: BaseRecording) -> "Origin | None":
    """Its first file, or the largest one in its first folder. None if it is only in memory."""
    from ..storage.result import Origin

    for path in filter(Path.exists, paths_of(recording)):
        files = files_below(path, Path.is_file) if path.is_dir() else [path]
        if files:
            file = max(files, key=lambda file: file.stat().st_size)
            return Origin(str(file.absolute()), file.stat().st_mtime)
    return None
