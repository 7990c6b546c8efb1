"""Inference in the two-layer network. Equation numbers are those of Mélot et al. (2025).

Each layer minimises ½‖x − Da‖² + λ‖a‖₁ over a ≥ 0 (equation 1). Arrays are float32, and every axis is padded with
zeros to a multiple of LANES; a neuron without weights never fires.
"""

from typing import Any, NamedTuple

import numpy as np

from .._kernels import (
    LANES,
    Array,
    above,
    add_scaled,
    dot,
    fill,
    floor,
    fma,
    inner,
    kernel,
    load,
    lowest_bit,
    maximum,
    minimum,
    store,
    where_above,
)

#: The kinds of neuron.
TDQ = 0
LIF = 1
CONTINUOUS = 2
NEURONS = {"tdq": TDQ, "lif": LIF, "continuous": CONTINUOUS}
LIF_THRESHOLD = 1.06  # Table 2
READOUT_STEPS = 10  # the code is the mean output of this many last steps

# Rows of a state array. Its columns are layer 1's neurons and then layer 2's.
DRIVE, POTENTIAL, CARRY, OUTPUT, CURRENT, CODE = range(6)
STATE_ROWS = 6


class Dynamics(NamedTuple):
    """How the neurons of both layers behave."""

    neuron: int  # TDQ, LIF or CONTINUOUS
    height: float  # s, the smallest graded spike
    leak: float  # γ = Δt / τ
    threshold: float  # λ
    steps: int

    @classmethod
    def of(cls, neuron: str, bit_width: int, leak: float, threshold: float, steps: int) -> "Dynamics":
        return cls(NEURONS[neuron], 1 / (2**bit_width - 1), float(leak), float(threshold), int(steps))


class Weights(NamedTuple):
    """A network's synapses. Rows of the last three belong to the sending neuron."""

    atoms: Array  # (layer 1, inputs): Dᵀ
    lateral1: Array  # (layer 1, layer 1): inhibition, W = DᵀD − I
    forward: Array  # (layer 1, layer 2): excitation of layer 2
    lateral2: Array  # (layer 2, layer 2): inhibition


class Response(NamedTuple):
    """What a network did with each of some waveforms."""

    winners: Array  # (waveforms,): layer 2's most active neuron, or -1
    codes1: Array  # (waveforms, layer 1)
    codes2: Array  # (waveforms, layer 2)
    spikes: Array  # (waveforms, 2): spikes of any height, in each layer


@inner
def tdq(activation: Any, carry: Any, height: float) -> tuple[Any, Any]:
    """Equation 4, with the error carried on (v ← v + a − ã). A spike of N bits is at most 1."""
    owed = minimum(activation, 1.0) + carry
    spike = minimum(floor(owed * (1 / height)) * height, 1.0)
    spike = maximum(spike, 0.0)
    return spike, owed - spike


@inner
def lif(potential: Any, membrane: Any, leak: float) -> tuple[Any, Any]:
    """A second potential leaks, integrates the first, and loses 1 with each spike."""
    membrane = fma(membrane, 1 - leak, potential)
    spike = where_above(membrane, LIF_THRESHOLD, 1.0, 0.0)
    return spike, membrane - spike


@inner
def _integrate(state: Array, start: int, stop: int, dynamics: Dynamics, readout: float) -> None:
    """Equation 2 for neurons start..stop: u += γ (drive + synaptic current − u); then their outputs."""
    width = state.shape[1]
    for i in range(start, stop, LANES):
        potential = load(state, POTENTIAL * width + i)
        carry = load(state, CARRY * width + i)
        pull = load(state, DRIVE * width + i) + load(state, CURRENT * width + i) - potential
        potential = fma(pull, dynamics.leak, potential)
        output = maximum(potential - dynamics.threshold, 0.0)
        if dynamics.neuron == TDQ:
            output, carry = tdq(output, carry, dynamics.height)
        elif dynamics.neuron == LIF:
            output, carry = lif(potential, carry, dynamics.leak)
        store(state, POTENTIAL * width + i, potential)
        store(state, CARRY * width + i, carry)
        store(state, OUTPUT * width + i, output)
        store(state, CURRENT * width + i, fill(0.0))
        store(state, CODE * width + i, fma(output, readout, load(state, CODE * width + i)))


@inner
def present(weights: Weights, dynamics: Dynamics, inputs: Array, row: int, state: Array) -> tuple[int, int]:
    """Show ``inputs[row]`` to a network at rest. Leaves the codes in ``state``; returns each layer's spike count."""
    size1, size2 = weights.forward.shape
    length = weights.atoms.shape[1]
    width = state.shape[1]
    for i in range(0, state.size, LANES):
        store(state, i, fill(0.0))
    for i in range(size1):
        state[DRIVE, i] = dot(weights.atoms, i * length, inputs, row * length, length)
    current1 = CURRENT * width
    current2 = CURRENT * width + size1
    spikes1 = spikes2 = 0
    for step in range(dynamics.steps):
        readout = 1 / READOUT_STEPS if step >= dynamics.steps - READOUT_STEPS else 0.0
        _integrate(state, 0, size1, dynamics, readout)
        for start in range(0, size1, LANES):
            firing = above(load(state, OUTPUT * width + start), 0.0)
            while firing:
                i = start + lowest_bit(firing)
                firing &= firing - 1
                add_scaled(state, current1, weights.lateral1, i * size1, size1, -state[OUTPUT, i])
                add_scaled(state, current2, weights.forward, i * size2, size2, state[OUTPUT, i])
                spikes1 += 1
        _integrate(state, size1, size1 + size2, dynamics, readout)
        for start in range(0, size2, LANES):
            firing = above(load(state, OUTPUT * width + size1 + start), 0.0)
            while firing:
                i = start + lowest_bit(firing)
                firing &= firing - 1
                add_scaled(state, current2, weights.lateral2, i * size2, size2, -state[OUTPUT, size1 + i])
                spikes2 += 1
    return spikes1, spikes2


@inner
def winner(state: Array, size1: int, outputs: int) -> int:
    """The most active of layer 2's first ``outputs`` neurons, ties broken by potential; -1 if none was excited."""
    best = size1
    excited = False
    for i in range(size1, size1 + outputs):
        lead = state[CODE, i] - state[CODE, best]
        if lead > 1e-6 or (lead > -1e-6 and state[POTENTIAL, i] > state[POTENTIAL, best]):
            best = i
        excited |= state[POTENTIAL, i] != 0
    return best - size1 if excited else -1


@kernel
def _respond(weights: Weights, dynamics: Dynamics, inputs: Array, outputs: int, response: Response) -> None:
    size1, size2 = weights.forward.shape
    state = np.empty((STATE_ROWS, size1 + size2), np.float32)
    for row in range(len(inputs)):
        response.spikes[row, 0], response.spikes[row, 1] = present(weights, dynamics, inputs, row, state)
        response.winners[row] = winner(state, size1, outputs)
        for i in range(size1):
            response.codes1[row, i] = state[CODE, i]
        for i in range(size2):
            response.codes2[row, i] = state[CODE, size1 + i]


def respond(weights: Weights, dynamics: Dynamics, inputs: Array, outputs: int) -> Response:
    """Show each row of ``inputs`` (waveforms, padded inputs) to a network with ``outputs`` real layer-2 neurons."""
    count = len(inputs)
    size1, size2 = weights.forward.shape
    if inputs.shape[1:] != weights.atoms.shape[1:]:
        raise ValueError(f"The network takes {weights.atoms.shape[1]} inputs, not {inputs.shape[1:]}.")
    response = Response(
        np.empty(count, np.int64),
        np.empty((count, size1), np.float32),
        np.empty((count, size2), np.float32),
        np.empty((count, 2), np.int64),
    )
    _respond(weights, dynamics, inputs, outputs, response)
    return response


def synaptic_operations(spikes: Array, size1: int, size2: int) -> Array:
    """Synapses reached by ``spikes`` (..., 2) in layers of these sizes, without the input's constant drive."""
    return spikes[..., 0] * (size1 - 1 + size2) + spikes[..., 1] * (size2 - 1)
