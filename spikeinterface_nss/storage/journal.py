"""``nss-spikes``: the file to which a live run appends its spikes, and the checksums that its result keeps of it."""

import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from .container import FileError

FILE_NAME = "spikes.bin"
#: Little-endian records follow it.
HEADER = b"nss-spikes v0001"
#: ``amplitude`` is in noise levels; ``network_spikes`` counts what the network fired to name the spike.
SPIKE = np.dtype([("sample_index", "i8"), ("unit_id", "i8"), ("amplitude", "f4"), ("network_spikes", "i4")])
RECORD = np.dtype([("segment_index", "i8"), *SPIKE.descr]).newbyteorder("<")
#: Each checksum covers this many records.
PAGE_RECORDS = 256
PAGE_BYTES = PAGE_RECORDS * RECORD.itemsize
#: A record that no checksum covers is damaged if one of its fields is negative, or reaches this.
LIMITS = {"segment_index": 1 << 20, "sample_index": 1 << 53, "unit_id": 1 << 40}


class Seal(NamedTuple):
    """What the journal held when the result was saved. After a kill it may hold more."""

    num_records: int
    checksums: Array  # the CRC-32 of each page; the last page may be short


NO_SEAL = Seal(0, np.zeros(0, np.uint32))


class Sealer:
    """One thread adds what it has written. Any other may ask for the seal."""

    def __init__(self) -> None:
        self._full_pages: list[int] = []
        self._end = 0, 0  # the bytes so far, and the checksum of those on the open page

    def add(self, data: bytes) -> None:
        size, checksum = self._end
        while data:
            room = PAGE_BYTES - size % PAGE_BYTES
            checksum = zlib.crc32(data[:room], checksum)
            size += min(room, len(data))
            data = data[room:]
            if size % PAGE_BYTES == 0:
                self._full_pages.append(checksum)
                checksum = 0
        self._end = size, checksum

    def seal(self) -> Seal:
        size, checksum = self._end
        checksums = [*self._full_pages[: size // PAGE_BYTES], checksum]
        return Seal(size // RECORD.itemsize, np.array(checksums, np.uint32))


def read_records(path: Path, last: int | None = None) -> Array:
    """All whole records, or so many ``last`` ones."""
    with open(path, "rb") as file:
        header = file.read(len(HEADER))
        if header != HEADER:
            raise FileError(f"Cannot load {path}: it starts with {header!r}, and not {HEADER!r}.")
        count = (path.stat().st_size - len(header)) // RECORD.itemsize
        skipped = 0 if last is None else max(count - last, 0)
        return np.fromfile(file, RECORD, count - skipped, offset=skipped * RECORD.itemsize)


def find_damage(records: Array, seal: Seal) -> Array:
    """Whether each record is damaged. Those that the seal counts and the file lacks follow, as damaged ones."""
    is_damaged = np.ones(max(len(records), seal.num_records), bool)
    is_damaged[: len(records)] = _look_damaged(records)
    for start, checksum in zip(range(0, seal.num_records, PAGE_RECORDS), seal.checksums.tolist()):
        stop = min(start + PAGE_RECORDS, seal.num_records)
        if stop <= len(records):
            is_damaged[start:stop] = zlib.crc32(records[start:stop].tobytes()) != checksum
    return is_damaged


def _look_damaged(records: Array) -> Array:
    """Damage seldom ends where a record does, so the neighbours of a bad one count too."""
    is_bad = (records["amplitude"] == 0) & (records["sample_index"] == 0)
    for name, limit in LIMITS.items():
        is_bad |= (records[name] < 0) | (records[name] >= limit)
    padded = np.pad(is_bad, 1)
    return padded[:-2] | is_bad | padded[2:]
