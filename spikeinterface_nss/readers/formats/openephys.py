"""Open Ephys's binary format, one stream at a time: Neo's reader fails as a whole on some mixtures of streams."""

import json
import re
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import probeinterface

from ..._kernels import Array
from ..streams import NO_ELECTRODE, Offer, Stream, files_below, only_one
from .interleaved import Interleaved, joined

STRUCTURE = "structure.oebin"
DATA = "continuous.dat"
MICROVOLTS = {"mV": 1e3, "V": 1e6}
OTHER_TYPES = (1, 2)  # from version 1.0, each channel has a type: 0 is an electrode, 1 auxiliary, and 2 an ADC


def is_data(path: Path) -> bool:
    parents = path.absolute().parents
    return path.name == DATA and len(parents) > 2 and (parents[2] / STRUCTURE).is_file()


def offer(path: Path) -> Offer:
    place = path.parent if path.name == STRUCTURE else path
    streams = defaultdict(list)
    for file in files_below(place, is_data) if place.is_dir() else [place]:
        node = _above(file, 4).name
        streams[f"{node}#" * node.startswith("Record") + _above(file, 0).name].append(file)
    return Offer({name: partial(_open, path, files) for name, files in streams.items()})


def _above(file: Path, levels: int) -> Path:
    """0 is the stream's folder, 2 the recording's, 3 the experiment's and 4 the record node's."""
    parents = file.absolute().parents
    return parents[min(levels, len(parents) - 1)]


def _open(path: Path, files: list[Path]) -> Stream:
    only_one(path, [_above(file, 3) for file in files])  # each experiment has its own clock and settings
    return joined([describe(file) for file in files])


def describe(path: Path) -> Interleaved:
    structure = _above(path, 2) / STRUCTURE
    folder = _above(path, 0).name
    try:
        listed = json.loads(structure.read_text("utf-8-sig", errors="replace"))["continuous"]
        about = {item["folder_name"].strip("/\\"): item for item in listed}[folder]
        rate = float(about["sample_rate"])
        channels = about["channels"]
        names = [str(channel["channel_name"]) for channel in channels]
        gains = [float(item.get("bit_volts", "nan")) * MICROVOLTS.get(item.get("units"), 1) for item in channels]
        others = {column: NO_ELECTRODE for column, item in enumerate(channels) if item.get("type") in OTHER_TYPES}
        if not 0 < len(names) == int(about["num_channels"]):
            raise ValueError(f"{len(names)} channels are listed, of {about['num_channels']}")
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"{structure} does not describe {folder} ({error!r}).") from None
    declared = gains if np.isfinite(gains).all() else None
    return Interleaved(path, rate, names, others, declared, _probe(path), numbers=partial(_numbers, path))


def _probe(path: Path) -> Any:
    number = _above(path, 3).name.removeprefix("experiment")
    stream = _above(path, 0).name
    settings = _above(path, 4) / ("settings.xml" if number == "1" else f"settings_{number}.xml")
    try:
        if "NI-DAQ" not in stream and settings.is_file() and probeinterface.has_neuropixels_probes(settings, stream):
            return probeinterface.read_openephys_neuropixels(settings, stream_name=stream)
    except Exception as error:  # it raises anything on settings that it does not know
        warnings.warn(f"The probe in {settings} could not be read ({error!r}). Give --probe.", stacklevel=2)
    return None


def _numbers(path: Path) -> Array:
    """Until version 0.6 they are called timestamps."""
    for file in (path.with_name("sample_numbers.npy"), path.with_name("timestamps.npy")):
        if file.is_file():
            numbers = growing_array(file)
            if numbers.dtype == "<i8":
                return numbers
    return np.zeros(1, np.int64)


def growing_array(path: Path) -> Array:
    """A ``.npy`` of numbers, whose header gives no length until the recording stops."""
    with open(path, "rb") as file:
        head = file.read(256)
    start = 10 + int.from_bytes(head[8:10], "little")
    found = re.search(rb"[iuf][248]", head[10:start])
    kind = np.dtype("<" + (found[0].decode() if found else "u1"))
    count = (path.stat().st_size - start) // kind.itemsize
    return np.memmap(path, kind, "r", start, count) if count > 0 else np.zeros(0, np.int64)
