"""A network for snippets in integers, and the choice of its scales."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._kernels import Array
from ..frontend.inputs import cut_snippets, network_inputs
from ..network.lca import LIF_THRESHOLD
from ..network.widths import CURRENT_BITS, CURRENT_LIMIT, STATE_LIMIT

LEAK_BITS = 12
INPUT_ONE = 1 << 14  # an input of unit norm is sent as graded spikes of 16 bits
HEADROOM = 1.1  # for rounding
CONNECTIONS = ("drive", "lateral1", "forward", "lateral2")


class Connection(NamedTuple):
    weights: Array  # (to, from), of ``weight_bits`` with a sign
    exponent: int  # the sum is scaled by 2 to this power, and must then fit in a current
    gain: int = 0  # the neuron shifts that current left by this many bits

    def parts(self, weight_bits: int) -> list[tuple[Array, int, bool]]:
        """Loihi's weights have 8 bits, so 12 take two in parallel. Each part: weights, exponent, whether signed."""
        weights = self.weights.astype(np.int32)
        if weight_bits == 8:
            return [(2 * weights, self.exponent - 1, True)]
        return [(2 * (weights >> 4), self.exponent + 3, True), (weights & 15, self.exponent, False)]


class Layer(NamedTuple):
    shift: int  # the smallest spike stands for 2 to this power, in the units of the potential
    threshold: int  # λ for TDQ, and the second potential's threshold for LIF


@dataclass(frozen=True, kw_only=True)
class ChipNetwork:
    """Both layers in Loihi's arithmetic, and the constants with which a host prepares their input."""

    kind: ClassVar[str] = "snippets"
    group: int | str
    channels: Array  # of the recording, in the order in which the network takes them
    unit_ids: Array  # (layer 2,): the unit that each winner names; -1 is background
    neuron: str  # "tdq" or "lif"
    bit_width: int
    weight_bits: int
    steps: int
    leak: int  # γ, in 4096ths
    sparsity_threshold: float  # λ, before scaling
    drive: Connection
    lateral1: Connection
    forward: Connection
    lateral2: Connection
    layer1: Layer
    layer2: Layer
    front_end: dict[str, Array]
    current_bits: int = CURRENT_BITS  # 24 in a file of version 1, whose currents a chip may not carry

    @property
    def levels(self) -> int:
        """The largest spike, which stands for an activation of 1."""
        return 2**self.bit_width - 1

    @property
    def sizes(self) -> tuple[int, int, int]:
        """Inputs, layer 1 and layer 2."""
        return self.drive.weights.shape[1], len(self.lateral1.weights), len(self.lateral2.weights)

    def encode(self, waveforms: Any, sampling_frequency: float) -> Array:
        """Integer inputs for snippets (spikes, samples, this network's channels), filtered as its training data was."""
        snippets = np.asarray(waveforms, np.float32)
        if snippets.ndim != 3 or snippets.shape[2] != len(self.channels) or not np.isfinite(snippets).all():
            raise ValueError(
                f"waveforms must be finite and of shape (spikes, samples, {len(self.channels)}), not {snippets.shape}."
            )
        return self._integers(network_inputs(self.front_end, snippets, float(sampling_frequency)))

    def encode_traces(self, traces: Any, sample_indices: Any) -> Array:
        """Integer inputs for the spikes at ``sample_indices`` in raw ``traces`` (samples, all channels)."""
        traces = np.asarray(traces)
        frames = np.asarray(sample_indices)
        if traces.ndim != 2 or traces.shape[1] <= self.channels.max():
            raise ValueError(f"traces has shape {traces.shape}, and the network reads channels {self.channels}.")
        if frames.ndim != 1 or ((frames < 0) | (frames >= len(traces))).any():
            raise ValueError(f"sample_indices must be a list of samples from 0 to {len(traces) - 1}.")
        snippets = cut_snippets(self.front_end, traces[:, self.channels], frames)
        return self._integers(network_inputs(self.front_end, snippets, None))

    def _integers(self, inputs: Array) -> Array:
        return np.rint(inputs[:, : self.sizes[0]] * INPUT_ONE).astype(np.int32)


def quantise(
    matrices: list[Array], neuron: str, bit_width: int, weight_bits: int, leak: int, threshold: float
) -> dict[str, Any]:
    """The fields of a ChipNetwork that follow from real ``matrices`` (to, from), in the order of CONNECTIONS.

    A layer's scale is the largest at which its states fit even if every neuron fires its largest spike at once.
    A connection's gain is the least at which its current then fits.
    """
    bit_width = 1 if neuron == "lif" else bit_width
    drive, lateral1, forward, lateral2 = matrices
    reaches = (np.linalg.norm(drive, axis=1), np.abs(forward).sum(axis=1))
    fields: dict[str, Any] = {"neuron": neuron, "bit_width": bit_width, "weight_bits": weight_bits, "leak": leak}
    levels = 2**bit_width - 1
    units = []
    for name, reach, lateral in zip(("layer1", "layer2"), reaches, (lateral1, lateral2)):
        bound = HEADROOM * max(float((reach + np.abs(lateral).sum(axis=1)).max()), 1.0) + 1
        bound *= (1 << LEAK_BITS) / leak if neuron == "lif" else 1
        shift = math.floor(math.log2(STATE_LIMIT / bound / levels))
        if shift < 0:
            raise OverflowError(f"{name}'s potentials could reach {bound:.0f}, too much for 24 bits: use fewer bits.")
        fields[name] = Layer(shift, round((LIF_THRESHOLD if neuron == "lif" else threshold) * (levels << shift)))
        units.append(2.0**shift)
    for name, matrix, unit in zip(CONNECTIONS, matrices, _message_units(units, levels)):
        scaled = matrix.astype(np.float64) * unit
        top = 2 ** (weight_bits - 1) - 1
        exponent = math.ceil(math.log2(np.abs(scaled).max() / top)) if scaled.any() else 0
        weights = np.rint(scaled / 2.0**exponent).astype(np.int16)
        order, largest = (2, INPUT_ONE) if name == "drive" else (1, levels)  # only an input's norm is bounded
        parts = Connection(weights, exponent).parts(weight_bits)
        reach = np.sum([np.linalg.norm(part, order, axis=1) * 2.0**power for part, power, _ in parts], axis=0).max()
        gain = math.ceil(math.log2(max(HEADROOM * largest * reach / CURRENT_LIMIT, 1)))
        fields[name] = Connection(weights, exponent - gain, gain)
    return fields | {"sparsity_threshold": threshold, "current_bits": CURRENT_BITS}


def real_matrices(network: ChipNetwork) -> list[Array]:
    """The inverse of ``quantise``, but for rounding."""
    units = _message_units([2.0**network.layer1.shift, 2.0**network.layer2.shift], network.levels)
    connections = (getattr(network, name) for name in CONNECTIONS)
    return [weights * 2.0 ** (exponent + gain) / unit for (weights, exponent, gain), unit in zip(connections, units)]


def _message_units(smallest_spikes: list[float], levels: int) -> list[float]:
    """What a message of 1 through a weight of 1.0 adds to the current, for each of CONNECTIONS."""
    first, second = smallest_spikes
    return [first * levels / INPUT_ONE, first, second, second]
