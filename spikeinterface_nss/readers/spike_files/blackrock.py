"""Blackrock's ``.nev``, of versions 2.1 to 3.0."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._kernels import Array
from .electrode import Electrode, bytes_of, fit_their_neighbours, restarts_of, warn_damaged, whole_records

NAME = "Blackrock"
#: Units are numbered from 1 to this. 0 is unsorted, and 255 is noise.
MAX_UNITS = 16
NOISE = 255
#: Packets with a higher id are no spikes.
LAST_ELECTRODE = 10_000
HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("version", "u1", 2),
        ("flags", "<u2"),  # bit 0: all waveforms have 16 bits
        ("header_bytes", "<u4"),
        ("packet_bytes", "<u4"),
        ("clock_hz", "<u4"),
        ("rate_hz", "<u4"),
        ("about", "V304"),
        ("num_extensions", "<u4"),
    ]
)
#: An extension of the header, as it is if its ``kind`` is NEUEVWAV.
EXTENSION = np.dtype(
    [
        ("kind", "S8"),
        ("electrode", "<u2"),
        ("wiring", "V2"),
        ("gain_nv", "<u2"),
        ("thresholds", "V6"),
        ("num_units", "u1"),
        ("sample_bytes", "u1"),
        ("num_samples", "<u2"),  # 0 before version 2.3
        ("rest", "V8"),
    ]
)
#: Some releases of the rig's software wrote this gain in place of the other.
WRONG_GAINS_NV = {21516: 152592.547}


def is_data(path: Path) -> bool:
    """Neuralynx's events have the same suffix."""
    if path.suffix.lower() != ".nev":
        return False
    with open(path, "rb") as file:
        return file.read(8) in (b"NEURALEV", b"BREVENTS")


def read(path: Path) -> list[Electrode]:
    data = bytes_of(path)
    header, extensions = _headers(data)
    fields = [("time", "<u8" if header["version"][0] >= 3 else "<u4"), ("id", "<u2"), ("unit", "u1"), ("spare", "u1")]
    head_bytes = np.dtype(fields).itemsize
    packet = np.dtype([*fields, ("samples", "u1", (int(header["packet_bytes"]) - head_bytes,))])
    packets = whole_records(path, data[header["header_bytes"] :], packet)
    described = {int(row["electrode"]): row for row in extensions[extensions["kind"] == b"NEUEVWAV"]}
    electrodes = []
    for epoch, number, rows in _by_electrode(path, packets, list(described), float(header["clock_hz"])):
        about = described.get(number, np.zeros(1, EXTENSION)[0])
        sample_bytes = 2 if header["flags"] & 1 else max(int(about["sample_bytes"]), 1)
        own = packets[rows]
        samples = np.ascontiguousarray(own["samples"]).view(f"<i{sample_bytes}")
        gain_nv = WRONG_GAINS_NV.get(int(about["gain_nv"]), float(about["gain_nv"]))
        electrode = Electrode(
            path,
            trial=path.stem + f"#{epoch + 1}" * bool(epoch),
            label=number,
            names=[f"elec{number}"],
            rate=float(header["rate_hz"]) or None,
            times_s=own["time"] / float(header["clock_hz"]),
            waveforms=samples[:, : int(about["num_samples"]) or None, None],
            gains_uv=np.array([gain_nv / 1e3]) if gain_nv else None,
            clusters=np.where(own["unit"] == NOISE, 0, own["unit"]).astype(np.int64),
            cluster_offsets=int(header["header_bytes"]) + head_bytes - 2 + packet.itemsize * rows[:, None],
        )
        electrodes.append(electrode)
    return electrodes


def _by_electrode(path: Path, packets: Array, known: list[int], clock_hz: float) -> Iterator[tuple[int, int, Array]]:
    """How often the clock has begun anew, an electrode, and its packets in that time."""
    ids = np.array(packets["id"])
    times_s = packets["time"] / clock_hz
    may_be_spike = (ids > 0) & (ids <= LAST_ELECTRODE)
    rows = np.flatnonzero(may_be_spike & (np.isin(ids, known) if known else True))
    rows = rows[fit_their_neighbours(times_s[rows])]
    num_zeroed = np.count_nonzero(~packets["samples"][(ids == 0) & (times_s == 0) & (packets["unit"] == 0)].any(axis=1))
    warn_damaged(path, int(may_be_spike.sum() + num_zeroed) - len(rows))
    for epoch, own in enumerate(np.split(rows, restarts_of(times_s[rows]))):
        own = own[np.argsort(ids[own], kind="stable")]
        numbers, starts = np.unique(ids[own], return_index=True)
        yield from ((epoch, number, part) for number, part in zip(numbers.tolist(), np.split(own, starts[1:])))


def _headers(data: Array) -> tuple[Array, Array]:
    header = data[: HEADER.itemsize].view(HEADER)[0] if len(data) >= HEADER.itemsize else None
    if header is None or len(data) < header["header_bytes"]:
        raise ValueError("it ends within its header")
    if not header["clock_hz"]:
        raise ValueError("its header gives no rate for its timestamps")
    return header, data[HEADER.itemsize :][: EXTENSION.itemsize * int(header["num_extensions"])].view(EXTENSION)


def set_units(data: Array, electrode: Electrode, numbers: Array) -> None:
    """In the bytes of a copy of its file."""
    data[electrode.cluster_offsets] = numbers[:, None]
    extensions = _headers(data)[1]
    is_own = (extensions["kind"] == b"NEUEVWAV") & (extensions["electrode"] == electrode.label)
    extensions["num_units"][is_own] = numbers.max(initial=0)
