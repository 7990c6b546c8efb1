"""``source.json`` says what a sort was begun with, so that it is never resumed with anything else."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..._version import __version__, package_checksum
from ...frontend.excerpts import Reader, spread
from ...parameters import FREE_SETTINGS
from ...storage.container import find_file
from ...storage.model import FILE_NAME as MODEL_FILE
from ..model import Model
from .fingerprint import Fingerprint, FingerprintReader

SOURCE_FILE = "source.json"
SOURCE_VERSION = 1
#: A recording is known again by this many excerpts, and its end.
NUM_EXCERPTS = 64
EXCERPT_SAMPLES = 256


def source_of(model: Model, read: Reader, num_samples: list[int], cleaning: Mapping[str, Any]) -> dict[str, Any]:
    """What tells one sort from another, for a ``model`` that has yet to begin.

    ``cleaning`` describes what is done to the signal first.
    """
    samples = hashlib.sha256()
    end = len(num_samples) - 1, max(num_samples[-1] - EXCERPT_SAMPLES, 0), num_samples[-1]
    for place in [*spread(num_samples, NUM_EXCERPTS, EXCERPT_SAMPLES), end]:
        samples.update(np.ascontiguousarray(read(*place)).tobytes())
    layout = hashlib.sha256()
    for group in model.groups:
        layout.update(repr((group.label, group.channels.tolist(), group.locations.tolist(), group.joined)).encode())
    settings = {name: value for name, value in asdict(model.settings).items() if name not in FREE_SETTINGS}
    if settings["model"]:
        settings["model"] = hashlib.sha256(find_file(settings["model"], MODEL_FILE).read_bytes()).hexdigest()[:16]
    return {
        "version": SOURCE_VERSION,
        "release": __version__,
        "code": package_checksum(),
        "recording": [model.sampling_frequency, model.num_channels, num_samples, samples.hexdigest()],
        "layout": layout.hexdigest(),
        "settings": settings | dict(cleaning),
    }


def check_source(folder: Path, source: dict[str, Any]) -> None:
    """Raise, if the sort in ``folder`` is another one."""
    old = _read_source(folder)
    differences = []
    if old.get("recording") != source["recording"]:
        differences.append("another recording")
    if old.get("layout") != source["layout"]:
        differences.append("other groups or positions of the channels")
    for name, value in source["settings"].items():
        if old["settings"].get(name) != value:
            differences.append(f"{name}={old['settings'].get(name)!r}")
    if differences:
        raise ValueError(
            f"The sort in {folder.parent} was begun with {differences[0]}. Resume it as it was begun, or start anew."
        )


def check_signal(folder: Path, reader: FingerprintReader, num_channels: int) -> None:
    """Raise, if any sample has changed that the sort in ``folder`` has read. They are all read again."""
    old = Fingerprint(*_read_source(folder).get("signal", ()))
    reader.read_until(old.num_samples, num_channels)
    if reader.fingerprint != old:
        raise ValueError(
            f"The sort in {folder.parent} was begun with another recording: its samples have changed. Start anew."
        )


def check_code(folder: Path, source: dict[str, Any]) -> None:
    """Raise, if other code began the sort in ``folder``. Its checkpoint would not lead to the same spikes."""
    old = _read_source(folder)
    if old.get("code") == source["code"]:
        return
    release = f"release {old.get('release')}"
    if old.get("release") == source["release"]:
        release = f"another build of {release}"
    raise ValueError(
        f"The sort in {folder.parent} was begun with {release}, and this is {source['release']}. "
        "Finish it with the one that began it, or start anew."
    )


def _read_source(folder: Path) -> dict[str, Any]:
    try:
        old = json.loads((folder / SOURCE_FILE).read_bytes())
        return old | {"settings": dict(old["settings"])}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder / SOURCE_FILE} is damaged ({error}), so that sort cannot be resumed.") from None
