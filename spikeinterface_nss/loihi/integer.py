"""The integer model of a network for snippets: the specification of what the chip, and Lava, must compute."""

from typing import Any, NamedTuple, overload

import numpy as np

from .._kernels import Array, kernel
from ..network.lca import READOUT_STEPS
from ..network.widths import STATE_LIMIT
from .chip import LEAK_BITS, ChipNetwork, Connection
from .stream import StreamNetwork, StreamRun

_POTENTIAL, _CARRY, _SPIKE, _CURRENT = range(4)
BATCH = 256  # waveforms, which bounds the memory of a run that keeps no spike trains


class Run(NamedTuple):
    """What a network did with some inputs."""

    labels: Array  # (waveforms,): unit ids; -1 is none
    spike_counts: Array  # (waveforms, 2): spikes of any height, in each layer
    spikes1: Array | None  # (waveforms, steps, layer 1): each spike's height, if they were recorded
    spikes2: Array | None

    @classmethod
    def of(cls, network: ChipNetwork, spikes1: Array, spikes2: Array, potentials: Array, record: bool) -> "Run":
        """The winner fired most in the last steps; ties go to the higher of the last ``potentials``."""
        codes = spikes2[:, -READOUT_STEPS:].sum(axis=1, dtype=np.int64)
        winners = (codes * (2 * STATE_LIMIT) + potentials).argmax(axis=1)
        labels = np.where(potentials.any(axis=1), network.unit_ids[winners], -1)
        counts = np.stack([np.count_nonzero(spikes, axis=(1, 2)) for spikes in (spikes1, spikes2)], axis=1)
        return cls(labels, counts, spikes1 if record else None, spikes2 if record else None)


def checked_inputs(network: ChipNetwork, inputs: Any) -> Array:
    values = np.asarray(inputs)
    if values.dtype.kind not in "iu" or values.shape[1:] != network.sizes[:1]:
        raise ValueError(
            f"inputs must be integers of shape (waveforms, {network.sizes[0]}), as `encode` gives them, "
            f"not {values.dtype} {values.shape}."
        )
    if values.size and (values.max() >= STATE_LIMIT or values.min() < -STATE_LIMIT):
        raise OverflowError("An input does not fit in 24 bits.")
    return np.ascontiguousarray(values, np.int64)


@overload
def simulate(network: ChipNetwork, inputs: Any, *, record: bool = False) -> Run: ...
@overload
def simulate(network: StreamNetwork, inputs: Any, *, record: bool = False) -> StreamRun: ...
def simulate(network: ChipNetwork | StreamNetwork, inputs: Any, *, record: bool = False) -> Run | StreamRun:
    """Run the integer model on ``inputs`` that the network has encoded. With ``record``, keep every step's spikes.

    Raises OverflowError if a current leaves its 16 bits or a state its 24, which encoded inputs cannot cause.
    """
    if isinstance(network, StreamNetwork):
        return network.simulate(inputs, record)
    values = checked_inputs(network, inputs)
    _, size1, size2 = network.sizes
    runs = []
    synapses = tuple(
        _stacked(part, network) for part in (network.drive, network.lateral1, network.forward, network.lateral2)
    )
    constants = np.array(
        [[network.neuron == "lif", network.leak, network.levels, *layer] for layer in (network.layer1, network.layer2)]
    )
    for start in range(0, max(len(values), 1), BATCH):
        batch = values[start : start + BATCH]
        spikes1, spikes2 = (np.zeros((len(batch), network.steps, size), np.uint8) for size in (size1, size2))
        potentials = np.zeros((len(batch), size2), np.int64)
        row = _run(batch, synapses, constants, spikes1, spikes2, potentials)
        if row >= 0:
            raise OverflowError(
                f"Waveform {start + row} drove a current beyond {network.current_bits} bits, or a state beyond 24. "
                "Inputs must have unit norm."
            )
        runs.append(Run.of(network, spikes1, spikes2, potentials, record))
    labels, counts, *trains = zip(*runs)
    first, second = (np.concatenate(train) if record else None for train in trains)
    return Run(np.concatenate(labels), np.concatenate(counts), first, second)


def _stacked(connection: Connection, network: ChipNetwork) -> tuple[Array, Array, int, int]:
    """(parts, from, to), each part's exponent, the gain, and the limit of a current."""
    weights, exponents, _ = zip(*connection.parts(network.weight_bits))
    stack = np.ascontiguousarray(np.transpose(weights, (0, 2, 1)), np.int64)
    return stack, np.array(exponents, np.int64), connection.gain, 1 << network.current_bits - 1


@kernel
def _deliver(synapses: tuple[Array, Array, int, int], messages: Array, current: Array, sums: Array) -> bool:
    """Add each part's weighted sum, shifted on its own, to ``current``. False if a width was outgrown.

    A sum has 32 bits. Once shifted it must be within the limit, and so must the parts together.
    """
    weights, exponents, gain, limit = synapses
    fits = True
    together = sums[1]
    together[:] = 0
    for part in range(len(weights)):
        sums[0] = 0
        for source in range(len(messages)):
            if messages[source]:
                for target in range(len(current)):
                    sums[0, target] += weights[part, source, target] * messages[source]
        for target in range(len(current)):
            shifted = (sums[0, target] << max(exponents[part], 0)) >> max(-exponents[part], 0)
            together[target] += shifted
            fits &= abs(sums[0, target]) < 1 << 31 and max(abs(shifted), abs(together[target])) < limit
            current[target] += shifted << gain
    return fits


@kernel
def _step(state: Array, constants: Array, spikes: Array) -> bool:
    """Equations 2 and 4, or the LIF neuron. It uses up the current. False if a state outgrew 24 bits."""
    lif, leak, levels, shift, threshold = constants
    fits = True
    for i in range(state.shape[1]):
        potential = state[_POTENTIAL, i] + ((state[_CURRENT, i] - state[_POTENTIAL, i]) * leak >> LEAK_BITS)
        if lif:
            owed = state[_CARRY, i] - (state[_CARRY, i] * leak >> LEAK_BITS) + potential
            spike = 1 if owed > threshold else 0
        else:
            owed = state[_CARRY, i] + min(max(potential - threshold, 0), levels << shift)
            spike = min(owed >> shift, levels)
        fits &= max(abs(state[_CURRENT, i]), abs(potential), abs(owed)) < STATE_LIMIT
        state[_POTENTIAL, i] = potential
        state[_CARRY, i] = owed - (spike << shift)
        state[_CURRENT, i] = 0
        state[_SPIKE, i] = spikes[i] = spike
    return fits


@kernel
def _run(inputs: Array, synapses: Any, constants: Array, spikes1: Array, spikes2: Array, potentials: Array) -> int:
    """Returns the first row that overflowed, or -1.

    Every synapse delays by one step. Layer 2 starts one step after layer 1, so its step t sees layer 1's step t.
    """
    drive, lateral1, forward, lateral2 = synapses
    size1 = spikes1.shape[2]
    size2 = spikes2.shape[2]
    sums = np.zeros((2, max(size1, size2)), np.int64)
    for row in range(len(inputs)):
        first = np.zeros((4, size1), np.int64)
        second = np.zeros((4, size2), np.int64)
        bias = np.zeros(size1, np.int64)
        fits = _deliver(drive, inputs[row], bias, sums)
        for step in range(spikes1.shape[1]):
            for i in range(size1):
                first[_CURRENT, i] = bias[i]
            fits &= _deliver(lateral1, first[_SPIKE], first[_CURRENT], sums)
            fits &= _step(first, constants[0], spikes1[row, step])
            fits &= _deliver(forward, first[_SPIKE], second[_CURRENT], sums)
            fits &= _deliver(lateral2, second[_SPIKE], second[_CURRENT], sums)
            fits &= _step(second, constants[1], spikes2[row, step])
        if not fits:
            return row
        for i in range(size2):
            potentials[row, i] = second[_POTENTIAL, i]
    return -1
