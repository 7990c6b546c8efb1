"""What the viewer knows of a run: its folder, which it only reads, and what the sorter tells it."""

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
#: But only while that takes under this share of a core.
BUSY_SHARE = 0.2


class Watch:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.state: dict[str, Any] = {}  # as the sorter last told it
        self.heard_at = time.monotonic()
        self.pieces: list[tuple[int, int, Array]] = []  # segment, first sample, and samples
        self.model: Model | None = None
        self.saved = 0  # when that model was written
        self.lock = Lock()  # for the contents, which are the next three
        self.text = as_json(None)
        self.stale_at = 0.0
        self.is_final = False

    @property
    def has_begun(self) -> bool:
        return bool(self.state.get("progress"))

    @property
    def is_over(self) -> bool:
        return bool(self.state.get("ending"))

    def hear(self, state: dict[str, Any], piece: dict[str, Any] | None) -> None:
        if piece:
            samples = piece["samples"]
            count = int(np.clip(KEPT_VALUES // max(samples.size, 1), 1, KEPT_PIECES))
            self.pieces = [*self.pieces, (piece["segment"], piece["first"], samples)][-count:]
        self.heard_at = time.monotonic()
        self.state = state

    def pulse(self) -> dict[str, Any] | None:
        """The run's state. It needs no file, so that the alarm does not depend on the disk."""
        if not self.state:
            return None
        return self.state | {"title": self.folder.name, "sinceNews": time.monotonic() - self.heard_at}

    def raster(self) -> dict[str, Any] | None:
        if not self.has_begun:
            return None
        run = self._run(RASTER_SPIKES, None)
        start = max(run.since_s, run.seconds - RASTER_S)
        times = run.times_of(run.result.spikes)
        is_shown = times >= start
        units, owners = np.unique(run.result.spikes["unit_id"][is_shown], return_inverse=True)
        return {
            "span": (start, run.seconds),
            "units": units.tolist(),
            "times": packed(times[is_shown], 16),
            "owners": packed(owners, 16),
        }

    def contents(self) -> str:
        with self.lock:
            made = time.monotonic()
            is_over = self.is_over
            is_due = (is_over or made > self.stale_at) and not self.is_final
            if self.has_begun and is_due:
                began = time.thread_time()
                run = self._run(MAX_SPIKES, self._saved_model())
                pieces = self.pieces
                if run.model:
                    run.read = lambda *place: _cut(pieces, *place)
                    run.spans = [(segment, first, first + len(samples)) for segment, first, samples in pieces]
                self.text = as_json(contents(run, self.folder.name) | {"made": made, "isFinal": is_over})
                self.stale_at = made + max(FRESH_S, (time.thread_time() - began) / BUSY_SHARE)
                self.is_final = is_over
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
