"""Time and energy from counts of events, at the costs that SANA-FE publishes for Loihi 1. No chip is involved.

SANA-FE (Boyle et al. 2025) has no graded spikes or custom neurons without a plugin in C++, so the events are counted on
our integer models. The costs are those of `sanafe/examples/loihi.yaml` in its release 2.2.9.
"""

from typing import NamedTuple

import numpy as np

from spikeinterface_nss import loihi
from spikeinterface_nss.loihi import wiring


class Cost(NamedTuple):
    pj: float
    ns: float


NEURON = Cost(51.2 + 21.6, 6.0 + 3.7)  # read and updated, on every step
SPIKE, MESSAGE_OUT, MESSAGE_IN = Cost(69.3, 30.0), Cost(111.0, 5.1), Cost(0.0, 16.0)
DENSE, SPARSE = Cost(35.5, 3.8), Cost(33.6, 4.7)  # a synaptic operation
SYNC_NS = {2: 1000.0, 3: 1400.0}  # of a step, by the cores in use


class Core:
    """Its events on each step. Updating neurons and taking messages overlap in time, so the longer one counts."""

    def __init__(self, steps: int) -> None:
        self.pj, self.neurons_ns, self.synapses_ns = np.zeros((3, steps))

    def add(self, cost: Cost, counts: np.ndarray | int) -> None:
        self.pj += cost.pj * counts
        side = self.synapses_ns if cost in (MESSAGE_IN, DENSE, SPARSE) else self.neurons_ns
        side += cost.ns * counts


def _totals(cores: list[Core]) -> tuple[np.ndarray, np.ndarray]:
    """Each step's energy in µJ, and its time in µs: that of the slowest core."""
    busiest = np.max([np.maximum(core.neurons_ns, core.synapses_ns) for core in cores], axis=0)
    return sum(core.pj for core in cores) / 1e6, (busiest + SYNC_NS[len(cores)]) / 1e3


def of_snippets(network: loihi.ChipNetwork, inputs: np.ndarray) -> tuple[float, float]:
    """µJ and ms for a waveform, which is loaded as a bias, as in the paper. Each layer has a core."""
    run, (_, size1, size2) = loihi.simulate(network, inputs, record=True), network.sizes
    fired1, fired2 = (np.count_nonzero(spikes, axis=2).ravel() for spikes in (run.spikes1, run.spikes2))
    cores = first, second = Core(len(fired1)), Core(len(fired1))
    for core, size, fired, heard, targets in (
        (first, size1, fired1, fired1, 2),
        (second, size2, fired2, fired1 + fired2, 1),
    ):
        for cost, counts in (NEURON, size), (SPIKE, fired), (MESSAGE_OUT, targets * fired), (MESSAGE_IN, heard):
            core.add(cost, counts)
        core.add(DENSE, size * heard)
    energy, time = _totals(list(cores))
    return energy.sum() / len(inputs), time.sum() / len(inputs) / 1e3


def of_stream(network: loihi.StreamNetwork, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """µJ and µs for each step. Each of the three stages is on one core; more would be faster."""
    circuit, trains = network.circuit, loihi.simulate(network, inputs, record=True).trains
    cores = [Core(len(inputs)) for _ in range(3)]
    for place, size in wiring.populations(circuit).items():
        cores[wiring.stage_of(*place)].add(NEURON, size)
    counted = set()
    for link in wiring.links(circuit):
        sent = (inputs if link.source == wiring.INPUT else link.sent(trains)) != 0
        fans = np.bincount(link.synapses.source, minlength=sent.shape[1])
        source = cores[0 if link.source_layer is None else link.source_layer + 1]
        target = cores[wiring.stage_of(link.population, link.layer)]
        if link.source != wiring.INPUT and (link.source, link.source_layer) not in counted:
            source.add(SPIKE, sent.sum(axis=1))
        counted.add((link.source, link.source_layer))
        source.add(MESSAGE_OUT, messages := sent[:, fans > 0].sum(axis=1))
        target.add(MESSAGE_IN, messages)
        target.add(SPARSE, sent @ fans)
    cores[2].add(SPIKE, np.count_nonzero(trains.labels, axis=1))
    if circuit.gating.rate_bits:  # SANA-FE has no cost for learning, so an update counts as an operation
        cores[0].add(SPARSE, (trains.lessons[:, : circuit.sizes[2]] != 0) @ np.bincount(circuit.drive.target))
    return _totals(cores)
