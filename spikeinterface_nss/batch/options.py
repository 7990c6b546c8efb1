"""What a batch does with each recording, and stamps that tell whether that is done, without reading a sample."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..parameters import FREE_SETTINGS
from ..readers.streams import files_below
from ..storage.ttl import as_line


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of ``nss sort``, as plain values. Paths are absolute."""

    format: str | None
    stream: str | None
    rate: float | None
    channels: int | None
    dtype: str
    probe: str | None
    group_size: int | None
    blank_ttl: list[str]
    stimuli: str | None
    params: dict[str, Any]
    report: bool
    phy: bool
    analyzer: bool
    nwb: bool
    nwb_metadata: str | None

    @property
    def files(self) -> dict[str, Path]:
        """Those that it names, by their flags."""
        named = {
            "--probe": self.probe,
            "--model": self.params.get("model"),
            "--stimuli": None if self.stimuli is None or as_line(self.stimuli) else self.stimuli,
            "--nwb-metadata": self.nwb_metadata,
        }
        return {flag: Path(path) for flag, path in named.items() if path}


def absolute(path: Path | str) -> Path:
    """The same from any folder. A link to a file keeps its own name, since its description may lie beside the link."""
    path = Path(path)
    return Path(os.path.realpath(path)) if os.path.isdir(path) else Path(os.path.realpath(path.parent)) / path.name


def stamp_of_options(options: Options) -> str:
    """It also changes with the size or date of a file that they name."""
    params = {name: value for name, value in options.params.items() if name not in FREE_SETTINGS}
    files = {file for path in options.files.values() for file in _files_of(path)}
    return _stamp(asdict(options) | {"params": params}, files)


def stamp_of_inputs(inputs: list[str], root: Path) -> str:
    """It changes with the size or date of a file that is read. The first of the ``inputs`` is the one that was named.

    ``root`` is the batch's folder, which may lie within a recording's.
    """
    files = {file for path in inputs for file in _files_of(Path(path))}
    files.update(_namesakes_of(Path(inputs[0])))
    return _stamp(None, {file for file in files if not file.is_relative_to(root)})


def _stamp(content: Any, files: set[Path]) -> str:
    dates = []
    for file in sorted(files):
        with suppress(FileNotFoundError):
            status = file.stat()
            dates.append((str(file), status.st_size, status.st_mtime_ns))
    return hashlib.sha256(json.dumps([content, dates], sort_keys=True).encode()).hexdigest()[:16]


def _files_of(path: Path) -> list[Path]:
    return files_below(path, Path.is_file) if path.is_dir() else [path]


def _namesakes_of(path: Path) -> list[Path]:
    """A file's description lies beside it under another suffix, as a .meta, .xml or .set does."""
    with suppress(OSError):
        if path.is_file():
            return [path.with_name(name) for name in os.listdir(path.parent) if name.startswith(f"{path.stem}.")]
    return []
