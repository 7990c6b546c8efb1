"""Neuralynx's ``.ntt``, ``.nst`` and ``.nse``."""

import re
from pathlib import Path

import numpy as np

from ..._kernels import Array
from ..formats.neuralynx import CONTINUED, HEADER_BYTES, fields_of
from .electrode import Electrode, bytes_of, whole_records

NAME = "Neuralynx"
#: SpikeSort 3D has this many cells, beside cell 0.
MAX_UNITS = 31
WIRES = {".nse": 1, ".nst": 2, ".ntt": 4}
SAMPLES = 32


def is_data(path: Path) -> bool:
    return path.suffix.lower() in WIRES


def read(path: Path) -> list[Electrode]:
    data = bytes_of(path)
    text = data[:HEADER_BYTES].tobytes().decode("latin-1")
    if not text.startswith("####") or len(text) < HEADER_BYTES:
        raise ValueError("it does not start with a whole Neuralynx header")
    fields = fields_of(text)
    wires = WIRES[path.suffix.lower()]
    head = [("us", "<u8"), ("entity", "<u4"), ("cell", "<u4"), ("features", "<i4", 8)]
    record = np.dtype([*head, ("samples", "<i2", (SAMPLES, wires))])
    records = whole_records(path, data[HEADER_BYTES:], record)
    name = path.stem if fields.get("AcqEntName") == path.stem else CONTINUED.sub("", path.stem)
    gains_uv = 1e6 * np.array(re.findall(r"[\d.]+(?:[eE][+-]?\d+)?", fields.get("ADBitVolts", "")), np.float64)
    electrode = Electrode(
        path,
        trial="",
        label=name,
        names=[f"{name}.{wire}" for wire in range(wires)],
        rate=float(fields.get("SamplingFrequency") or 0) or None,
        times_s=records["us"] / 1e6,
        waveforms=records["samples"],
        gains_uv=np.resize(gains_uv, wires) if len(gains_uv) in (1, wires) and gains_uv.all() else None,
        clusters=records["cell"].astype(np.int64),
        cluster_offsets=HEADER_BYTES + 12 + record.itemsize * np.arange(len(records), dtype=np.int64)[:, None],
    )
    return [electrode]


def set_units(data: Array, electrode: Electrode, numbers: Array) -> None:
    """In the bytes of a copy of its file."""
    assert electrode.cluster_offsets is not None
    data[electrode.cluster_offsets + np.arange(4)] = numbers.astype("<u4")[:, None].view(np.uint8)
