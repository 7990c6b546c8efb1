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
from ..run import Run

MOST_SPIKES, RASTER_SPIKES, RASTER_S = 1_000_000, 20_000, 10.0
KEPT_VALUES, KEPT_PIECES = 1 << 24, 20  # of signal
FRESH_S, BUSY_SHARE = 3.0, 0.2  # the contents are made anew after this long, unless that takes over this share of time


class Watch:
    def __init__(self, folder: Path) -> None:
        self.folder, self.lock = folder, Lock()
        self.figures: dict[str, Any] = {}
        self.pieces: list[tuple[int, int, Array]] = []  # segment, first sample, and samples
        self.model: Model | None = None
        self.text, self.saved, self.stale_at, self.moved_at = as_json(None), 0, 0.0, time.monotonic()

    def hear(self, signal: Array, segment: int, first: int, figures: dict[str, Any]) -> None:
        if figures["seconds"] != self.figures.get("seconds"):
            count = int(np.clip(KEPT_VALUES // max(signal.size, 1), 1, KEPT_PIECES))
            self.pieces, self.moved_at = [*self.pieces, (segment, first, signal)][-count:], time.monotonic()
        self.figures = figures

    def pulse(self) -> dict[str, Any] | None:
        """What changes from second to second."""
        if not self.figures:
            return None
        run = self._run(RASTER_SPIKES, None)
        start, times = max(run.since_s, run.seconds - RASTER_S), run.times_of(run.result.spikes)
        units, owners = np.unique(run.result.spikes["unit_id"][times >= start], return_inverse=True)
        raster = {"times": packed(times[times >= start], 16), "owners": packed(owners, 16), "units": units.tolist()}
        return self.figures | raster | {"span": (start, run.seconds), "silence": time.monotonic() - self.moved_at}

    def contents(self) -> str:
        with self.lock:
            if self.figures and (made := time.monotonic()) > self.stale_at:
                run, pieces = self._run(MOST_SPIKES, self._saved_model()), self.pieces
                if run.model:
                    run.read = lambda *place: _cut(pieces, *place)
                    run.spans = [(segment, first, first + len(samples)) for segment, first, samples in pieces]
                self.text = as_json(contents(run, self.folder.name) | {"made": made})
                self.stale_at = made + max(FRESH_S, (time.monotonic() - made) / BUSY_SHARE)
            return self.text

    def _run(self, most: int, model: Model | None) -> Run:
        run = Run(Result.load(self.folder, most), model, is_live=True)
        if len(run.result.spikes) == most:
            run.since_s = float(run.times_of(run.result.spikes).min())
        return run

    def _saved_model(self) -> Model | None:
        path = self.folder / OUTPUT_FOLDER / model_file.FILE_NAME
        if path.exists() and (saved := path.stat().st_mtime_ns) != self.saved:
            self.model, self.saved = Model.load(path), saved
        return self.model


def _cut(pieces: list[tuple[int, int, Array]], segment: int, start: int, stop: int) -> Array:
    return next(
        samples[start - first : stop - first]
        for own, first, samples in pieces
        if own == segment and first <= start and stop <= first + len(samples)
    )
