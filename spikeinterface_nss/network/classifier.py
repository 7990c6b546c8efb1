"""The adaptive preset's networks, whose weights follow from the templates.

The input is a whitened waveform with one constant appended, scaled to unit norm; the constant keeps the amplitude
visible. Layer 1 has a pair of opposite atoms for each direction in which the rival templates differ. Layer 2 has a
neuron for each rival, driven by the cosine between the input and that template with the same constant appended. That
ranks the rivals as their likelihoods do, under a Gaussian prior on the amplitude. They inhibit each other equally.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels import (
    LANES,
    Array,
    add_scaled,
    dot,
    fill,
    fma,
    inlined,
    inner,
    item,
    lean_kernel,
    load,
    maximum,
    padded,
    rescale,
    store,
    where_above,
    zeros,
)
from .lca import (
    CARRY,
    CODE,
    CURRENT,
    DRIVE,
    LIF,
    OUTPUT,
    POTENTIAL,
    READOUT_STEPS,
    STATE_ROWS,
    TDQ,
    Dynamics,
    Weights,
    lif,
    tdq,
    winner,
)

#: The time step of the LCA, over its time constant.
LEAK = 0.125
#: Its sparsity threshold.
THRESHOLD = 0.005
#: Its steps for each spike, in which it settles.
STEPS = 48
LAYER1_PEAK = 0.85  # each atom is scaled so that no template drives it further; spikes then use their whole range
LAYER2_GAIN = 3.0
NOISE_MARGIN = 2.0  # noise levels of headroom above a template's drive


class Classifiers(NamedTuple):
    """Networks of equal size, stacked."""

    atoms: Array  # (networks, layer 1, inputs)
    lateral1: Array  # (layer 1, layer 1): zeros, since the directions are orthogonal
    forward: Array  # (networks, layer 1, layer 2)
    lateral2: Array  # (networks, layer 2, layer 2)
    sizes: Array  # (networks,): rivals

    @classmethod
    def of(cls, rivals: Array, sizes: Array, costs: Array, constant: float) -> "Classifiers":
        """For the first ``sizes[n]`` of ``rivals`` (networks, most, values), whose prior ``costs`` are log odds."""
        count, most, values = rivals.shape
        size1 = padded(2 * most)
        size2 = padded(most)
        atoms = zeros(count, size1, values + LANES)
        forward = zeros(count, size1, size2)
        used = np.arange(size2) < sizes[:, None]
        lateral2 = (used[:, :, None] & used[:, None] & ~np.eye(size2, dtype=np.bool_)).astype(np.float32)
        _wire(rivals, sizes, costs, constant, atoms, forward, zeros(most + 1, values + LANES), np.empty(most))
        return cls(atoms, zeros(size1, size1), forward, lateral2, sizes)

    def weights(self, network: int) -> Weights:
        return Weights(self.atoms[network], self.lateral1, self.forward[network], self.lateral2[network])


class Stage(NamedTuple):
    """Room to show one network LANES inputs at once. Each has a lane of every vector, and none affects another."""

    dynamics: Dynamics
    shown: Array  # (inputs,): the last one
    layer1: Array  # (STATE_ROWS, pairs of atoms, LANES)
    layer2: Array  # (STATE_ROWS, rivals, LANES)
    fired: Array  # (LANES,): the spikes of both layers
    lone_state: Array  # for ``settle_alone``: STATE_ROWS, then each step's outputs; layer 1's columns, then layer 2's

    @classmethod
    def of(cls, stack: Classifiers, dynamics: Dynamics) -> "Stage":
        size = stack.forward.shape[2]
        layer1, layer2 = zeros(2, STATE_ROWS, size, LANES)
        lone_state = zeros(STATE_ROWS + dynamics.steps, 2 * size)
        return cls(dynamics, zeros(stack.atoms.shape[2]), layer1, layer2, zeros(LANES), lone_state)


def dynamics_of(neuron: str, bit_width: int) -> Dynamics:
    return Dynamics.of(neuron, bit_width, LEAK, THRESHOLD, STEPS)


@inlined
def _copy(target: Array, start: int, source: Array, source_start: int, count: int, scale: float) -> None:
    for i in range(0, count, LANES):
        store(target, start + i, load(source, source_start + i) * scale)


@lean_kernel
def _wire(
    rivals: Array, sizes: Array, costs: Array, constant: float, atoms: Array, forward: Array, rest: Array, norms: Array
) -> None:
    """Gram-Schmidt, always on the longest remainder, so that fine differences get directions of their own.

    ``rest`` and ``norms`` are room to work in; the last row of ``rest`` holds the direction.
    """
    _, most, values = rivals.shape
    size1, length = atoms.shape[1:]
    direction = most * length
    for n in range(len(rivals)):
        for r in range(sizes[n]):
            at = (n * most + r) * values
            norms[r] = math.sqrt(dot(rivals, at, rivals, at, values) + constant * constant)
            _copy(rest, r * length, rivals, at, values, 1 / norms[r])
            store(rest, r * length + values, fill(0.0))
            rest[r, values] = (constant - costs[n, r] / constant) / norms[r]
        for d in range(sizes[n]):
            pivot = 0
            longest = 0.0
            for r in range(sizes[n]):
                size = dot(rest, r * length, rest, r * length, length)
                if size > longest:
                    pivot = r
                    longest = size
            if longest < 1e-6:
                break
            _copy(rest, direction, rest, pivot * length, length, 1 / math.sqrt(longest))
            reach = 0.0
            for r in range(sizes[n]):
                forward[n, 2 * d, r] = share = dot(rest, r * length, rest, direction, length)
                add_scaled(rest, r * length, rest, direction, length, -share)
                reach = max(reach, abs(share) + NOISE_MARGIN / norms[r])
            gain = LAYER1_PEAK / min(reach, 1.0)
            _copy(atoms, (n * size1 + 2 * d) * length, rest, direction, length, gain)
            _copy(atoms, (n * size1 + 2 * d + 1) * length, rest, direction, length, -gain)
            for r in range(sizes[n]):
                forward[n, 2 * d, r] *= LAYER2_GAIN / gain
                forward[n, 2 * d + 1, r] = -forward[n, 2 * d, r]


@inner
def show(
    stack: Classifiers,
    network: int,
    stage: Stage,
    lane: int,
    waveforms: Array,
    row: int,
    values: int,
    gain: float,
    constant: float,
) -> None:
    """Drive a network's ``lane`` with one of ``waveforms``, of so many ``values``, times ``gain``."""
    shown = stage.shown
    length = len(stage.shown)
    _copy(shown, 0, waveforms, row * values, values, gain)
    store(shown, values, fill(0.0))
    shown[values] = constant
    rescale(shown, 0, length, 1 / math.sqrt(dot(shown, 0, shown, 0, length)))
    for pair in range(stack.sizes[network]):
        atom = network * stack.atoms.shape[1] + 2 * pair
        stage.layer1[DRIVE, pair, lane] = dot(stack.atoms, atom * length, shown, 0, length)


@inner
def settle(stack: Classifiers, network: int, stage: Stage) -> None:
    """Run all lanes from rest, as ``lca.present`` runs one input. Sums keep their order, and so every bit."""
    size = stack.sizes[network]
    row = stage.layer1.shape[1] * LANES
    for at in range((DRIVE + 1) * row, STATE_ROWS * row, LANES):  # all but the first row, which ``show`` has filled
        store(stage.layer1, at, fill(0.0))
        store(stage.layer2, at, fill(0.0))
    fired = fill(0.0)
    for step in range(stage.dynamics.steps):
        readout = 1 / READOUT_STEPS if step >= stage.dynamics.steps - READOUT_STEPS else 0.0
        fired = fired + _step_layer1(stage, size)
        _sum_currents(stack, network, stage)
        fired = fired + _step_layer2(stage, size, readout)
    store(stage.fired, 0, fired)


@inner
def winner_in(stack: Classifiers, network: int, stage: Stage, lane: int) -> int:
    """The rival that has won in a lane of a settled network, or -1."""
    return winner(stage.layer2[:, :, lane], 0, stack.sizes[network])


def classify(stack: Classifiers, dynamics: Dynamics, waveforms: Array, constant: float) -> tuple[Array, Array, Array]:
    """Show the first network each of ``waveforms`` (spikes, values). Returns its winners, spikes and inputs."""
    winners, fired = np.empty((2, len(waveforms)), np.int64)
    inputs = np.empty((len(waveforms), stack.atoms.shape[2]), np.float32)
    _classify(stack, Stage.of(stack, dynamics), waveforms, constant, winners, fired, inputs)
    return winners, fired, inputs


@lean_kernel
def _classify(
    stack: Classifiers, stage: Stage, waveforms: Array, constant: float, winners: Array, fired: Array, inputs: Array
) -> None:
    for first in range(0, len(waveforms), LANES):
        count = min(LANES, len(waveforms) - first)
        for lane in range(count):
            show(stack, 0, stage, lane, waveforms, first + lane, waveforms.shape[1], 1.0, constant)
            _copy(inputs, (first + lane) * len(stage.shown), stage.shown, 0, len(stage.shown), 1.0)
        settle(stack, 0, stage)
        for lane in range(count):
            winners[first + lane] = winner_in(stack, 0, stage, lane)
            fired[first + lane] = stage.fired[lane]


@inlined
def integrate(potential: Any, carry: Any, pull: Any, dynamics: Dynamics) -> tuple[Any, Any, Any]:
    """Equation 2, for a vector of neurons whose drive and current sum to ``pull``. The last result is their output."""
    potential = fma(pull - potential, dynamics.leak, potential)
    output = maximum(potential - dynamics.threshold, 0.0)
    if dynamics.neuron == TDQ:
        output, carry = tdq(output, carry, dynamics.height)
    elif dynamics.neuron == LIF:
        output, carry = lif(potential, carry, dynamics.leak)
    return potential, carry, output


@inlined
def _step(layer: Array, at: int, pull: Any, dynamics: Dynamics) -> Any:
    """Integrate the neuron whose lanes begin ``at`` in each row. Returns its output."""
    row = layer.shape[1] * LANES
    potential = load(layer, POTENTIAL * row + at)
    carry = load(layer, CARRY * row + at)
    potential, carry, output = integrate(potential, carry, pull, dynamics)
    store(layer, POTENTIAL * row + at, potential)
    store(layer, CARRY * row + at, carry)
    return output


@inlined
def _step_layer1(stage: Stage, size: int) -> Any:
    """Of two opposite atoms only one can fire, so each pair is one neuron whose output has a sign. Counts spikes."""
    layer = stage.layer1
    row = layer.shape[1] * LANES
    fired = fill(0.0)
    for at in range(0, size * LANES, LANES):
        drive = load(layer, DRIVE * row + at)
        sign = where_above(drive, 0.0, 1.0, -1.0)
        output = _step(layer, at, drive * sign, stage.dynamics)
        store(layer, OUTPUT * row + at, output * sign)
        fired = fired + where_above(output, 0.0, 1.0, 0.0)
    return fired


@inlined
def _sum_currents(stack: Classifiers, network: int, stage: Stage) -> None:
    """Into layer 2: inhibition by its own last outputs, and excitation by layer 1's new ones."""
    size = stack.sizes[network]
    _, size1, size2 = stack.forward.shape
    row = size2 * LANES
    for neuron in range(0, size, 4):  # four sums at once, since each addition must wait for the last
        zero = fill(0.0)
        sums = zero, zero, zero, zero
        for sender in range(size):
            output = zero - load(stage.layer2, OUTPUT * row + sender * LANES)
            sums = _add_weighted(sums, output, stack.lateral2, (network * size2 + sender) * size2 + neuron)
        for sender in range(size):
            output = load(stage.layer1, OUTPUT * row + sender * LANES)
            sums = _add_weighted(sums, output, stack.forward, (network * size1 + 2 * sender) * size2 + neuron)
        for i in range(4):
            store(stage.layer2, CURRENT * row + (neuron + i) * LANES, sums[i])


@inlined
def _add_weighted(sums: Any, output: Any, weights: Array, at: int) -> Any:
    return (
        fma(output, item(weights, at), sums[0]),
        fma(output, item(weights, at + 1), sums[1]),
        fma(output, item(weights, at + 2), sums[2]),
        fma(output, item(weights, at + 3), sums[3]),
    )


@inlined
def _step_layer2(stage: Stage, size: int, readout: float) -> Any:
    """Its outputs count towards the code with the weight ``readout``. Counts spikes."""
    layer = stage.layer2
    row = layer.shape[1] * LANES
    fired = fill(0.0)
    for at in range(0, size * LANES, LANES):
        output = _step(layer, at, load(layer, CURRENT * row + at), stage.dynamics)
        store(layer, OUTPUT * row + at, output)
        store(layer, CODE * row + at, fma(output, readout, load(layer, CODE * row + at)))
        fired = fired + where_above(output, 0.0, 1.0, 0.0)
    return fired
