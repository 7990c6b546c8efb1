"""Every connection of a streaming network, those of weight 1 included: what Lava builds, and what is counted."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..network.streaming.circuit import ALARM_STEPS, LAYERS, PHASES, Circuit
from ..network.streaming.dynamics import Activity
from ..network.streaming.synapses import Synapses

INPUT = "samples"


class Projection(NamedTuple):
    source: str  # INPUT, or a field of Activity
    source_layer: int | None
    population: str  # a key of ``populations``
    layer: int | None
    dendrite: str
    synapses: Synapses
    is_plastic: bool = False

    def sent(self, activity: Activity) -> Array:
        """The part of ``activity`` that this link carries."""
        values = getattr(activity, self.source)
        return values if self.source_layer is None else values[..., self.source_layer, :]


def links(circuit: Circuit) -> list[Projection]:
    """A duel neuron's two dendrites are one port: all holders, and then all challengers."""
    matches = np.arange(circuit.sizes[1])
    duels = np.arange(len(circuit.duels))
    one = np.ones((), np.int32)
    reported = circuit.reported[matches // PHASES]

    def straight(delay: int, weight: Array = one) -> Synapses:
        return Synapses.of(matches, matches, np.array(delay), weight)

    to_duels = Synapses.of(circuit.duels.T.ravel(), np.arange(2 * len(duels)), 0 * one, one)
    found = [
        Projection(INPUT, None, "white", None, "a_in", circuit.whitening),
        *(_gating(circuit) if circuit.is_gated else [Projection("white", None, "match", 0, "a_in", circuit.drive)]),
        *[Projection("relays", None, "match", 0, "a_in", straight(0))] * circuit.is_gated,
        Projection("relays", None, "match", 1, "a_in", straight(circuit.lag - 1 + circuit.is_gated)),
        Projection("spikes", 0, "match", 0, "lateral_in", circuit.lateral1),
        Projection("spikes", 0, "match", 1, "lateral_in", circuit.forward),
        Projection("spikes", 1, "match", 1, "lateral_in", circuit.lateral2),
    ]
    for layer in range(LAYERS):
        found += [
            Projection("bids", layer, "hold", layer, "a_in", straight(0)),
            Projection("holds", layer, "duel", layer, "a_in", to_duels),
            Projection(
                "vetoes", layer, "hold", layer, "veto_in", Synapses.of(duels, circuit.duels[:, 0], 0 * one, one)
            ),
            Projection("spikes", layer, "label", None, "a_in", straight(0 if layer else circuit.label_delay, reported)),
        ]
    return [link for link in found if len(link.synapses.source)]


def _gating(circuit: Circuit) -> list[Projection]:
    gating = circuit.gating
    drive = circuit.drive
    units = np.arange(circuit.sizes[2])
    one = np.ones((), np.int32)
    channels, delays = gating.taps.T
    taps = np.arange(len(gating.taps))
    plastic = gating.rate_bits > 0
    found = [
        Projection("white", None, "sentinel", None, "a_in", gating.watch),
        Projection("alarms", None, "gate", None, "a_in", gating.opens),
        Projection("white", None, "tap", None, "a_in", Synapses.of(channels, taps, delays, one)),
        Projection("gates", None, "tap", None, "gate_in", Synapses.of(channels, taps, 0 * one, one)),
        Projection("alarms", None, "filter", None, "gate_in", Synapses.of(units, units, (ALARM_STEPS - 1) * one, one)),
        Projection("taps", None, "filter", None, "a_in", drive if plastic else Synapses.of(*drive), plastic),
        Projection("taps", None, "filter", None, "slope_in", Synapses.of(*drive[:3], gating.slope)),
    ]
    if not plastic:
        return found
    matches = np.arange(circuit.sizes[1])
    echo = (circuit.lesson_delay - 1) * one
    return [
        *found,
        Projection("spikes", 0, "filter", None, "fired_in", Synapses.of(matches, matches // PHASES, 0 * one, one)),
        Projection(
            "relays", None, "filter", None, "echo_in", Synapses.of(units * PHASES + PHASES // 2, units, echo, one)
        ),
        Projection("slopes", None, "filter", None, "slope_echo_in", Synapses.of(units, units, echo, one)),
    ]


def populations(circuit: Circuit) -> dict[tuple[str, int | None], int]:
    """The neurons of each population and layer."""
    channels, matches, units = circuit.sizes
    sizes: dict[tuple[str, int | None], int] = {("white", None): channels, ("label", None): matches}
    if circuit.is_gated:
        front = {"sentinel": units, "gate": channels, "tap": len(circuit.gating.taps), "filter": units}
        sizes |= {(name, None): size for name, size in front.items()}
    for layer in range(LAYERS):
        sizes |= {("match", layer): matches, ("hold", layer): units, ("duel", layer): len(circuit.duels)}
    return sizes


def stage_of(population: str, layer: int | None) -> int:
    """Each has cores of its own: all that comes before the layers; layer 1; and layer 2 with the labels."""
    return 2 if population == "label" else 0 if layer is None else layer + 1


def messages(link: Projection, inputs: Array, counts: Activity) -> Array:
    """How many each of its synapses carried. A sample of ``inputs`` (steps, channels) is one, unless it is 0."""
    return (np.count_nonzero(inputs, axis=0) if link.source == INPUT else link.sent(counts))[link.synapses.source]


def updates(circuit: Circuit, counts: Activity) -> int:
    """Of plastic synapses."""
    return int(counts.lessons[circuit.drive.target].sum()) if circuit.gating.rate_bits else 0


def operations(circuit: Circuit, inputs: Array, counts: Activity) -> int:
    """Each message through a synapse is one, and so is each update of a synapse."""
    return updates(circuit, counts) + sum(int(messages(link, inputs, counts).sum()) for link in links(circuit))
