"""The kernel that filters, whitens, matches and classifies some ticks of every group."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import Array, inner, item, prompt_kernel, zeros
from ..._kernels.argument_table import arguments_at
from ...frontend.conditioner import LEAD, TICK, Design, Signal, condition
from ...frontend.mains import NO_CYCLE, HumInput, cancel_hum
from ...frontend.noise import Noise
from ...frontend.whitening import LAGS, Whitener
from ...matching.bank import ENTRY, Bank
from ...matching.classification import MatchClassifier, classify_match
from ...matching.pursuit import Workspace
from ...matching.scanner import LEFT_OUT, Scan, Scanner, scan
from ...matching.shapes import LENGTH, Neighbourhoods
from ...matching.table import Table
from ...network.lca import Dynamics

#: How far each group has come.
PROGRESS = np.dtype(
    [
        ("first_tick", "i8"),  # at which its block begins
        ("matched_ticks", "i8"),  # of that block
        ("num_matches", "i8"),  # in its scan
    ]
)


class Filtering(NamedTuple):
    """One group's arguments for filtering."""

    columns: Array  # of the input; none, if it takes them all in their order
    design: Design
    memory: Array
    work: Array
    hum: HumInput
    signal: Signal  # where the result goes


class Matching(NamedTuple):
    """One group's arguments for matching and classifying."""

    whitener: Whitener
    power: float  # 0 until there is a bank
    table: Table
    workspace: Workspace
    state: Array
    pending_tails: Array
    out: Scan
    classifier: MatchClassifier

    @classmethod
    def of(cls, bank: Bank, scanner: Scanner, out: Scan, dynamics: Dynamics) -> "Matching":
        return cls(
            whitener=bank.noise.whitener,
            power=float(bank.noise.power),
            table=bank.table,
            workspace=scanner.workspace,
            state=scanner.state,
            pending_tails=scanner.pending_tails,
            out=out,
            classifier=MatchClassifier.of(bank, dynamics) if len(bank.entries) else no_matching().classifier,
        )


def no_filtering(design: Design) -> Filtering:
    """Of the same Numba type as any other."""
    nothing = zeros(0, 0)
    hum = HumInput(nothing, NO_CYCLE, False)
    return Filtering(np.zeros(0, np.int64), design, nothing, nothing, hum, Signal.blank(0, 0))


@cache
def no_matching() -> Matching:
    """Of the same Numba type as any other."""
    whitener = Whitener(np.zeros((1, 1), np.int64), zeros(1, 1, LAGS), zeros(1))
    noise = Noise(whitener, np.ones(1), np.ones(1), 0.0, [])
    bank = Bank(noise, Neighbourhoods.of(np.zeros((1, 3))), np.zeros(1, ENTRY), zeros(1, 1, LENGTH) + 1)
    scanner = Scanner.at_rest(1)
    scanner.use(bank)
    out = scanner.room(bank, 0, zeros(0, 0), np.zeros(0, np.uint8))
    return Matching.of(bank, scanner, out, Dynamics(0, 1.0, 1.0, 1.0, 1))


@inner
def _filter(
    group: Filtering, raw: Array, first_sample: int, num_channels: int, work: Array, base: int, start: int, stop: int
) -> None:
    """Fill columns start..stop of the group's signal, which begins at the working sample ``base``."""
    design = group.design
    count = len(group.columns)
    source = raw
    if count:  # gather its own channels
        reach = design.taps.shape[1] // 2
        first_frame = max(int((base + start) * design.step) - reach - first_sample, 0)
        stop_frame = min(int((base + stop) * design.step) + reach + 2 - first_sample, len(raw) // num_channels)
        for frame in range(first_frame, stop_frame):
            for c in range(count):
                work[np.uint64(frame * count + c)] = item(raw, frame * num_channels + item(group.columns, c))
        source = work
    condition(source, first_sample, base, start, stop, design, group.memory, group.work, group.signal)
    cancel_hum(group.hum, group.signal.samples, LEAD + start, LEAD + stop, base + start)
    if group.hum.useless:
        for tick in range(start // TICK, stop // TICK):
            group.signal.valid[tick] = False


@inner
def _insert(spikes: Array, times: Array, count: int, label: Any, time: float, num_groups: int, group: int) -> None:
    """Keep the spikes in order of time, and then of their groups."""
    at = count
    while at and (times[at - 1] > time or (times[at - 1] == time and spikes[at - 1].unit_id % num_groups > group)):
        spikes[at] = spikes[at - 1]
        times[at] = times[at - 1]
        at -= 1
    times[at] = time
    spike = spikes[at]
    spike.unit_id = label.unit * num_groups + group
    spike.amplitude = label.amplitude
    spike.network_spikes = label.cost
    spike.misfit = label.misfit
    spike.size = label.size
    spike.size_spread = label.size_spread
    spike.loudness = label.loudness


@inner
def _note_gap(span: Array, tick: int) -> None:
    if span[1] == 0:
        span[0] = tick
    span[0] = min(span[0], tick)
    span[1] = max(span[1], tick + 1)


@prompt_kernel
def label_ticks(
    filterings: Any,
    matchings: Any,
    progress: Array,
    raw: Array,
    first_sample: int,
    num_channels: int,
    work: Array,
    start: int,
    stop: int,
    label: Array,
    spikes: Array,
    times: Array,
    count: int,
    origin: int,
    left_out: Array,
) -> tuple[int, int, bool]:
    """Filter ticks start..stop of each group, and label all that it has up to there.

    ``raw`` holds flat frames from ``first_sample`` on. ``spikes`` has ``count`` rows so far. Returns how many it has
    now; a group that needs more room for its matches before it can finish, or -1; and whether any tick was left out.
    Each group's row of ``left_out`` is widened to cover those.
    """
    has_gap = False
    full_group = -1
    for group in range(len(progress)):
        filtering = arguments_at(filterings, group)
        matching = arguments_at(matchings, group)
        own = progress[group]
        block_start = start - own.first_tick
        block_stop = stop - own.first_tick
        if stop > start:
            base = own.first_tick * TICK
            _filter(filtering, raw, first_sample, num_channels, work, base, block_start * TICK, block_stop * TICK)
            for tick in range(block_start, block_stop):
                if not filtering.signal.valid[tick]:
                    _note_gap(left_out[group], own.first_tick + tick)
                    has_gap = True
        if matching.power == 0 or own.matched_ticks >= block_stop:
            continue

        matches, waveforms, ticks, residual, loudness_scratch, lag_sums = matching.out
        out = Scan(
            matches[own.num_matches :], waveforms[own.num_matches :], ticks, residual, loudness_scratch, lag_sums
        )
        first_matched = own.matched_ticks
        own.matched_ticks, num_matches = scan(
            filtering.signal,
            own.matched_ticks,
            block_stop,
            matching.whitener,
            matching.power,
            matching.table,
            matching.workspace,
            matching.state,
            matching.pending_tails,
            out,
        )
        own.num_matches += num_matches
        for tick in range(first_matched, own.matched_ticks):
            if ticks[tick] == LEFT_OUT:
                _note_gap(left_out[group], own.first_tick + tick)
                has_gap = True
        if own.matched_ticks < block_stop:
            full_group = group

        for row in range(num_matches):
            classify_match(matching.classifier, out.matches, out.waveforms, row, label[0])
            if label[0].entry >= 0:
                _insert(spikes, times, count, label[0], label[0].time * filtering.design.step, len(progress), group)
                count += 1

    for row in range(count):
        spikes[row].sample_index = origin + max(int(np.rint(times[row])), 0)
    return count, full_group, has_gap
