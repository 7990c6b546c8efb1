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
    total,
    where_above,
    zeros,
)
from .lca import (
    CARRY,
    CODE,
    DRIVE,
    LIF,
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
    """Room for one presentation."""

    dynamics: Dynamics
    shown: Array  # (inputs,)
    state: Array

    @classmethod
    def of(cls, stack: Classifiers, dynamics: Dynamics) -> "Stage":
        _, size1, length = stack.atoms.shape
        state = np.empty((STATE_ROWS + dynamics.steps, size1 + stack.forward.shape[2]), np.float32)
        return cls(dynamics, np.empty(length, np.float32), state)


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
    waveforms: Array,
    row: int,
    values: int,
    gain: float,
    constant: float,
) -> tuple[int, int]:
    """Show a network one of ``waveforms``, of so many ``values``, times ``gain``. Returns its winner and its spikes."""
    shown = stage.shown
    length = len(stage.shown)
    _copy(shown, 0, waveforms, row * values, values, gain)
    store(shown, values, fill(0.0))
    shown[values] = constant
    rescale(shown, 0, length, 1 / math.sqrt(dot(shown, 0, shown, 0, length)))
    fired = _present(stack, network, stage.dynamics, shown, stage.state)
    return winner(stage.state, stack.atoms.shape[1], stack.sizes[network]), fired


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
    for row in range(len(waveforms)):
        winners[row], fired[row] = show(stack, 0, stage, waveforms, row, waveforms.shape[1], 1.0, constant)
        _copy(inputs, row * len(stage.shown), stage.shown, 0, len(stage.shown), 1.0)


@inlined
def _step(potential: Any, carry: Any, pull: Any, dynamics: Dynamics) -> tuple[Any, Any, Any]:
    """Equation 2, for a vector of neurons whose drive and current sum to ``pull``. The last result is their output."""
    potential = fma(pull - potential, dynamics.leak, potential)
    output = maximum(potential - dynamics.threshold, 0.0)
    if dynamics.neuron == TDQ:
        output, carry = tdq(output, carry, dynamics.height)
    elif dynamics.neuron == LIF:
        output, carry = lif(potential, carry, dynamics.leak)
    return potential, carry, output


@inlined
def _present(stack: Classifiers, network: int, dynamics: Dynamics, shown: Array, state: Array) -> int:
    """What ``lca.present`` leaves of layer 2 in ``state``, and both layers' spikes, sooner.

    Of two opposite atoms only one can fire, and layer 1 has no inhibition, so each pair runs all of its steps alone.
    Each step's outputs, with the atom's sign, go in a row after STATE_ROWS. Sums keep their order, and so every bit.
    """
    size1 = stack.atoms.shape[1]
    size2 = stack.forward.shape[2]
    length = shown.size
    width = state.shape[1]
    size = stack.sizes[network]
    spikes = fill(0.0)
    zero = fill(0.0)
    for i in range(0, STATE_ROWS * width, LANES):
        store(state, i, zero)
    for d in range(size):
        state[DRIVE, d] = dot(stack.atoms, (network * size1 + 2 * d) * length, shown, 0, length)
    for i in range(0, size, LANES):
        drive = load(state, DRIVE * width + i)
        potential = zero
        carry = zero
        sign = where_above(drive, 0.0, 1.0, -1.0)
        for step in range(dynamics.steps):
            potential, carry, output = _step(potential, carry, drive * sign, dynamics)
            store(state, (STATE_ROWS + step) * width + i, output * sign)
            spikes = spikes + where_above(output, 0.0, 1.0, 0.0)
    for step in range(dynamics.steps):
        readout = 1 / READOUT_STEPS if step >= dynamics.steps - READOUT_STEPS else 0.0
        now = (STATE_ROWS + step) * width
        for i in range(0, size, LANES):
            at = size1 + i
            pull = zero
            for d in range(size if step else 0):
                weights = load(stack.lateral2, (network * size2 + d) * size2 + i)
                pull = fma(weights, -item(state, now - width + size1 + d), pull)
            for d in range(size):
                pull = fma(load(stack.forward, (network * size1 + 2 * d) * size2 + i), item(state, now + d), pull)
            potential, carry, output = _step(
                load(state, POTENTIAL * width + at), load(state, CARRY * width + at), pull, dynamics
            )
            store(state, POTENTIAL * width + at, potential)
            store(state, CARRY * width + at, carry)
            store(state, now + at, output)
            store(state, CODE * width + at, fma(output, readout, load(state, CODE * width + at)))
            spikes = spikes + where_above(output, 0.0, 1.0, 0.0)
    return int(total(spikes))
