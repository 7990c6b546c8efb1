"""Looks for clipping, in a recording or now and then in a stream. It changes no result."""

from concurrent.futures import Future

import numpy as np

from .._kernels import Array
from .._kernels.threads import background
from ..frontend.clipping import clipped_channels
from ..frontend.excerpts import Reader, spread

#: Stretches of a recording that are looked at.
NUM_STRETCHES = 16
#: The length of each.
STRETCH_S = 0.5
#: A stream is looked at this often.
EVERY_S = 20.0
#: Each check takes this long a stretch.
STREAM_STRETCH_S = 2.0
#: It takes no more values than this, which bounds its memory on a large probe.
MAX_VALUES = 1 << 22


def clipped_in_recording(read: Reader, num_samples: list[int], sampling_frequency: float) -> list[int]:
    places = spread(num_samples, NUM_STRETCHES, round(STRETCH_S * sampling_frequency))
    return clipped_channels([read(*place) for place in places])


class ClippingMonitor:
    """Works in the background, so what it finds is told a little later."""

    def __init__(self, sampling_frequency: float, num_channels: int) -> None:
        self.period = round(EVERY_S * sampling_frequency)
        self.length = min(round(STREAM_STRETCH_S * sampling_frequency), MAX_VALUES // num_channels)
        self.wait = self.length  # samples until the next check; a stream's start is busy enough
        self.chunks: list[Array] = []
        self.job: Future[list[int]] | None = None
        self.told: set[int] = set()

    def take(self, chunk: Array) -> list[int]:
        """Returns the channels that have newly been found to clip."""
        self.wait -= len(chunk)
        if self.wait < 0:
            self.chunks.append(chunk[-self.length :].copy())
        if self.wait < -self.length:
            chunks = self.chunks
            self.chunks = []
            self.wait = self.period
            self.job = self.job or background("nss-clipping").submit(lambda: clipped_channels([np.concatenate(chunks)]))
        if self.job is None or not self.job.done():
            return []
        found = sorted(set(self.job.result()) - self.told)
        self.job = None
        self.told.update(found)
        return found
