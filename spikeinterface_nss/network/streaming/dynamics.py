"""The streaming network's integer model: the specification of what the chip, and Lava, must compute."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array, inner, kernel
from ..widths import CURRENT_LIMIT, LONGEST_DELAY
from .circuit import (
    ALARM_STEPS,
    AMPLITUDE_BITS,
    GAIN_BITS,
    LARGEST_AMPLITUDE,
    LAYERS,
    PHASES,
    TDQ_BITS,
    VETO_STEPS,
    Circuit,
)
from .plasticity import PlasticWeights, learn, lesson_of, weigh
from .synapses import Synapses

SLOTS = LONGEST_DELAY + 2  # steps that a message can be under way, and the present one; a power of two
TILE = 256  # steps. Whitening and gating have no feedback, so they are summed for this many at once
#: Rows of MachineState.units. BID is what a hold neuron sends on every step.
#: VETOES are under way from the duel neurons.
BID, AGE, PHASE, BEATEN, VETOES = range(5)
LABEL = np.dtype([("step", "i8"), ("neuron", "i8"), ("amplitude", "i8")])

Tables = tuple[Array, Array, Array]  # where the rows of each source begin: lateral ones, duels, and the drive
#: Columns by step, of which SLOTS are past ones: samples, white, drive, alarms, gates and slopes.
Lines = tuple[Array, ...]


class MachineState(NamedTuple):
    """Every neuron's state, and the messages that are under way. Arrays are int32, but for ``steps``."""

    steps: Array  # (1,)
    samples: Array  # (channels, SLOTS): the last ones
    white: Array  # (channels, SLOTS): the whitening neurons' last spikes
    carry: Array  # (channels,)
    drive: Array  # (matches, SLOTS): what was last sent to both layers
    lateral: Array  # (LAYERS, SLOTS, matches): the current that is due on step t is in row t % SLOTS
    bids: Array  # (LAYERS, matches): those of the last step
    units: Array  # (LAYERS, 5, units)
    labels: Array  # (SLOTS, matches): as ``lateral``
    alarms: Array  # (units, SLOTS): the sentinels' last spikes
    gates: Array  # (channels, SLOTS)
    slopes: Array  # (units, SLOTS): as ``drive``, for a filter neuron's slope
    fired: Array  # (units,): 1 where layer 1 fired on the last step

    @classmethod
    def at_rest(cls, circuit: Circuit) -> "MachineState":
        channels, matches, units = circuit.sizes
        shapes = (channels, SLOTS), (channels, SLOTS), (channels,), (matches, SLOTS), (LAYERS, SLOTS, matches)
        rest = (LAYERS, matches), (LAYERS, VETOES + 1, units), (SLOTS, matches)
        front = (units, SLOTS), (channels, SLOTS), (units, SLOTS), (units,)
        return cls(np.zeros(1, np.int64), *(np.zeros(shape, np.int32) for shape in shapes + rest + front))


class Activity(NamedTuple):
    """What each population sent: each neuron's count of spikes, or with a leading axis of steps, each message."""

    white: Array  # (channels,)
    relays: Array  # (matches,): the filter neurons' messages; without gating, layer 1's drive on its way to layer 2
    bids: Array  # (LAYERS, matches)
    holds: Array  # (LAYERS, units)
    vetoes: Array  # (LAYERS, duels)
    spikes: Array  # (LAYERS, matches)
    labels: Array  # (matches,)
    alarms: Array  # (units,); these three are empty without gating
    gates: Array  # (channels,)
    taps: Array  # (taps,)
    slopes: Array  # (units,); these two are empty in a frozen network
    lessons: Array  # (2 units,): each unit's a, and then each unit's b

    @classmethod
    def blank(cls, circuit: Circuit, steps: int | None = None) -> "Activity":
        channels, matches, units = circuit.sizes
        layered = [(LAYERS, size) for size in (matches, units, len(circuit.duels), matches)]
        lead, dtype = ((), np.int64) if steps is None else ((steps,), np.int32)
        gated = circuit.is_gated
        plastic = circuit.gating.rate_bits > 0
        front = units * gated, channels * gated, len(circuit.gating.taps), units * plastic, 2 * units * plastic
        shapes = [(channels,), (matches,), *layered, (matches,), *((size,) for size in front)]
        return cls(*(np.zeros(lead + shape, dtype) for shape in shapes))


class Machine:
    """A circuit at work. It must have passed ``check``."""

    def __init__(self, circuit: Circuit) -> None:
        channels, matches, units = circuit.sizes
        self.circuit = circuit
        self.state = MachineState.at_rest(circuit)
        self.weights = PlasticWeights.of(circuit)
        self.counts = Activity.blank(circuit)
        self._no_trains = Activity.blank(circuit, 0)
        lateral = circuit.lateral1, circuit.forward, circuit.lateral2
        self._starts = np.array([np.searchsorted(part.source, np.arange(matches + 1)) for part in lateral])
        self._first_duels = np.searchsorted(circuit.duels[:, 0], np.arange(units + 1))
        self._first_rows = np.searchsorted(circuit.drive.target, np.arange(units + 1))
        sizes = channels, channels, matches, units, channels, units
        self._lines = tuple(np.zeros((rows, SLOTS + TILE), np.int32) for rows in sizes)

    def run(self, samples: Array, trains: Activity | None = None) -> Array:
        """Take ``samples`` (channels, steps) and return the LABELs. ``trains`` is filled with every message."""
        samples = np.ascontiguousarray(samples, np.int32)
        _, _, units = self.circuit.sizes
        shortest = int(self.circuit.windows.min()) + 1  # steps between two spikes of a hold neuron
        found = np.empty(LAYERS * units * (min(samples.shape[1], TILE) // shortest + 2) + samples.shape[1] // 16, LABEL)
        parts = [found[:0]]
        done = 0
        trains = trains or self._no_trains
        tables = (self._starts, self._first_duels, self._first_rows)
        machine = (self.state, self.weights, self._lines)
        while done < samples.shape[1]:
            done, count = _run(self.circuit, tables, *machine, samples, done, self.counts, trains, found)
            if count < 0:
                raise OverflowError(
                    f"A lateral current, or that of plastic synapses, left its 16 bits on step {self.state.steps[0]}."
                )
            parts.append(found[:count].copy())
        return parts[1] if len(parts) == 2 else np.concatenate(parts)


@inner
def _gather(synapses: Synapses, sent: Array, currents: Array, count: int, sums: Array) -> None:
    """Each target's current on ``count`` steps. Column SLOTS of ``sent`` and ``currents`` is the first of them."""
    source, target, delay, weight, exponent = synapses
    for row in range(len(currents)):
        currents[row, SLOTS : SLOTS + count] = 0
    sums[:count] = 0
    for k in range(len(source)):
        line = sent[source[k], SLOTS - 1 - delay[k] :]
        factor = weight[k]
        for t in range(count):
            sums[t] += factor * line[t]
        if k + 1 == len(source) or target[k + 1] != target[k] or (exponent and delay[k + 1] != delay[k]):
            current = currents[target[k], SLOTS:]
            for t in range(count):
                current[t] += sums[t] >> -exponent
                sums[t] = 0


@inner
def _quantise(circuit: Circuit, carry: Array, white: Array, count: int) -> None:
    """Equation 4, with a sign: turn the whitening neurons' currents into their spikes."""
    for c in range(len(white)):
        owed = carry[c]
        top = circuit.white_levels[c] << TDQ_BITS
        line = white[c, SLOTS:]
        for t in range(count):
            owed += min(max((line[t] * circuit.white_gain[c] >> GAIN_BITS) + circuit.white_bias[c], -top), top)
            line[t] = owed >> TDQ_BITS
            owed -= line[t] << TDQ_BITS
        carry[c] = owed


@inner
def _inhibit(synapses: Synapses, starts: Array, neuron: int, amplitude: int, due: Array, step: int) -> bool:
    """Send a spike on its way. False if a current outgrew 16 bits."""
    fits = True
    for k in range(starts[neuron], starts[neuron + 1]):
        slot = (step + 1 + synapses.delay[k]) % SLOTS
        target = synapses.target[k]
        due[slot, target] += synapses.weight[k] * amplitude
        fits &= abs(due[slot, target]) < CURRENT_LIMIT
    return fits


@inner
def _compete(
    circuit: Circuit, tables: Tables, state: MachineState, layer: int, counts: Activity, trains: Activity, t: int
) -> int:
    """One step of a layer's duel and hold neurons. Returns how many now hold a bid, or -1 for an overflow."""
    starts, first_duels, _ = tables
    units = state.units[layer]
    bids = state.bids[layer]
    step = state.steps[0]
    window = circuit.windows[layer]
    recording = len(trains.labels) > 0
    fits = True
    holding = 0
    for u in range(units.shape[1]):
        units[BEATEN, u] |= units[VETOES, u] > 0 and units[AGE, u] + 1 >= VETO_STEPS
        units[VETOES, u] = 0
        if units[BID, u]:
            for duel in range(first_duels[u], first_duels[u + 1]):
                other = circuit.duels[duel, 1]
                if units[BID, other] + (other < u) > units[BID, u]:
                    units[VETOES, u] += 1
                    counts.vetoes[layer, duel] += 1
                    if recording:
                        trains.vetoes[t, layer, duel] = 1
    for u in range(units.shape[1]):
        if units[BID, u]:
            units[AGE, u] += 1
            if units[AGE, u] > window + VETO_STEPS + 1:  # from then on, its spike's inhibition does the work
                units[BID, u] = 0
        for phase in range(PHASES):
            if bids[u * PHASES + phase] > units[BID, u]:
                units[BID, u] = bids[u * PHASES + phase]
                units[AGE, u] = 0
                units[PHASE, u] = phase
                units[BEATEN, u] = 0
        if not units[BID, u]:
            continue
        holding += 1
        counts.holds[layer, u] += 1
        if recording:
            trains.holds[t, layer, u] = units[BID, u]
        if units[AGE, u] != window + VETO_STEPS or units[BEATEN, u]:
            continue
        n = u * PHASES + units[PHASE, u]
        amplitude = min(max(units[BID, u] * circuit.amplitude_gain[u] >> AMPLITUDE_BITS, 1), LARGEST_AMPLITUDE)
        counts.spikes[layer, n] += 1
        if recording:
            trains.spikes[t, layer, n] = amplitude
        if layer == 0:
            state.fired[u] = 1
            fits &= _inhibit(circuit.lateral1, starts[0], n, amplitude, state.lateral[0], step)
            fits &= _inhibit(circuit.forward, starts[1], n, amplitude, state.lateral[1], step)
        else:
            fits &= _inhibit(circuit.lateral2, starts[2], n, amplitude, state.lateral[1], step)
        delay = 0 if layer else circuit.lag + circuit.windows[1] - window
        state.labels[(step + 1 + delay) % SLOTS, n] += amplitude * circuit.reported[u]
    return holding if fits else -1


@inner
def _copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for row in range(len(source)):
        old = source[row, start:]
        new = target[row, at:]
        for t in range(count):
            new[t] = old[t]


@inner
def _count(lines: Array, count: int, counts: Array, trains: Array, done: int) -> None:
    for row in range(len(lines)):
        line = lines[row, SLOTS:]
        sent = 0
        for t in range(count):
            sent += line[t] != 0
        counts[row] += sent
        if len(trains):
            for t in range(count):
                trains[done + t, row] = line[t]


@inner
def _gate(
    circuit: Circuit, lines: Lines, count: int, sums: Array, counts: Activity, trains: Activity, done: int
) -> None:
    """The sentinels, gates and taps, on ``count`` steps."""
    _, white, _, alarms, gates, _ = lines
    gating = circuit.gating
    _gather(gating.watch, white, alarms, count, sums)
    for u in range(len(alarms)):
        for column in range(SLOTS, SLOTS + count):
            alarms[u, column] = abs(alarms[u, column]) >= gating.alarm[u]
    _gather(gating.opens, alarms, gates, count, sums)
    for c in range(len(gates)):
        for column in range(SLOTS, SLOTS + count):
            gates[c, column] = gates[c, column] > 0
    _count(alarms, count, counts.alarms, trains.alarms, done)
    _count(gates, count, counts.gates, trains.gates, done)
    for k in range(len(gating.taps)):
        c = gating.taps[k, 0]
        sent = 0
        line = white[c, SLOTS - 1 - gating.taps[k, 1] :]
        gate = gates[c, SLOTS - 1 :]
        for t in range(count):
            sent += line[t] * gate[t] != 0
        counts.taps[k] += sent
        if len(trains.taps):
            for t in range(count):
                trains.taps[done + t, k] = line[t] * gate[t]


@inner
def _filter(
    circuit: Circuit, first_rows: Array, weights: PlasticWeights, lines: Lines, column: int, out: Array
) -> bool:
    """One step of the filter neurons. False if a current outgrew 16 bits."""
    _, white, drive, alarms, _, slopes = lines
    fits = True
    for u in range(len(alarms)):
        if alarms[u, column - ALARM_STEPS]:
            fits &= weigh(circuit, weights, range(first_rows[u], first_rows[u + 1]), u, white, column - 2, out)
            slopes[u, column] = out[PHASES]
            for phase in range(PHASES):
                drive[u * PHASES + phase, column] = out[phase]
    return fits


@inner
def _teach(
    circuit: Circuit,
    first_rows: Array,
    state: MachineState,
    weights: PlasticWeights,
    lines: Lines,
    column: int,
    counts: Activity,
    trains: Activity,
    t: int,
) -> None:
    """The units that fired on the last step learn from the window that made them."""
    _, white, drive, _, _, slopes = lines
    units = len(state.fired)
    then = column - (circuit.windows[0] + VETO_STEPS + 3)
    for u in range(units):
        if state.fired[u]:
            state.fired[u] = 0
            a, b = lesson_of(circuit, u, drive[u * PHASES + PHASES // 2, then], slopes[u, then])
            learn(circuit, weights, range(first_rows[u], first_rows[u + 1]), u, white, then - 2, a, b)
            counts.lessons[u] += a != 0
            counts.lessons[units + u] += b != 0
            if len(trains.lessons):
                trains.lessons[t, u] = a
                trains.lessons[t, units + u] = b


@kernel
def _run(
    circuit: Circuit,
    tables: Tables,
    state: MachineState,
    weights: PlasticWeights,
    lines: Lines,
    samples: Array,
    done: int,
    counts: Activity,
    trains: Activity,
    found: Array,
) -> tuple[int, int]:
    """Go on from step ``done`` until the samples end or ``found`` might fill. Returns that step, and the labels."""
    inputs, white, drive, _, _, slopes = lines
    sums = np.empty(TILE, np.int32)
    labels = 0
    kept = state.samples, state.white, state.drive, state.alarms, state.gates, state.slopes
    gated = len(circuit.gating.alarm) > 0
    plastic = circuit.gating.rate_bits > 0
    alarmed = np.zeros(TILE, np.int32)
    gains = circuit.drive_gain
    lateral_gains = circuit.lateral_gain
    biases = circuit.bias
    thresholds = circuit.threshold
    lateral = state.lateral
    bids = state.bids
    due = state.labels
    recording = len(trains.labels) > 0
    busy = np.ones(LAYERS, np.int64)
    spare = samples.shape[1] // 16
    while done < samples.shape[1] and labels <= spare:
        count = min(TILE, samples.shape[1] - done)
        for index in range(len(lines)):
            _copy(kept[index], 0, lines[index], 0, SLOTS)
        _copy(samples, done, inputs, SLOTS, count)
        _gather(circuit.whitening, inputs, white, count, sums)
        _quantise(circuit, state.carry, white, count)
        _count(white, count, counts.white, trains.white, done)
        if gated:
            _gate(circuit, lines, count, sums, counts, trains, done)
            drive[:, SLOTS : SLOTS + count] = slopes[:, SLOTS : SLOTS + count] = alarmed[:count] = 0
            for line in lines[3]:
                for t in range(count):
                    alarmed[t] |= line[SLOTS - ALARM_STEPS + t]
        else:
            _gather(circuit.drive, white, drive, count, sums)
        for t in range(done, done + count):
            slot = state.steps[0] % SLOTS
            now = SLOTS + t - done
            if alarmed[t - done] and not _filter(circuit, tables[2], weights, lines, now, sums):
                return t, -1
            if plastic and state.fired.any():
                _teach(circuit, tables[2], state, weights, lines, now, counts, trains, t)
            for n in range(len(biases)):
                if due[slot, n]:
                    found[labels].step = state.steps[0]
                    found[labels].neuron = n
                    found[labels].amplitude = due[slot, n]
                    counts.labels[n] += 1
                    if recording:
                        trains.labels[t, n] = due[slot, n]
                    labels = labels + 1
                    due[slot, n] = 0
            for layer in range(LAYERS):
                if busy[layer]:
                    busy[layer] = _compete(circuit, tables, state, layer, counts, trains, t)
                    if busy[layer] < 0:
                        return t, -1
                column = now - gated - layer * circuit.lag
                for n in range(len(biases)):
                    current = drive[n, column] * gains[n] + lateral[layer, slot, n] * lateral_gains[layer, n]
                    potential = (current >> GAIN_BITS) + biases[n]
                    lateral[layer, slot, n] = bids[layer, n] = 0
                    if potential > thresholds[n] and (drive[n, column] or not gated):
                        bids[layer, n] = min(potential, CURRENT_LIMIT - 1)
                        busy[layer] = 1
                        counts.bids[layer, n] += 1
                        if recording:
                            trains.bids[t, layer, n] = bids[layer, n]
            state.steps[0] += 1
        _count(drive, count, counts.relays, trains.relays, done)
        _count(slopes[: len(counts.slopes)], count, counts.slopes, trains.slopes, done)
        for index in range(len(lines)):
            _copy(lines[index], count, kept[index], 0, SLOTS)
        done += count
    return done, labels
