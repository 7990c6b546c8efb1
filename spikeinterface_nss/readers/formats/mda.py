"""MountainSort's ``.mda``, with its ``params.json`` and ``geom.csv``."""

import json
from functools import partial
from pathlib import Path

from spikeinterface.core import read_binary
from spikeinterface.extractors.mdaextractors import readmda_header

from ..probe_files import read_positions
from ..streams import Offer, Stream
from ..tables import decoded


def offer(path: Path) -> Offer:
    path = path if path.is_file() else path / "raw.mda"
    lacking = [name for name in ("params.json", "geom.csv") if not path.with_name(name).is_file()]
    if lacking:
        raise ValueError(
            f"its rate and positions are in params.json and geom.csv, and {path.parent} lacks {' and '.join(lacking)}."
        )
    return Offer({"": partial(_open, path)})


def _open(path: Path) -> Stream:
    """SpikeInterface's own reader takes a ``geom.csv`` only with commas, and with no header."""
    header = readmda_header(str(path))
    if header is None:
        raise ValueError("its header is damaged.")
    count = int(header.dims[0])
    positions = read_positions(path.with_name("geom.csv"))
    if len(positions) != count:
        raise ValueError(f"it has {count} channels, and {path.with_name('geom.csv')} has {len(positions)} positions.")
    recording = read_binary(path.absolute(), _rate(path), header.dt, count, file_offset=header.header_size)
    recording.set_dummy_probe_from_locations(positions)
    return Stream(recording, [path])


def _rate(path: Path) -> float:
    params = path.with_name("params.json")
    try:
        return float(json.loads(decoded(params.read_bytes()))["samplerate"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f'{params} must be JSON such as {{"samplerate": 30000}}.') from None
