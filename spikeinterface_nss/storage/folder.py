"""The files by which SpikeInterface knows a sorter folder."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from .. import _windows
from .._version import __version__
from ..parameters import Settings
from .container import atomic_write

RECORDING_FILE = "spikeinterface_recording.json"
PARAMS_FILE = "spikeinterface_params.json"
LOG_FILE = "spikeinterface_log.json"
OUTPUT_FOLDER = "sorter_output"


def write_params(folder: Path, settings: Settings, stimuli: Any = None) -> dict[str, Any]:
    params = asdict(settings) | ({} if stimuli is None else {"stimuli": stimuli})
    write_json(folder / PARAMS_FILE, {"sorter_name": "nss", "sorter_params": params})
    return params


def write_log(folder: Path) -> None:
    """That of a run without an error."""
    log = {"sorter_name": "nss", "sorter_version": __version__, "datetime": datetime.now().isoformat()}
    write_json(folder / LOG_FILE, log | {"runtime_trace": [], "error": False, "run_time": None})


def is_logged_as_done(folder: Path) -> bool:
    try:
        return not json.loads((folder / LOG_FILE).read_bytes())["error"]
    except (OSError, ValueError):
        return False


@contextmanager
def named_when_whole(path: Path) -> Iterator[Path]:
    """A place for a file or folder, which gets its name only once it is complete."""
    partial = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield partial
        _windows.replace(partial, path)
    finally:
        remove(partial)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_json(path: Path, content: Any) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=4).encode())
