"""What the viewer knows of a run: its folder, which it only reads, and what the sorter tells it each second."""

import time
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from ..._kernels import Array
from ...engine.model import Model
from ...storage import model as model_file
from ...storage.folder import OUTPUT_FOLDER
from ...storage.result import Result
from ..contents import contents
from ..packing import as_json, packed
from ..run import SortedRun

#: The page is made from this many of the last spikes.
MAX_SPIKES = 1_000_000
#: Its raster has this many, at most.
RASTER_SPIKES = 20_000
#: The raster spans this long.
RASTER_S = 10.0
#: This many values of signal are kept, at most.
KEPT_VALUES = 1 << 24
#: They are in this many pieces, at most.
KEPT_PIECES = 20
#: The contents are made anew after this long.
FRESH_S = 3.0
#: But only while that takes under this share of the time.
BUSY_SHARE = 0.2


class Watch:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.lock = Lock()
        self.figures: dict[str, Any] = {}
        self.pieces: list[tuple[int, int, Array]] = []  # segment, first sample, and samples
        self.model: Model | None = None
        self.text = as_json(None)
        self.saved = 0
        self.stale_at = 0.0
        self.moved_at = time.monotonic()

    def hear(self, signal: Array, segment: int, first: int, figures: dict[str, Any]) -> None:
        if figures["seconds"] != self.figures.get("seconds"):
            count = int(np.clip(KEPT_VALUES // max(signal.size, 1), 1, KEPT_PIECES))
            self.pieces = [*self.pieces, (segment, first, signal)][-count:]
            self.moved_at = time.monotonic()
        self.figures = figures

    def pulse(self) -> dict[str, Any] | None:
        """What changes from second to second."""
        if not self.figures:
            return None
        run = self._run(RASTER_SPIKES, None)
        start = max(run.since_s, run.seconds - RASTER_S)
        times = run.times_of(run.result.spikes)
        units, owners = np.unique(run.result.spikes["unit_id"][times >= start], return_inverse=True)
        raster = {"times": packed(times[times >= start], 16), "owners": packed(owners, 16), "units": units.tolist()}
        return self.figures | raster | {"span": (start, run.seconds), "silence": time.monotonic() - self.moved_at}

    def contents(self) -> str:
        with self.lock:
            made = time.monotonic()
            if self.figures and made > self.stale_at:
                run = self._run(MAX_SPIKES, self._saved_model())
                pieces = self.pieces
                if run.model:
                    run.read = lambda *place: _cut(pieces, *place)
                    run.spans = [(segment, first, first + len(samples)) for segment, first, samples in pieces]
                self.text = as_json(contents(run, self.folder.name) | {"made": made})
                self.stale_at = made + max(FRESH_S, (time.monotonic() - made) / BUSY_SHARE)
            return self.text

    def _run(self, most: int, model: Model | None) -> SortedRun:
        run = SortedRun(Result.load(self.folder, most), model, is_live=True)
        if len(run.result.spikes) == most:
            run.since_s = float(run.times_of(run.result.spikes).min())
        return run

    def _saved_model(self) -> Model | None:
        path = self.folder / OUTPUT_FOLDER / model_file.FILE_NAME
        saved = path.stat().st_mtime_ns if path.exists() else self.saved
        if saved != self.saved:
            self.model = Model.load(path)
            self.saved = saved
        return self.model


def _cut(pieces: list[tuple[int, int, Array]], segment: int, start: int, stop: int) -> Array:
    return next(
        samples[start - first : stop - first]
        for own, first, samples in pieces
        if own == segment and first <= start and stop <= first + len(samples)
    )
