"""What a network would ask of a Loihi 2 chip. These are counts, and nothing here was measured on one."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..network.lca import synaptic_operations
from .chip import ChipNetwork, quantise, real_matrices
from .integer import simulate
from .stream import StreamNetwork, whole_activity
from .wiring import links, operations, populations, stage_of

#: Intel's published limits.
CORES_PER_CHIP = 128
NEURONS_PER_CORE = 8192
BYTES_PER_CORE = 192 * 1024
NEURONS_PER_CHIP = 1_000_000
SYNAPSES_PER_CHIP = 120_000_000
SYNAPSE_BYTES_PER_CORE = 128 * 1024  # Davies et al. 2018, for Loihi 1
STATE_BYTES = 6  # two states of 24 bits
#: In the streaming network: a synapse's weight, delay and target.
SYNAPSE_BYTES = 3
#: A 16-bit sum, for each step of a dendrite's delay.
CURRENT_BYTES = 2
#: The paper's network is for a tetrode.
PAPER_CHANNELS = 4
#: Its size, from the paper's sections 2.3.1 and 3.3.
PAPER_COUNTS = {"neurons": 130, "synapses": 30_100, "neurocores": 2}
#: For each waveform: 14,400 to send it once, and those that `python -m benchmarks loihi` counts with 2-bit spikes.
PAPER_OPERATIONS = 14_400 + 29_000
NEURON_MODELS = (("lif", 1), ("tdq", 1), ("tdq", 2), ("tdq", 4), ("tdq", 8))


def cost(network: ChipNetwork | StreamNetwork, inputs: Any = None) -> dict[str, Any]:
    """Neurons, synapses, bytes and neurocores, with each one's ``share_of_chip``.

    With ``inputs`` from ``network.encode``, ``activity`` lists the mean spikes and synaptic operations for each
    waveform, for LIF and each bit width. ``input_operations`` is what sending a waveform once adds to that.

    A streaming network has ``operations_per_s`` instead: counted on ``inputs``, or else as estimated at its export.
    ``paper`` has the same counts for the paper's network, one for every four channels, at the same rate of spikes.
    """
    if isinstance(network, StreamNetwork):
        return _stream_cost(network, inputs)
    size0, size1, size2 = network.sizes
    layers = [(size1, size1 * (size0 + size1)), (size2, size2 * (size1 + size2))]
    sizes = [math.ceil(synapses * network.weight_bits / 8) + STATE_BYTES * neurons for neurons, synapses in layers]
    activity = [_activity(network, *model, inputs) for model in NEURON_MODELS if inputs is not None and len(inputs)]
    return _totals(layers, sizes, [size - STATE_BYTES * layer[0] for size, layer in zip(sizes, layers)]) | {
        "input_operations": size0 * size1,
        "activity": activity,
    }


def _stream_cost(network: StreamNetwork, inputs: Any) -> dict[str, Any]:
    circuit = network.circuit
    stages = np.zeros((3, 4), np.int64)  # neurons, synapses, their bytes, and other bytes
    for place, size in populations(circuit).items():
        stages[stage_of(*place)] += size, 0, 0, STATE_BYTES * size
    for link in links(circuit):
        source, target, delay, _, _ = link.synapses
        sums = (int(target.max()) + 1) * (int(delay.max()) + 1)
        # A plastic synapse also has a fraction, and its axon keeps its messages until their lesson.
        sums += link.is_plastic * (int(source.max()) + 1) * (circuit.lesson_delay + 1)
        size = (SYNAPSE_BYTES + link.is_plastic) * len(target)
        stages[stage_of(link.population, link.layer)] += 0, len(target), size, CURRENT_BYTES * sums
    rate = network.spike_rate_hz
    per_s = network.operations_per_s
    if inputs is not None and len(inputs):
        run = simulate(network, inputs)
        seconds = len(inputs) / float(network.front_end["rate"])
        rate = len(run.labels) / seconds
        per_s = operations(circuit, np.asarray(inputs), whole_activity(run.spike_counts)) / seconds
    tetrodes = math.ceil(len(network.channels) / PAPER_CHANNELS)
    paper = {name: tetrodes * count for name, count in PAPER_COUNTS.items()}
    totals = _totals(stages[:, :2].tolist(), stages[:, 2:].sum(axis=1).tolist(), stages[:, 2].tolist())
    return totals | {"operations_per_s": per_s, "paper": paper | {"operations_per_s": rate * PAPER_OPERATIONS}}


def _totals(layers: list[tuple[int, int]], sizes: list[int], synaptic: list[int]) -> dict[str, Any]:
    """For ``layers`` of so many neurons and synapses, and of ``sizes`` in bytes, of which so many are ``synaptic``."""
    totals = {
        "neurons": sum(neurons for neurons, _ in layers),
        "synapses": sum(synapses for _, synapses in layers),
        "bytes": sum(sizes),
        "neurocores": sum(
            math.ceil(max(size / BYTES_PER_CORE, own / SYNAPSE_BYTES_PER_CORE, neurons / NEURONS_PER_CORE))
            for size, own, (neurons, _) in zip(sizes, synaptic, layers)
        ),
    }
    limits = (NEURONS_PER_CHIP, SYNAPSES_PER_CHIP, CORES_PER_CHIP * BYTES_PER_CORE, CORES_PER_CHIP)
    shares = {name: value / limit for (name, value), limit in zip(totals.items(), limits)}
    return totals | {"share_of_chip": shares}


def _activity(network: ChipNetwork, neuron: str, bit_width: int, inputs: Any) -> dict[str, Any]:
    if (neuron, bit_width) != (network.neuron, network.bit_width):
        scales = network.weight_bits, network.leak, network.sparsity_threshold
        network = replace(network, **quantise(real_matrices(network), neuron, bit_width, *scales))
    counts = simulate(network, inputs).spike_counts
    return {
        "neuron": neuron,
        "bit_width": bit_width,
        "spikes": float(counts.sum(axis=1).mean()),
        "synaptic_operations": float(synaptic_operations(counts, *network.sizes[1:]).mean()),
    }
