"""Lava processes for a streaming network. This package has no other file, because Lava would execute it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spikeinterface_nss._kernels import Array
from spikeinterface_nss.loihi.processes import MESSAGE_BITS, record  # first, because it prepares Lava's import
from spikeinterface_nss.loihi.processes.gating import Filter, Gate, Plastic, Sentinel, Tap, fixed_point, wide
from spikeinterface_nss.loihi.stream import StreamNetwork
from spikeinterface_nss.loihi.wiring import INPUT, links, populations
from spikeinterface_nss.network.streaming.circuit import (
    AMPLITUDE_BITS,
    GAIN_BITS,
    LARGEST_AMPLITUDE,
    LAYERS,
    PHASES,
    TDQ_BITS,
    VETO_STEPS,
    Circuit,
)
from spikeinterface_nss.network.streaming.dynamics import Activity
from spikeinterface_nss.network.streaming.plasticity import PlasticWeights
from spikeinterface_nss.network.streaming.synapses import Synapses
from spikeinterface_nss.network.widths import CURRENT_LIMIT

# isort: split
from lava.magma.core.model.py.model import PyLoihiProcessModel
from lava.magma.core.model.py.ports import PyInPort, PyOutPort
from lava.magma.core.process.ports.ports import InPort, OutPort
from lava.magma.core.process.process import AbstractProcess
from lava.magma.core.process.variable import Var
from lava.proc.dense.process import DelayDense, Dense
from lava.proc.io import source
from lava.utils.weightutils import SignMode

__all__ = ["build", "run"]
#: Each field of Activity, and the population and port that send it.
_SENDERS = {
    "white": ("white", "s_out"),
    "relays": ("filter", "s_out"),
    "bids": ("match", "s_out"),
    "holds": ("hold", "hold_out"),
    "vetoes": ("duel", "s_out"),
    "spikes": ("hold", "s_out"),
    "labels": ("label", "s_out"),
    "alarms": ("sentinel", "s_out"),
    "gates": ("gate", "s_out"),
    "taps": ("tap", "s_out"),
    "slopes": ("filter", "slope_out"),
    "lessons": ("filter", "lesson_out"),
}
Populations = dict[tuple[str, int | None], Any]


class Whitening(AbstractProcess):
    """TDQ neurons with a sign."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__(gain=circuit.white_gain, bias=circuit.white_bias, levels=circuit.white_levels)
        shape = circuit.white_gain.shape
        self.a_in = InPort(shape=shape)
        self.s_out = OutPort(shape=shape)
        self.carry = Var(shape=shape, init=0)


@fixed_point(Whitening)
class FixedPointWhitening(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)
    carry: Any = wide(np.ndarray)

    def run_spk(self) -> None:
        gain = self.proc_params["gain"]
        bias = self.proc_params["bias"]
        top = self.proc_params["levels"] << TDQ_BITS
        owed = self.carry + np.clip((self.a_in.recv() * gain >> GAIN_BITS) + bias, -top, top)
        spikes, self.carry[:] = np.divmod(owed, 1 << TDQ_BITS)
        self.s_out.send(spikes)


class Match(AbstractProcess):
    """Neurons that bid their potential when it is over the threshold. Without gating, they pass their drive on."""

    def __init__(self, circuit: Circuit, layer: int) -> None:
        gains = {"gain": circuit.drive_gain, "lateral_gain": circuit.lateral_gain[layer]}
        super().__init__(bias=circuit.bias, threshold=circuit.threshold, gated=circuit.is_gated, **gains)
        shape = circuit.bias.shape
        self.a_in = InPort(shape=shape)
        self.lateral_in = InPort(shape=shape)
        self.s_out = OutPort(shape=shape)
        self.relay_out = OutPort(shape=shape)


@fixed_point(Match)
class FixedPointMatch(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    lateral_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)
    relay_out: Any = wide(PyOutPort.VEC_DENSE)

    def run_spk(self) -> None:
        constants = self.proc_params
        drive = self.a_in.recv()
        current = drive * constants["gain"] + self.lateral_in.recv() * constants["lateral_gain"]
        potential = (current >> GAIN_BITS) + constants["bias"]
        bids = (potential > constants["threshold"]) & ((drive != 0) | (not constants["gated"]))
        self.s_out.send(np.where(bids, np.minimum(potential, CURRENT_LIMIT - 1), 0))
        self.relay_out.send(drive)


class Hold(AbstractProcess):
    """Neurons that hold their unit's best bid for a while, and then fire if no duel went against it."""

    def __init__(self, circuit: Circuit, layer: int) -> None:
        super().__init__(gain=circuit.amplitude_gain, turn=int(circuit.windows[layer]) + VETO_STEPS)
        matches = circuit.bias.shape
        units = circuit.reported.shape
        self.a_in = InPort(shape=matches)
        self.veto_in = InPort(shape=units)
        self.s_out = OutPort(shape=matches)
        self.hold_out = OutPort(shape=units)
        self.bid, self.age, self.best, self.beaten = (Var(shape=units, init=0) for _ in range(4))


@fixed_point(Hold)
class FixedPointHold(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    veto_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)
    hold_out: Any = wide(PyOutPort.VEC_DENSE)
    bid: Any = wide(np.ndarray)
    age: Any = wide(np.ndarray)
    best: Any = wide(np.ndarray)  # the phase; Lava keeps that name for itself
    beaten: Any = wide(np.ndarray)

    def run_spk(self) -> None:
        bids = self.a_in.recv().reshape(-1, PHASES)
        turn = self.proc_params["turn"]
        self.age += self.bid > 0
        self.beaten |= (self.veto_in.recv() > 0) & (self.age >= VETO_STEPS)
        self.bid[self.age > turn + 1] = 0
        new = bids.max(axis=1) > self.bid
        self.bid[new] = bids.max(axis=1)[new]
        self.best[new] = bids.argmax(axis=1)[new]
        self.age[new] = self.beaten[new] = 0
        amplitudes = np.clip(self.bid * self.proc_params["gain"] >> AMPLITUDE_BITS, 1, LARGEST_AMPLITUDE)
        amplitudes *= (self.bid > 0) & (self.age == turn) & (self.beaten == 0)
        self.s_out.send((amplitudes[:, None] * (self.best[:, None] == np.arange(PHASES))).ravel())
        self.hold_out.send(self.bid)


class Duel(AbstractProcess):
    """Neurons that fire when the challenger holds a higher bid than the holder. A tie goes to the lower unit."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__(edge=circuit.duels[:, 1] < circuit.duels[:, 0])
        self.a_in = InPort(shape=(2 * len(circuit.duels),))
        self.s_out = OutPort(shape=(len(circuit.duels),))


@fixed_point(Duel)
class FixedPointDuel(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)

    def run_spk(self) -> None:
        holder, challenger = self.a_in.recv().reshape(2, -1)
        self.s_out.send(((holder > 0) & (challenger + self.proc_params["edge"] > holder)).astype(np.int32))


class Labels(AbstractProcess):
    """Neurons that fire what their synapses bring."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__()
        self.a_in = InPort(shape=circuit.bias.shape)
        self.s_out = OutPort(shape=circuit.bias.shape)


@fixed_point(Labels)
class FixedPointLabels(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)

    def run_spk(self) -> None:
        self.s_out.send(self.a_in.recv())


def build(network: StreamNetwork, port: OutPort) -> OutPort:
    """Connect a network to ``port``, which sends a row of ``network.encode_traces`` on each step. Returns the labels.

    A message on line n says that unit ``unit_ids[n // 3]`` had a trough ``circuit.latency`` steps earlier.
    """
    return _sender(_populate(network.circuit, port)[0], "labels", None)


def run(network: StreamNetwork, inputs: Array) -> Activity:
    """Simulate in this process, and return every message."""
    return run_and_weigh(network, inputs)[0]


def run_and_weigh(network: StreamNetwork, inputs: Array) -> tuple[Activity, PlasticWeights]:
    feed = source.RingBuffer(data=inputs.T.astype(np.int32))
    trains = Activity.blank(network.circuit, len(inputs))
    neurons, plastic = _populate(network.circuit, feed.s_out)
    ports = []
    places = []
    for name, train in trains._asdict().items():
        if not train.size:
            continue
        layers = range(LAYERS) if train.ndim == 3 else [None]
        for layer in layers:
            ports.append(_sender(neurons, name, layer))
            places.append(train if layer is None else train[:, layer])
    found = record(feed, ports, len(inputs), [plastic.weights, neurons["filter", None].offsets] if plastic else [])
    for place, messages in zip(places, found):
        place[:] = messages
    learned = [values.astype(np.int32) for values in found[len(places) :]]
    return trains, PlasticWeights(*learned) if plastic else PlasticWeights.of(network.circuit)


def _sender(neurons: Populations, name: str, layer: int | None) -> OutPort:
    population, port = _SENDERS[name]
    if name == "relays" and (population, layer) not in neurons:
        return neurons["match", 0].relay_out
    return getattr(neurons[population, layer], port)


def _populate(circuit: Circuit, port: OutPort) -> tuple[Populations, Plastic | None]:
    shared = {"white": Whitening, "sentinel": Sentinel, "gate": Gate, "tap": Tap, "filter": Filter, "label": Labels}
    makers: dict[str, Any] = {**shared, "match": Match, "hold": Hold, "duel": lambda circuit, _: Duel(circuit)}
    neurons: Populations = {
        (name, layer): makers[name](circuit) if layer is None else makers[name](circuit, layer)
        for (name, layer), size in populations(circuit).items()
        if size
    }
    plastic: Any = None
    for link in links(circuit):
        sender = port if link.source == INPUT else _sender(neurons, link.source, link.source_layer)
        dendrite = getattr(neurons[link.population, link.layer], link.dendrite)
        if link.is_plastic:
            plastic = Plastic(circuit)
            neurons["filter", None].lesson_out.connect(plastic.lesson_in)
        for connection in [plastic] if link.is_plastic else _connections(link.synapses, *sender.shape, *dendrite.shape):
            sender.connect(connection.s_in)
            connection.a_out.connect(dendrite)
    return neurons, plastic


def _connections(synapses: Synapses, sources: int, targets: int) -> Iterator[AbstractProcess]:
    """One of Lava's has one synapse for a pair of neurons. So the nth synapse of each pair goes into the nth."""
    pairs = synapses.target.astype(np.int64) * sources + synapses.source
    order = np.argsort(pairs, kind="stable")
    ranks = np.empty_like(pairs)
    ranks[order] = np.arange(len(pairs)) - np.searchsorted(pairs[order], pairs[order])
    if synapses.exponent:  # the sum for each delay is shifted as one
        ranks = np.unique(synapses.delay, return_inverse=True)[1]
    options = {"weight_exp": synapses.exponent - 1, "sign_mode": SignMode.MIXED, "num_message_bits": MESSAGE_BITS}
    for rank in range(ranks.max() + 1):
        source, target, delay, weight = (column[ranks == rank] for column in synapses[:4])
        weights, delays = np.zeros((2, targets, sources), int)
        weights[target, source] = 2 * weight  # Lava keeps signed weights as even numbers
        delays[target, source] = delay
        yield (
            DelayDense(weights=weights, delays=delays, **options) if delay.any() else Dense(weights=weights, **options)
        )
