"""The kernel that filters, whitens, matches and names some ticks of every group."""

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
from ...matching.scanner import Scan, Scanner, scan
from ...matching.shapes import LENGTH, Neighbourhoods
from ...matching.table import Table
from ...network.lca import Dynamics

#: For each lane: the tick at which its signal begins, the ticks of that which have been matched, and their matches.
PROGRESS = np.dtype([(name, "i8") for name in ("base", "scanned", "count")])


class Filtering(NamedTuple):
    columns: Array  # of the input; none, if it takes them all in their order
    design: Design
    memory: Array
    work: Array
    ear: HumInput
    signal: Signal  # where the result goes


class Matching(NamedTuple):
    whitener: Whitener
    power: float  # 0 until there is a bank
    table: Table
    workspace: Workspace
    state: Array
    owed: Array
    out: Scan
    classifier: MatchClassifier

    @classmethod
    def of(cls, bank: Bank, scanner: Scanner, out: Scan, dynamics: Dynamics) -> "Matching":
        classifier = MatchClassifier.of(bank, dynamics) if len(bank.entries) else no_matching().classifier
        noise = bank.noise
        return cls(
            noise.whitener,
            float(noise.power),
            bank.table,
            scanner.workspace,
            scanner.state,
            scanner.owed,
            out,
            classifier,
        )


def no_filtering(design: Design) -> Filtering:
    nothing = zeros(0, 0)
    return Filtering(
        np.zeros(0, np.int64), design, nothing, nothing, HumInput(nothing, NO_CYCLE, False), Signal.blank(0, 0)
    )


@cache
def no_matching() -> Matching:
    """Of the same Numba type as any other."""
    whitener = Whitener(np.zeros((1, 1), np.int64), zeros(1, 1, LAGS), zeros(1))
    noise, scanner = Noise(whitener, np.ones(1), np.ones(1), 0.0, []), Scanner.at_rest(1)
    scanner.use(bank := Bank(noise, Neighbourhoods.of(np.zeros((1, 3))), np.zeros(1, ENTRY), zeros(1, 1, LENGTH) + 1))
    out = scanner.room(bank, 0, zeros(0, 0), np.zeros(0, np.uint8))
    return Matching.of(bank, scanner, out, Dynamics(0, 1.0, 1.0, 1.0, 1))


@inner
def _filter(lane: Filtering, raw: Array, first: int, width: int, spare: Array, base: int, done: int, stop: int) -> None:
    """Fill columns done..stop of the lane's signal, which begins at working sample ``base``."""
    design, count, source = lane.design, len(lane.columns), raw
    if count:
        reach = design.taps.shape[1] // 2
        oldest = max(int((base + done) * design.step) - reach - first, 0)
        for frame in range(oldest, min(int((base + stop) * design.step) + reach + 2 - first, len(raw) // width)):
            for c in range(count):
                spare[np.uint64(frame * count + c)] = item(raw, frame * width + item(lane.columns, c))
        source = spare
    condition(source, first, base, done, stop, design, lane.memory, lane.work, lane.signal)
    cancel_hum(lane.ear, lane.signal.samples, LEAD + done, LEAD + stop, base + done)
    for tick in range(done // TICK, stop // TICK if lane.ear.useless else 0):
        lane.signal.valid[tick] = False


@inner
def _insert(spikes: Array, times: Array, found: int, label: Any, time: float, lanes: int, lane: int) -> None:
    """Keep the spikes in order of time, and then of their lanes."""
    at = found
    while at and (times[at - 1] > time or (times[at - 1] == time and spikes[at - 1].unit_id % lanes > lane)):
        spikes[at], times[at], at = spikes[at - 1], times[at - 1], at - 1
    spike, times[at] = spikes[at], time
    spike.unit_id, spike.amplitude, spike.network_spikes = label.unit * lanes + lane, label.amplitude, label.cost


@prompt_kernel
def run(
    filterings: Any,
    matchings: Any,
    progress: Array,
    raw: Array,
    first: int,
    width: int,
    spare: Array,
    start: int,
    stop: int,
    label: Array,
    spikes: Array,
    times: Array,
    found: int,
    origin: int,
) -> tuple[int, int]:
    """Filter ticks start..stop of each lane, and label all that it has up to there.

    ``raw`` holds flat frames of ``width`` channels, from sample ``first`` on. ``spikes`` has ``found`` rows so far.
    Returns how many it has now, and a lane that needs more room for its matches before it can finish, or -1.
    """
    full = -1
    for i in range(len(progress)):
        filtering, lane, now = arguments_at(filterings, i), arguments_at(matchings, i), progress[i]
        if stop > start:
            _filter(
                filtering,
                raw,
                first,
                width,
                spare,
                now.base * TICK,
                (start - now.base) * TICK,
                (stop - now.base) * TICK,
            )
        if lane.power == 0 or now.scanned >= stop - now.base:
            continue
        matches, waveforms, kinds, residual, energies = lane.out
        out = Scan(matches[now.count :], waveforms[now.count :], kinds, residual, energies)
        now.scanned, count = scan(
            filtering.signal,
            now.scanned,
            stop - now.base,
            lane.whitener,
            lane.power,
            lane.table,
            lane.workspace,
            lane.state,
            lane.owed,
            out,
        )
        for row in range(count):
            classify_match(lane.classifier, out.matches, out.waveforms, row, label[0])
            if label[0].entry >= 0:
                _insert(spikes, times, found, label[0], label[0].time * filtering.design.step, len(progress), i)
                found += 1
        now.count += count
        full = i if now.scanned < stop - now.base else full
    for row in range(found):
        spikes[row].sample_index = origin + max(int(np.rint(times[row])), 0)
    return found, full
