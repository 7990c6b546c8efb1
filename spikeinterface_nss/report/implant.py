"""Writes the page of an implant: which neuron was which unit in each recording. It needs no network."""

import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from .._version import __version__
from ..frontend.layout import BUNDLE_CHANNELS
from ..frontend.whitening import RATE
from ..linking.implant import Implant, LinkedRecording, LinkedUnit
from ..storage.container import atomic_write
from ..storage.folder import OUTPUT_FOLDER
from . import trains
from .browser import assembled
from .packing import figure, packed

FILE_NAME = "neurons.html"
STYLES = "page.css", "implant.css"
SCRIPTS = "plot.js", "shapes.js", "neuron.js", "implant.js"
#: A template is kept on this many channels. That is more than are drawn, so that a stranger's has some of them.
KEPT_CHANNELS = 16


def write_implant_page(implant: Implant, folder: Path) -> Path:
    """Into ``folder``, whose name is its title."""
    contents = {
        "title": folder.resolve().name,
        "version": __version__,
        "warnings": implant.warnings,
        "sampleMs": 1e3 / RATE,
        "lagMs": trains.REACH_MS,
        "days": [_day_of(recording, folder) for recording in implant.recordings],
    }
    with atomic_write(folder / FILE_NAME) as file:
        file.write(assembled("implant.html", STYLES, SCRIPTS, contents).encode())
    return folder / FILE_NAME


def _day_of(recording: LinkedRecording, folder: Path) -> dict[str, Any]:
    is_probe = any(len(unit.channels) > BUNDLE_CHANNELS for unit in recording.units)
    return {
        "name": recording.name,
        "report": _report_address(recording.folder, folder),
        "shift": figure(recording.shift_um),
        "scale": "µV" if recording.has_gains else "sample units",
        "positions": np.nan_to_num(recording.channel_positions).round(1).tolist() if is_probe else None,
        "units": [_unit_of(unit, recording.duration_s) for unit in recording.units],
    }


def _unit_of(unit: LinkedUnit, duration_s: float) -> dict[str, Any]:
    return {
        "id": int(unit.unit_id),
        "neuron": int(unit.neuron_id),
        "probability": figure(unit.probability),
        "by": unit.by,
        "quality": str(unit.quality),
        "group": str(unit.group),
        "rate": figure(len(unit.times_s) / duration_s),
        "channels": unit.channels[:KEPT_CHANNELS].tolist(),
        "template": packed(unit.template[:KEPT_CHANNELS]),
        "auto": trains.correlogram(unit.times_s, unit.times_s).tolist(),
        "stranger": None if unit.stranger_id is None else int(unit.stranger_id),
    }


def _report_address(sorter_folder: Path, folder: Path) -> str | None:
    """Relative to ``folder``, so that the two can be moved together. A Phy folder has its report above it."""
    for place in sorter_folder.resolve(), sorter_folder.resolve().parent:
        report = place / "report.html"
        if report.is_file() and (place / OUTPUT_FOLDER).is_dir():
            if report.drive != folder.resolve().drive:
                return report.as_uri()
            return "./" + quote(os.fsencode(Path(os.path.relpath(report, folder.resolve())).as_posix()))
    return None
