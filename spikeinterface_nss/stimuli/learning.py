"""Learns the artefact of a recording's stimuli.

1. A stiff waveform is fitted, which is sharp only near its edge, and so holds no evoked spike.
2. With that subtracted, a first sort finds the spikes around the stimuli.
3. With those spikes subtracted, a supple waveform is fitted. With that subtracted, more of them are found, and so on.
4. Every edge is fitted to that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..frontend.excerpts import Reader
from .artefact import STIMULUS_EDGE, Artefact, EdgeShape, Sizes, key_of
from .cleaning import NO_SPANS, CleanReader
from .fitting import fit_artefact, fit_edges, gaps_of, misfit_of
from .peeling import Peeler
from .pilot import Pilot
from .windows import Amplifier, Window, amplifier_of, read_padded, strip_of, windows_of

#: The waveforms are learned from about this many edges.
LEARNED_EDGES = 600
#: But no more values than this are held at a time.
MAX_VALUES = 1 << 26
#: The spikes are looked for again at most this often.
MAX_ROUNDS = 6
#: That ends once a round gains less than this for each edge, in noise variances.
MIN_GAIN = 0.5
#: The first sort's own spikes are peeled instead, if they gain this much.
FIRST_GAIN = 3.0


class Attempt(NamedTuple):
    """One way to divide the signal into spikes and artefact."""

    misfit: float
    trains: dict[int, Array]  # that were peeled, beside those that only the first sort found
    shapes: list[EdgeShape]


@dataclass
class GroupSignal:
    read: Reader
    num_samples: list[int]
    num_channels: int

    def around(self, windows: list[Window]) -> list[Array]:
        return [read_padded(self.read, self.num_samples, *window[:3]) for window in windows]

    def size_of(self, window: Window) -> int:
        return (window.stop - window.start) * self.num_channels


def learn_artefact(signal: GroupSignal, rate: float, stimuli: Array, new_model: Callable[[], Model]) -> Artefact | None:
    """``stimuli`` are rows of a segment, a start and a stop. ``new_model`` makes the one for the first sort."""
    sizes = Sizes.at(rate)
    windows = windows_of(stimuli, signal.num_samples, sizes)
    if not windows:
        return None
    chosen = _chosen(windows, signal)
    signals = signal.around(chosen)
    amplifier = amplifier_of(signals)
    strip = strip_of(chosen, signals, amplifier, sizes)
    del signals

    stiff = _fit_all(signal, windows, fit_artefact(strip, sizes, is_stiff=True, may_vary=False), amplifier, sizes)
    read = CleanReader(signal.read, stiff, NO_SPANS)
    pilot = Pilot(new_model(), chosen, signal.num_samples, key_of(stiff.edges["segment"], stiff.edges["sample"]))
    peeler = Peeler(strip, amplifier.levels, pilot, read)

    def try_peeling(trains: dict[int, Array]) -> Attempt:
        peeler.peel(trains)
        shapes = fit_artefact(strip, sizes, is_stiff=False, may_vary=False)
        return Attempt(misfit_of(strip, shapes, sizes), trains, shapes)

    first = try_peeling({})
    attempts = [try_peeling(pilot.label(read))]
    for _ in range(MAX_ROUNDS):
        artefact = _fit_all(signal, chosen, attempts[-1].shapes, amplifier, sizes)
        attempts.append(try_peeling(pilot.label(CleanReader(signal.read, artefact, NO_SPANS))))
        if attempts[-1].misfit > attempts[-2].misfit - MIN_GAIN * len(strip.rows):
            break
    # A neuron that fires only when it is stimulated is not known, and others may have been peeled in its place.
    best = min(attempts, key=lambda attempt: attempt.misfit)
    peeler.peel(first.trains if first.misfit < best.misfit - FIRST_GAIN * len(strip.rows) else best.trains)
    return _fit_all(signal, windows, fit_artefact(strip, sizes, is_stiff=False, may_vary=True), amplifier, sizes)


def _chosen(windows: list[Window], signal: GroupSignal) -> list[Window]:
    """At random, since a protocol may repeat. One of them has each kind of edge."""
    order = np.random.default_rng(0).permutation(len(windows))
    edges = np.cumsum([len(windows[row].edges) for row in order])
    values = np.cumsum([signal.size_of(windows[row]) for row in order], dtype=np.int64)
    rows = set(order[(edges <= LEARNED_EDGES) & (values <= MAX_VALUES)].tolist())
    rows |= {int(row) for row in {kind: row for row in order[::-1] for kind in windows[row].edges["kind"]}.values()}
    return [windows[row] for row in sorted(rows)]


def _batches(windows: list[Window], signal: GroupSignal) -> Iterator[list[Window]]:
    batch: list[Window] = []
    size = 0
    for window in windows:
        if batch and size + signal.size_of(window) > MAX_VALUES // 8:
            yield batch
            batch = []
            size = 0
        batch.append(window)
        size += signal.size_of(window)
    yield batch


def _fit_all(
    signal: GroupSignal, windows: list[Window], shapes: list[EdgeShape], amplifier: Amplifier, sizes: Sizes
) -> Artefact:
    edges = []
    weights = []
    gaps = []
    for batch in _batches(windows, signal):
        strip = strip_of(batch, signal.around(batch), amplifier, sizes)
        fit_edges(strip, shapes, sizes)
        residual = fit_edges(strip, shapes, sizes)  # again, now that each one's neighbours are known
        own = np.concatenate([window.edges for window in batch], dtype=STIMULUS_EDGE)
        own["sample"] += strip.rows - strip.given_rows
        edges.append(own)
        weights.append(strip.weights)
        gaps.append(gaps_of(strip, residual, sizes))
    every = np.concatenate(edges)
    order = np.argsort(every, kind="stable")
    segments, samples = np.divmod(np.concatenate(gaps), key_of(1, 0))
    spans = np.c_[segments[:, 0], samples + [0, 1]]
    return Artefact(sizes, amplifier.levels, shapes, every[order], np.concatenate(weights)[order], spans)
