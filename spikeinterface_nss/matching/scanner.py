"""Slides the matcher along the stream, one tick at a time, and cuts out each spike with the others peeled off."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels import (
    LANES,
    Array,
    add_scaled,
    empty,
    fill,
    fill8,
    inlined,
    inner,
    let_go,
    load,
    load8,
    prefetch,
    prompt_kernel,
    store,
    take_back,
    zeros,
)
from .._kernels.threads import share
from ..frontend.conditioner import TICK, Signal
from ..frontend.filters import BRIEF_VALUES
from ..frontend.whitening import LAGS, Whitener, blanking, whiten_two_ticks, whitened_tick
from .bank import Bank
from .loudness import CLEAN, LEFT_OUT, NOISY_TICK, Scratch, follow, judge, stands_out, tick_energy  # noqa: F401
from .pursuit import ALTERNATIVES, BACK, SPIKE, Window, Workspace, add_spike, explain, get, misfit
from .screening import PRIOR, expect, is_stale, passes_coarse, screening_score
from .shapes import BEFORE, LENGTH, PHASES, interpolate
from .table import STRIDE, Table
from .tails import RING, take_out

#: A spike is decided when its template starts in the tick that lies this many columns behind the newest sample.
#: It sets the delay: 2.0 to 2.6 ms from the trough.
BEHIND = 40
#: This many columns behind the newest sample may still be read.
KEPT = 64
#: This many columns beyond it hold zeros.
AHEAD = 32
#: The signal of a group with this many channels may be divided into stretches, which are matched apart.
DIVIDED_CHANNELS = 16
#: There are at most this many.
MAX_STRETCHES = 8
#: Each has at least this length, or its run-up would cost too much.
STRETCH_TICKS = 250
#: Each starts this many ticks early. That is longer than a spike and its tail, but may miss the start of a burst.
RUN_UP = 28
#: Samples are fetched into the cache this far ahead, because the processor cannot follow so many channels by itself.
PREFETCH_TICKS = 6
LONG_AGO = -(1 << 40)
MATCH = np.dtype(
    [
        ("tick", "i8"),  # when the spike was decided
        ("place", "i8"),  # of the template's start
        ("unit", "i8"),  # its row in the bank
        ("amplitude", "f4"),  # relative to the template
        ("misfit", "f4"),  # the energy that it leaves, beyond the noise's
        ("mean", "f4"),  # of the prior under which the amplitude was fitted
        ("amplitude_precision", "f4"),  # of that prior
        ("loudness", "f4"),  # the noise's variance at that moment, over the fitted one
    ]
)
STATE = np.dtype(
    [
        ("ticks", "i8"),  # so far
        ("end", "i8"),  # the residual's column after the newest sample
        ("blank", "i8"),  # ticks that are still to be left out, after an artefact
        ("recent", "i8"),  # bit i says that the tick i before the newest was left out
        ("owing", "i8"),  # ticks from which tails are still to be taken
        # The rest is for ``loudness``.
        ("level", "f8"),  # the noise's variance over the fitted one
        ("loud", "i8"),  # a bit for each recent tick
        ("hold_off", "i8"),  # ticks for which more bursts of noise are expected
        ("flank", "i8"),  # ticks that are still beside a burst
    ]
)


class Evidence(NamedTuple):
    """What the fast path hands to the learner: what a bank explains of some signal, and what it leaves."""

    bank: Bank
    matches: Array  # MATCH, in order of time; places count from the start of the stream
    waveforms: Array  # (matches, width, LENGTH): aligned, on the channels of the matched template
    ticks: Array  # CLEAN, NOISY_TICK or LEFT_OUT, for each tick of the signal
    residual: Array  # (channels, columns): what no template explains, KEPT columns late; only if asked for
    start: int = 0  # the signal's first tick, in the stream


class Scan(NamedTuple):
    """Room for the arrays of Evidence."""

    matches: Array
    waveforms: Array
    ticks: Array
    residual: Array
    loudness_scratch: Scratch
    lag_sums: Array  # the whitener's running sums, and the two ticks that it whitened last


def _most_at_once(channels: int) -> int:
    return 2 * (6 + channels // 4)


def likely_matches(channels: int, ticks: int) -> int:
    """Rows that so many ticks are unlikely to fill."""
    return _most_at_once(channels) + 8 + ticks * (16 + channels) // 96


def earliest_time(tick: int) -> int:
    """The earliest working sample at which a spike that is decided at ``tick`` can be reported."""
    return tick * TICK - BEHIND + BEFORE


def match_alone(signal: Signal, bank: Bank, keep_residual: bool = True, threads: int = 1) -> Evidence:
    """Whiten and match a stretch of signal on its own. The result is the same for any count of ``threads``."""
    scanner = Scanner.at_rest(len(signal.samples))
    scanner.use(bank)
    return scanner.match(signal, bank, keep_residual, threads)


@dataclass
class Scanner:
    residual: Array  # (channels, STRIDE)
    state: Array  # (1,): STATE
    latest: Array  # see Workspace
    pending_tails: Array  # (channels, RING): tails that are to be taken from the next "owing" ticks
    _workspace: Workspace | None = None

    def __post_init__(self) -> None:
        self.scratch = Scratch.empty(), zeros(len(self.residual), LAGS, 2 * TICK)  # the last two of a Scan

    @classmethod
    def at_rest(cls, channels: int, ticks: int = 0) -> "Scanner":
        state = np.array([(ticks, KEPT, 0, -1, 0, 1.0, 0, 0, 0)], STATE)
        return cls(zeros(channels, STRIDE), state, np.zeros(0, np.int64), zeros(channels, RING))

    def use(self, bank: Bank, previous: Bank | None = None) -> None:
        """Prepare for other templates. Units that have an id in both banks keep the time of their last spike."""
        before = {} if previous is None else dict(zip(previous.entries["unit_id"].tolist(), self.latest.tolist()))
        before[-1] = LONG_AGO
        self.latest = np.array([before.get(unit, LONG_AGO) for unit in bank.entries["unit_id"].tolist()], np.int64)
        self._workspace = None

    def copy(self) -> "Scanner":
        return Scanner(self.residual.copy(), self.state.copy(), self.latest.copy(), self.pending_tails.copy())

    @property
    def noise_state(self) -> tuple[float, int]:
        """What it expects of the noise."""
        return float(self.state["level"][0]), int(self.state["hold_off"][0])

    @noise_state.setter
    def noise_state(self, values: tuple[float, int]) -> None:
        self.state["level"], self.state["hold_off"] = values

    @property
    def workspace(self) -> Workspace:
        if self._workspace is None:
            self._workspace = self._new_workspace()
        return self._workspace

    def _new_workspace(self) -> Workspace:
        units = len(self.latest)
        most = _most_at_once(len(self.residual))
        candidates = np.empty(units + ALTERNATIVES, SPIKE)
        return Workspace(self.residual, self.latest, np.zeros(units, PRIOR), candidates, np.empty(most, SPIKE))

    def match(self, signal: Signal, bank: Bank, keep_residual: bool = False, threads: int = 0) -> Evidence:
        """Whiten the next ticks, and peel off the spikes that are due. ``bank`` must be the one in use.

        With ``threads``, a long signal is matched in stretches, which follow from its length alone. A stream whose
        chunks can be of any length must not ask for that.
        """
        channels = len(self.residual)
        ticks = len(signal.valid)
        first = int(self.state["ticks"][0])
        left = empty(channels, ticks * TICK if keep_residual else 0)
        count = min(MAX_STRETCHES, ticks // STRETCH_TICKS // 2 * 2) if threads and channels >= DIVIDED_CHANNELS else 0
        if not count:
            return Evidence(bank, *self.go(signal, bank, 0, ticks, left, np.zeros(ticks, np.uint8)), left, first)
        edges = [ticks * i // count for i in range(count + 1)]
        _ = bank.table
        scanners = [self, *(self._later(bank, edge - RUN_UP) for edge in edges[1:-1])]

        def stretch(i: int) -> tuple[Array, Array, Array]:
            if i:
                scanners[i].go(signal, bank, edges[i] - RUN_UP, edges[i], left[:, :0].copy(), np.zeros(ticks, np.uint8))
            return scanners[i].go(signal, bank, edges[i], edges[i + 1], left, np.zeros(ticks, np.uint8))

        matches, waveforms, kinds = zip(*share(stretch, range(count), threads))
        self._take_over(scanners[-1])
        return Evidence(bank, np.concatenate(matches), _joined(waveforms, threads), np.max(kinds, axis=0), left, first)

    def _take_over(self, other: "Scanner") -> None:
        self.residual = other.residual
        self.state = other.state
        self.latest = other.latest
        self.pending_tails = other.pending_tails
        self._workspace = other._workspace

    def _later(self, bank: Bank, ticks: int) -> "Scanner":
        """One at rest so many ticks from now, which expects the noise that this one does."""
        scanner = Scanner.at_rest(len(self.residual), int(self.state["ticks"][0]) + ticks)
        scanner.noise_state = self.noise_state[0], max(self.noise_state[1] - ticks, 0)
        scanner.use(bank)
        return scanner

    def room(self, bank: Bank, ticks: int, residual: Array, kinds: Array) -> Scan:
        """For the spikes that so many ticks are likely to hold."""
        count = likely_matches(len(self.residual), ticks)
        waveforms = empty(count, bank.templates.shape[1], LENGTH)
        return Scan(np.empty(count, MATCH), waveforms, kinds, residual, *self.scratch)

    def go(
        self, signal: Signal, bank: Bank, start: int, stop: int, residual: Array, kinds: Array
    ) -> tuple[Array, Array, Array]:
        """Matches and waveforms of ticks start..stop; and ``kinds``, with what that shows of every tick."""
        noise = bank.noise
        table = bank.table
        workspace = self.workspace
        parts: list[tuple[Array, Array]] = []
        while start < stop or not parts:
            out = self.room(bank, stop - start, residual, kinds)
            start, count = scan(
                signal, start, stop, noise.whitener, noise.power, table, workspace, self.state, self.pending_tails, out
            )
            parts.append((out.matches[:count], out.waveforms[:count]))
        matches, waveforms = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))
        return matches, waveforms, kinds


def _joined(parts: Sequence[Array], threads: int) -> Array:
    """``np.concatenate`` for waveforms, shared among threads."""
    ends = np.cumsum([len(part) for part in parts])
    whole = empty(int(ends[-1]), *parts[0].shape[1:])
    places = np.split(whole, ends[:-1])
    share(lambda i: np.copyto(places[i], parts[i]), range(len(parts)), threads)
    return whole


@inner
def _slide(workspace: Workspace, end: int) -> None:
    for row in range(0, workspace.residual.size, STRIDE):
        for i in range(0, STRIDE, LANES):
            values = load(workspace.residual, row + end - KEPT + i) if i < KEPT else fill(0.0)
            store(workspace.residual, row + i, values)
    for unit in range(len(workspace.latest)):
        workspace.latest[unit] -= (end - KEPT) * PHASES


@inlined
def _screen_all(table: Table, workspace: Workspace, column: int) -> int:
    """List among the candidates the units that may start in the tick at ``column``, and count them."""
    # Which units pass the coarse screen cannot be foreseen, so they are listed without a branch.
    num_listed = 0
    for unit in range(len(workspace.priors)):
        prior = workspace.priors[unit]
        interval = column * PHASES - workspace.latest[unit]
        if is_stale(table.figures[unit], prior, interval):
            expect(table.figures[unit], prior, interval)
        workspace.candidates[np.uint64(num_listed)].unit = unit
        num_listed += passes_coarse(table, prior, workspace.residual, unit, column)

    count = 0
    for i in range(num_listed):
        unit = workspace.candidates[i].unit
        score = screening_score(table, workspace.priors[unit], workspace.residual, unit, column)
        if score > 0:
            workspace.candidates[count].gain = score
            workspace.candidates[count].unit = unit
            count += 1
    return count


@inner
def cut(table: Table, residual: Array, unit: int, place: int, amplitude: float, out: Array, index: int) -> None:
    """Write a peeled spike, with what is left around it, to ``out[index]``, aligned as its template is."""
    width = table.channels.shape[1]
    for row in range(width):
        start = table.channels[unit, row] * residual.shape[1] + place // PHASES
        interpolate(residual, start, place % PHASES, out, (index * width + row) * LENGTH)
    add_scaled(out, index * width * LENGTH, table.shapes, unit * PHASES * width * LENGTH, width * LENGTH, amplitude)


@inner
def _decide(
    table: Table,
    workspace: Workspace,
    num_candidates: int,
    state: Array,
    pending_tails: Array,
    power: float,
    level: float,
    out: Scan,
    count: int,
) -> int:
    """Accept the spikes that are due, in order of time, and put the later ones back."""
    now = state[0]
    due = (now.end - BEHIND + TICK) * PHASES
    peeled = explain(table, workspace, num_candidates, Window(now.end - BEHIND - BACK, due, level, power * level))
    while True:
        first = -1
        for i in range(peeled):
            if workspace.spikes[i].unit >= 0 and (
                first < 0 or workspace.spikes[i].place < workspace.spikes[first].place
            ):
                first = i
        if first < 0:
            return count
        fit = get(workspace.spikes, first)
        _, unit, place, amplitude = fit
        workspace.spikes[first].unit = -1
        if place >= due or (
            now.hold_off and not stands_out(table, workspace.residual, unit, place // PHASES, amplitude)
        ):
            add_spike(table, workspace.residual, fit, 1.0)
            continue
        workspace.latest[unit] = place
        age = now.end - 1 - place // PHASES - BEFORE
        if (now.recent >> (age + 3) // TICK | now.recent >> (age - 3) // TICK) & 1:
            continue  # its trough is at a stretch that was left out
        if table.figures[unit].tail >= 0:
            tail = table.tails[table.figures[unit].tail, place % PHASES]
            take_out(
                tail,
                table.channels[unit],
                amplitude,
                place // PHASES,
                now.end,
                now.ticks * TICK,
                workspace.residual,
                pending_tails,
            )
            now.owing = RING // TICK
        match = out.matches[count]
        match.tick = now.ticks
        match.place = place + (now.ticks * TICK - now.end) * PHASES
        match.unit = unit
        match.amplitude = amplitude
        match.misfit = misfit(table, workspace.residual, unit, place, power * level) / level
        match.loudness = level
        match.mean = workspace.priors[unit].mean
        match.amplitude_precision = workspace.priors[unit].amplitude_precision
        cut(table, workspace.residual, unit, place, amplitude, out.waveforms, count)
        count += 1


@prompt_kernel
def scan(
    signal: Signal,
    start: int,
    stop: int,
    whitener: Whitener,
    power: float,
    table: Table,
    workspace: Workspace,
    state: Array,
    pending_tails: Array,
    out: Scan,
) -> tuple[int, int]:
    """Go on from tick ``start`` until ``stop``, or until ``out`` is full. Returns the next tick, and the matches."""
    now = state[0]
    residual = workspace.residual
    count = 0
    last_whitened = start - 2
    fitted = power * TICK * len(residual)
    token = let_go((stop - start) * TICK * len(residual) > BRIEF_VALUES)
    for tick in range(start, stop):
        if count + len(workspace.spikes) > len(out.matches):
            stop = tick
            break
        if now.end + TICK + AHEAD > STRIDE:
            _slide(workspace, now.end)
            now.end = KEPT
        for c in range(tick % 2, len(residual), 2):  # a cache line holds two ticks
            prefetch(signal.samples, c * signal.samples.shape[1] + (tick + PREFETCH_TICKS) * TICK)
            prefetch(out.residual, c * out.residual.shape[1] + (tick + PREFETCH_TICKS) * TICK)
        now.blank = blanking(signal.samples, tick, whitener.scales, max(now.blank - 1, 0))
        left_out = now.blank > 0 or not signal.valid[tick]
        if left_out:
            for c in range(len(residual)):
                store(residual, c * STRIDE + now.end, fill8(0.0))
        else:
            if tick > last_whitened:  # where the tick before was not whitened, it is now, only to fill the lag sums
                last_whitened = tick + 1 if tick == last_whitened + 1 else tick
                whiten_two_ticks(whitener, signal.samples, last_whitened - 1, out.lag_sums)
            for c in range(len(residual)):
                store(residual, c * STRIDE + now.end, whitened_tick(out.lag_sums, c, tick == last_whitened))
        if now.owing:
            for c in range(len(residual)):
                at = c * RING + now.ticks * TICK % RING
                if not left_out:
                    store(
                        residual, c * STRIDE + now.end, load8(residual, c * STRIDE + now.end) - load8(pending_tails, at)
                    )
                store(pending_tails, at, fill8(0.0))
            now.owing -= 1
        if out.residual.size:
            for c in range(len(residual)):
                settled = load8(residual, c * STRIDE + now.end - KEPT)
                store(out.residual, c * out.residual.shape[1] + tick * TICK, settled)
        if not now.recent >> (KEPT // TICK - 1) & 1:
            follow(now, tick_energy(residual, now.end - KEPT, out.loudness_scratch), fitted)
        now.ticks = now.ticks + 1
        now.end = now.end + TICK
        now.recent = now.recent << 1 | left_out
        level = judge(now, residual, fitted, out.loudness_scratch, out.ticks, tick)
        if left_out:
            out.ticks[tick] = LEFT_OUT
        num_candidates = _screen_all(table, workspace, now.end - BEHIND)
        if num_candidates > 0:
            count = _decide(table, workspace, num_candidates, state, pending_tails, power, level, out, count)
    take_back(token)
    return stop, count
