"""The files by which SpikeInterface knows a sorter folder."""

import json
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any

from .._version import __version__
from ..parameters import Settings
from .container import atomic_write

RECORDING_FILE = "spikeinterface_recording.json"
PARAMS_FILE = "spikeinterface_params.json"
LOG_FILE = "spikeinterface_log.json"
OUTPUT_FOLDER = "sorter_output"


def write_params(folder: Path, settings: Settings) -> dict[str, Any]:
    write_json(folder / PARAMS_FILE, {"sorter_name": "nss", "sorter_params": asdict(settings)})
    return asdict(settings)


def write_log(folder: Path) -> None:
    """That of a run without an error."""
    log = {"sorter_name": "nss", "sorter_version": __version__, "datetime": datetime.now().isoformat()}
    write_json(folder / LOG_FILE, log | {"runtime_trace": [], "error": False, "run_time": None})


def is_logged_as_done(folder: Path) -> bool:
    try:
        return not json.loads((folder / LOG_FILE).read_bytes())["error"]
    except (OSError, ValueError):
        return False


def write_json(path: Path, content: Any) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=4).encode())
