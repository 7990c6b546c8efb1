"""Settles a classifier on one input, as a stream needs when its spikes come one at a time.

The neurons then share a vector, where ``classifier.settle`` gives each a vector of its own. The results are the same.
"""

from typing import Any

from .._kernels import LANES, Array, fill, fma, inlined, inner, item, load, store, total, where_above
from .classifier import Classifiers, Stage, integrate
from .lca import CARRY, CODE, DRIVE, POTENTIAL, READOUT_STEPS, STATE_ROWS


@inner
def settle_alone(stack: Classifiers, network: int, stage: Stage) -> None:
    """Run the first lane from rest, and leave its winner and its count of spikes as ``settle`` does."""
    size = stack.sizes[network]
    state = stage.lone_state
    for at in range(0, STATE_ROWS * state.shape[1], LANES):
        store(state, at, fill(0.0))
    for pair in range(size):
        state[DRIVE, pair] = stage.layer1[DRIVE, pair, 0]
    fired = _run_layer1(stage, size)
    fired = fired + _run_layer2(stack, network, stage)
    stage.fired[0] = total(fired)

    layer2_start = stack.forward.shape[2]
    for neuron in range(size):
        stage.layer2[POTENTIAL, neuron, 0] = state[POTENTIAL, layer2_start + neuron]
        stage.layer2[CODE, neuron, 0] = state[CODE, layer2_start + neuron]


@inlined
def _run_layer1(stage: Stage, size: int) -> Any:
    """It has no inhibition, so it takes all its steps before layer 2 takes any. Counts spikes."""
    state = stage.lone_state
    width = state.shape[1]
    fired = fill(0.0)
    for at in range(0, size, LANES):
        drive = load(state, DRIVE * width + at)
        sign = where_above(drive, 0.0, 1.0, -1.0)
        potential = carry = fill(0.0)
        for step in range(stage.dynamics.steps):
            potential, carry, output = integrate(potential, carry, drive * sign, stage.dynamics)
            store(state, (STATE_ROWS + step) * width + at, output * sign)
            fired = fired + where_above(output, 0.0, 1.0, 0.0)
    return fired


@inlined
def _run_layer2(stack: Classifiers, network: int, stage: Stage) -> Any:
    """On the outputs that layer 1 has left for each step. Counts spikes."""
    state = stage.lone_state
    width = state.shape[1]
    fired = fill(0.0)
    for step in range(stage.dynamics.steps):
        readout = 1 / READOUT_STEPS if step >= stage.dynamics.steps - READOUT_STEPS else 0.0
        for neuron in range(0, stack.sizes[network], LANES):
            at = stack.forward.shape[2] + neuron
            pull = _current(stack, network, state, step, neuron)
            potential = load(state, POTENTIAL * width + at)
            carry = load(state, CARRY * width + at)
            potential, carry, output = integrate(potential, carry, pull, stage.dynamics)
            store(state, POTENTIAL * width + at, potential)
            store(state, CARRY * width + at, carry)
            store(state, (STATE_ROWS + step) * width + at, output)
            store(state, CODE * width + at, fma(output, readout, load(state, CODE * width + at)))
            fired = fired + where_above(output, 0.0, 1.0, 0.0)
    return fired


@inlined
def _current(stack: Classifiers, network: int, state: Array, step: int, neuron: int) -> Any:
    """Into layer 2's vector from ``neuron``: inhibition by its own last outputs, and excitation by layer 1's."""
    size = stack.sizes[network]
    _, size1, size2 = stack.forward.shape
    outputs = (STATE_ROWS + step) * state.shape[1]
    last_outputs = outputs - state.shape[1] + size2
    current = fill(0.0)
    for sender in range(size if step else 0):
        weights = load(stack.lateral2, (network * size2 + sender) * size2 + neuron)
        current = fma(weights, -item(state, last_outputs + sender), current)
    for sender in range(size):
        weights = load(stack.forward, (network * size1 + 2 * sender) * size2 + neuron)
        current = fma(weights, item(state, outputs + sender), current)
    return current
