"""What the streaming network is made of. docs/chip-format.md gives each neuron's arithmetic.

samples ─ whiten ─┬─ tap ─ filter ─┬─ layer 1: match ─ hold ⇄ duel ─┬─ label
                  └─ sentinel ─ gate └─ layer 2: match ─ hold ⇄ duel ─┘

Tap neurons hold a window of the whitened signal, and are silent until a unit's sentinel hears something like its
spike. Only then does its filter neuron weigh the window. An export of version 2 has none of these four: its match
neurons weigh the whitened signal all the time.

A layer has a match neuron for each unit and phase, a hold neuron for each unit, and a duel neuron for each unit and
rival. A hold neuron that loses no duel fires, and its spike is taken out of the match neurons of its own layer and
the next. Layer 2 gets the same drive later, and finds the spikes that layer 1's had hidden.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..widths import CURRENT_LIMIT, LONGEST_DELAY, STATE_LIMIT
from .synapses import Synapses, within

LAYERS = 2
PHASES = 3  # match neurons of a unit, a third of a sample apart
#: The fractional bits of a gain on a current.
GAIN_BITS = 10
#: Those of the gain on a bid.
AMPLITUDE_BITS = 16
TDQ_BITS = 5  # a whitening neuron's smallest spike is 2 to this power, in the units of its potential
#: A hold neuron's spike has this height at its template's own size.
AMPLITUDE_ONE = 64
#: It has at most twice that.
LARGEST_AMPLITUDE = 127
VETO_STEPS = 2  # from a hold neuron to a duel neuron and back
MAX_BITS = 8  # in a whitening neuron's spike, beside its sign
ALARM_STEPS = 3  # from a sentinel, by a gate and a tap, to a filter neuron
#: The fractional bits of a plastic weight.
FINE_BITS = 8
#: Those of the amplitude in a lesson, which is the message that updates those weights.
LESSON_BITS = 12


class Gating(NamedTuple):
    """The neurons between the whitening and the match neurons. Arrays are int32."""

    taps: Array  # (taps, 2): channel and delay
    watch: Synapses  # from the whitening neurons to the sentinels, by target
    alarm: Array  # (units,): a sentinel fires on a current of this size, with either sign
    opens: Synapses  # from the sentinels to each channel's gate, by target
    slope: Array  # a second weight for each row of the drive, onto the filter neuron's other dendrite
    mix: Array  # (matches, 2): a filter neuron's gains on its two dendrites, for each phase
    offset: Array  # (units,): its weight on a constant input
    lesson_gain: Array  # (units, 3): on its middle phase, its slope, and its taps' messages
    rate_bits: int  # it learns at a rate of 2 to minus this power; 0 if it is frozen

    @classmethod
    def none(cls) -> "Gating":
        nothing = Synapses.of(*np.zeros((4, 0)))
        empty = np.zeros(0, np.int32)
        pairs = np.zeros((0, 2), np.int32)
        triples = np.zeros((0, 3), np.int32)
        return cls(pairs, nothing, empty, nothing, empty, pairs, empty, triples, 0)


class Circuit(NamedTuple):
    """Match neuron n is phase n % PHASES of unit n // PHASES. Arrays are int32."""

    input_limit: int  # the largest sample
    whitening: Synapses  # from the samples, by target and then delay
    white_gain: Array  # (channels,)
    white_bias: Array  # (channels,)
    white_levels: Array  # (channels,): the largest spike
    drive: Synapses  # from taps to filter neurons, by target; without gating, from whitening to match neurons
    drive_gain: Array  # (matches,)
    bias: Array  # (matches,)
    threshold: Array  # (matches,)
    lateral1: Synapses  # from layer 1's spikes to its match neurons, by source
    forward: Synapses  # from layer 1's spikes to layer 2's match neurons
    lateral2: Synapses
    lateral_gain: Array  # (LAYERS, matches)
    duels: Array  # (duels, 2): holder and challenger, by holder
    amplitude_gain: Array  # (units,)
    reported: Array  # (units,): 1 for a unit whose spikes reach the label neurons
    windows: Array  # (LAYERS,): bids that are up to this many steps apart compete
    lag: int  # steps by which layer 2 follows layer 1
    latency: int  # steps from a trough's sample to its label
    gating: Gating = Gating.none()

    @property
    def is_gated(self) -> bool:
        return len(self.gating.alarm) > 0

    @property
    def lesson_delay(self) -> int:
        """Steps from a filter neuron's message until it hears that layer 1 fired on it."""
        return int(self.windows[0]) + VETO_STEPS + 3

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Channels, match neurons in a layer, and units."""
        return len(self.white_gain), len(self.bias), len(self.reported)

    @property
    def label_delay(self) -> int:
        """Of layer 1's spikes, so that the labels of both layers come in order of time."""
        return int(self.lag + self.windows[1] - self.windows[0])


def check(circuit: Circuit) -> None:
    """Raise ValueError unless the parts fit together, and OverflowError unless they keep within Lava's widths.

    That holds for any input up to ``input_limit``, except for lateral and plastic currents: those are checked as
    they flow.
    """
    channels, matches, units = circuit.sizes
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("white_gain", "white_bias", "white_levels"), (channels,))
    shapes |= dict.fromkeys(("drive_gain", "bias", "threshold"), (PHASES * units,))
    shapes |= {"lateral_gain": (LAYERS, matches), "duels": (len(circuit.duels), 2), "windows": (LAYERS,)}
    for name, shape in (shapes | dict.fromkeys(("amplitude_gain", "reported"), (units,))).items():
        if getattr(circuit, name).shape != shape:
            raise ValueError(f"{name} has shape {getattr(circuit, name).shape}, and not {shape}")
    whitening = circuit.whitening
    drive = circuit.drive
    whitening.check("whitening", channels, channels, whitening.target * (LONGEST_DELAY + 1) + whitening.delay, -16)
    for name in "lateral1", "forward", "lateral2":
        getattr(circuit, name).check(name, matches, matches, getattr(circuit, name).source)
    if not circuit.is_gated:
        drive.check("drive", channels, matches, drive.target)
    if not within(circuit.duels, 0, units - 1) or (np.diff(circuit.duels[:, 0]) < 0).any():
        raise ValueError("duels joins units that do not exist, or is out of order")
    if not within(np.array([circuit.lag - 1, circuit.label_delay, *circuit.windows]), 0, LONGEST_DELAY):
        raise OverflowError(f"the layers' timing needs a delay outside 0 to {LONGEST_DELAY} steps")
    reaches = {
        "whitening": circuit.whitening.reach(np.full(channels, circuit.input_limit), channels),
    }
    reaches |= _check_gating(circuit) if circuit.is_gated else {"drive": drive.reach(circuit.white_levels, matches)}
    for name, reach in reaches.items():
        if not within(reach, 0, CURRENT_LIMIT - 1):
            raise OverflowError(f"{name} could deliver {reach.max():.0f}, which is beyond 16 bits")
    # With gains of 16 bits, a product has 32, and a potential that adds two of them to a bias has 24.
    gains = circuit.white_gain, circuit.drive_gain, circuit.lateral_gain, circuit.amplitude_gain
    biases = circuit.white_bias, circuit.bias, circuit.threshold, np.array(circuit.input_limit)
    if not (
        all(within(gain, 0, CURRENT_LIMIT - 1) for gain in gains)
        and all(within(bias, -STATE_LIMIT // 2, STATE_LIMIT // 2) for bias in biases)
        and within(circuit.white_levels, 0, 2**MAX_BITS - 1)
    ):
        raise OverflowError("a neuron's constants could take its state beyond 24 bits")


def _check_gating(circuit: Circuit) -> dict[str, Array]:
    """Returns what its connections can deliver."""
    channels, matches, units = circuit.sizes
    gating = circuit.gating
    drive = circuit.drive
    shapes = {"taps": (len(gating.taps), 2), "alarm": (units,), "slope": drive.weight.shape, "mix": (matches, 2)}
    for name, shape in (shapes | {"offset": (units,), "lesson_gain": (units, 3)}).items():
        if getattr(gating, name).shape != shape:
            raise ValueError(f"{name} has shape {getattr(gating, name).shape}, and not {shape}")
    slope = drive._replace(weight=gating.slope)
    for name, part in ("drive", drive), ("slope", slope):
        part.check(name, len(gating.taps), units, part.target)
    gating.watch.check("watch", channels, units, gating.watch.target)
    gating.opens.check("opens", units, channels, gating.opens.target)
    opened = np.zeros((units, channels), np.bool_)
    opened[gating.opens.source, gating.opens.target] = True
    if not (within(gating.taps[:, 0], 0, channels - 1) and opened[drive.target, gating.taps[drive.source, 0]].all()):
        raise ValueError("a filter neuron reads a tap that does not exist, or that its sentinel does not open")
    if drive.delay.any() or gating.opens.delay.any() or (gating.opens.weight != 1).any() or (gating.alarm < 1).any():
        raise ValueError("drive and opens can have no delay, opens only weights of 1, and a sentinel no alarm under 1")
    if not within(gating.taps[:, 1], 0, LONGEST_DELAY - 1 - circuit.lesson_delay) or circuit.lag > LONGEST_DELAY:
        raise OverflowError(f"the taps need a delay outside 0 to {LONGEST_DELAY} steps")
    constants = gating.mix, gating.offset, gating.lesson_gain[:, :2]
    if not (
        all(within(values, -CURRENT_LIMIT, CURRENT_LIMIT - 1) for values in constants)
        and within(gating.lesson_gain, 0, STATE_LIMIT - 1)
        and 0 <= gating.rate_bits <= 12
    ):
        raise OverflowError("a filter neuron's constants could take its state beyond 24 bits")
    levels = circuit.white_levels[gating.taps[:, 0]]
    reaches = {"drive": drive.reach(levels, units), "slope": slope.reach(levels, units)}
    return reaches | {"watch": gating.watch.reach(circuit.white_levels, units)}
