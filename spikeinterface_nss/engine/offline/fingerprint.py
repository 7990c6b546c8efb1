"""A checksum of all the signal that a sort has read, so that it never goes on with a recording that has changed."""

import threading
from typing import NamedTuple

import numpy as np
from zlib_ng import zlib_ng

from ..._kernels import Array
from ...frontend.excerpts import Reader

#: When the signal is read only for its checksum, this many values are read at a time.
READ_VALUES = 1 << 23


class Fingerprint(NamedTuple):
    """Of the first samples of a recording, with its segments end to end."""

    num_samples: int = 0
    checksum: int = 0


class FingerprintReader:
    """Reads as ``read`` does. Whatever follows on from the samples so far is added to the fingerprint."""

    def __init__(self, read: Reader, num_samples: list[int]) -> None:
        self.fingerprint = Fingerprint()
        self._read = read
        self._ends = np.cumsum(num_samples, dtype=np.int64).tolist()
        self._starts = [0, *self._ends[:-1]]
        self._lock = threading.Lock()

    def __call__(self, segment: int, start: int, stop: int) -> Array:
        samples = self._read(segment, start, stop)
        with self._lock:
            done, checksum = self.fingerprint
            known = done - self._starts[segment] - start
            if 0 <= known < len(samples):
                new = np.ascontiguousarray(samples[known:])
                self.fingerprint = Fingerprint(done + len(new), zlib_ng.crc32(new.data, checksum))
        return samples

    def read_until(self, num_samples: int, num_channels: int) -> None:
        step = max(READ_VALUES // num_channels, 1)
        for segment, (start, end) in enumerate(zip(self._starts, self._ends)):
            stop = min(end, num_samples)
            for first in range(max(self.fingerprint.num_samples, start), stop, step):
                self(segment, first - start, min(first + step, stop) - start)
