"""The signal as the sorter gets it: without the artefact of stimuli, and not a number where it is left out."""

import numpy as np

from .._kernels import Array
from ..frontend.excerpts import Reader
from .artefact import Artefact, key_of

NO_SPANS = np.zeros((0, 3), np.int64)


class CleanReader:
    def __init__(self, read: Reader, artefact: Artefact | None, blanks: Array) -> None:
        """``blanks`` are rows of a segment, a start and a stop. They may overlap."""
        self.read = read
        self.artefact = artefact
        blanks = np.concatenate([blanks, artefact.gaps if artefact else NO_SPANS])
        keys = key_of(blanks[:, :1], blanks[:, 1:])
        keys = keys[np.argsort(keys[:, 0], kind="stable")]
        self.starts = keys[:, 0]
        self.stops = np.maximum.accumulate(keys[:, 1])

    def __call__(self, segment: int, start: int, stop: int) -> Array:
        samples = np.array(self.read(segment, start, stop), np.float32)
        self.clean(samples, segment, start)
        return samples

    def clean(self, samples: Array, segment: int, start: int) -> None:
        """In place."""
        if self.artefact:
            self.artefact.subtract(samples, segment, start)
        key = int(key_of(segment, start))
        for row in range(self.stops.searchsorted(key, "right"), self.starts.searchsorted(key + len(samples))):
            samples[max(self.starts[row] - key, 0) : self.stops[row] - key] = np.nan


class GroupCleaner:
    """Reads all channels, where each group of them has its own artefact."""

    def __init__(self, read: Reader, artefacts: list[tuple[Array, Artefact | None]], blanks: Array) -> None:
        self.read = CleanReader(read, None, blanks)
        self.groups = [(channels, CleanReader(read, artefact, NO_SPANS)) for channels, artefact in artefacts]

    def __call__(self, segment: int, start: int, stop: int) -> Array:
        samples = self.read(segment, start, stop)
        for channels, cleaner in self.groups:
            own = samples[:, channels]
            cleaner.clean(own, segment, start)
            samples[:, channels] = own
        return samples
