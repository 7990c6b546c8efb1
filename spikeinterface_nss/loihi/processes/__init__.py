"""Lava processes for a network that labels snippets. This package has no other file, because Lava would execute it."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from spikeinterface_nss._kernels import Array
from spikeinterface_nss.loihi.chip import LEAK_BITS, ChipNetwork, Connection, Layer
from spikeinterface_nss.loihi.launch import require_lava

require_lava()

# Lava sets the start method on import, which fails once SpikeInterface has been imported.
with mock.patch("multiprocessing.set_start_method"):
    from lava.magma.core.decorator import implements, requires, tag
    from lava.magma.core.model.py.model import PyLoihiProcessModel
    from lava.magma.core.model.py.ports import PyInPort, PyOutPort
    from lava.magma.core.model.py.type import LavaPyType
    from lava.magma.core.process.ports.ports import InPort, OutPort
    from lava.magma.core.process.process import AbstractProcess
    from lava.magma.core.process.variable import Var
    from lava.magma.core.resources import CPU
    from lava.magma.core.run_conditions import RunSteps
    from lava.magma.core.run_configs import Loihi2SimCfg
    from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol
    from lava.proc.dense.process import Dense
    from lava.proc.io import sink, source
    from lava.utils.weightutils import SignMode

__all__ = ["Neurons", "Wiring", "build", "run"]
MESSAGE_BITS = 24


class Neurons(AbstractProcess):
    """One layer of TDQ or LIF neurons. From step ``delay`` on, it works for ``network.steps`` and rests for one.

    ``a_in`` and ``lateral_in`` take currents, which are shifted left by ``gains``. ``s_out`` gives the spikes, and
    ``u_out`` the potentials, which break ties.
    """

    def __init__(
        self, network: ChipNetwork, layer: Layer, size: int, delay: int, gains: tuple[int, int] = (0, 0)
    ) -> None:
        constants = {"lif": network.neuron == "lif", "leak": network.leak, "levels": network.levels, "gains": gains}
        super().__init__(shape=(size,), steps=network.steps, delay=delay, **constants, **layer._asdict())
        self.a_in = InPort(shape=(size,))
        self.s_out = OutPort(shape=(size,))
        self.u_out = OutPort(shape=(size,))
        self.lateral_in = InPort(shape=(size,))
        self.u = Var(shape=(size,), init=0)
        self.v = Var(shape=(size,), init=0)


@implements(proc=Neurons, protocol=LoihiProtocol)
@requires(CPU)
@tag("fixed_pt")
class FixedPointNeurons(PyLoihiProcessModel):
    a_in: Any = LavaPyType(PyInPort.VEC_DENSE, np.int32, precision=24)
    lateral_in: Any = LavaPyType(PyInPort.VEC_DENSE, np.int32, precision=24)
    s_out: Any = LavaPyType(PyOutPort.VEC_DENSE, np.int32, precision=24)
    u_out: Any = LavaPyType(PyOutPort.VEC_DENSE, np.int32, precision=24)
    u: Any = LavaPyType(np.ndarray, np.int32, precision=24)
    v: Any = LavaPyType(np.ndarray, np.int32, precision=24)

    def run_spk(self) -> None:
        names = ("lif", "leak", "levels", "shift", "threshold", "steps", "delay")
        lif, leak, levels, shift, threshold, steps, delay = (self.proc_params[name] for name in names)
        gain, lateral_gain = self.proc_params["gains"]
        elapsed = self.time_step - 1 - delay
        current = (self.a_in.recv().astype(np.int64) << gain) + (
            self.lateral_in.recv().astype(np.int64) << lateral_gain
        )
        if elapsed < 0 or elapsed % (steps + 1) == steps:
            self.u[:] = self.v[:] = 0
            spikes = np.zeros_like(self.u)
        else:
            self.u[:] = self.u + ((current - self.u) * leak >> LEAK_BITS)
            if lif:
                owed = self.v - (self.v.astype(np.int64) * leak >> LEAK_BITS) + self.u
                spikes = (owed > threshold).astype(np.int32)
            else:
                owed = self.v + np.clip(self.u - threshold, 0, levels << shift)
                spikes = np.minimum(owed >> shift, levels)
            self.v[:] = owed - (spikes << shift)
        self.s_out.send(spikes)
        self.u_out.send(self.u)


class Wiring(NamedTuple):
    layer1: Neurons
    layer2: Neurons


def build(network: ChipNetwork, port: OutPort) -> Wiring:
    """Connect a network to ``port``, which must hold each row of ``network.encode`` for ``network.steps + 1`` steps."""
    _, size1, size2 = network.sizes
    first = Neurons(network, network.layer1, size1, 1, (network.drive.gain, network.lateral1.gain))
    second = Neurons(network, network.layer2, size2, 2, (network.forward.gain, network.lateral2.gain))
    _connect(port, network.drive, first.a_in, network.weight_bits)
    _connect(first.s_out, network.lateral1, first.lateral_in, network.weight_bits)
    _connect(first.s_out, network.forward, second.a_in, network.weight_bits)
    _connect(second.s_out, network.lateral2, second.lateral_in, network.weight_bits)
    return Wiring(first, second)


def run(network: ChipNetwork, inputs: Array) -> tuple[Array, Array, Array]:
    """Simulate in this process. Returns each layer's spikes (waveforms, steps, neurons) and the last potentials."""
    count = len(inputs)
    period = network.steps + 1
    feed = source.RingBuffer(data=np.repeat(inputs, period, axis=0).T.astype(np.int32))
    first, second = build(network, feed.s_out)
    records = record(feed, [first.s_out, second.s_out, second.u_out], count * period + 2)
    spikes1, spikes2, potentials = (
        messages[delay : delay + count * period].reshape(count, period, -1)[:, :-1]
        for messages, delay in zip(records, (1, 2, 2))
    )
    return spikes1.astype(np.uint8), spikes2.astype(np.uint8), potentials[:, -1].astype(np.int64)


def record(feed: AbstractProcess, ports: list[OutPort], steps: int, variables: Sequence[Var] = ()) -> list[Array]:
    """Run all that is connected to ``feed``. Returns what each port sent, (steps, lines), and then the variables."""
    sinks = [sink.RingBuffer(shape=port.shape, buffer=steps) for port in ports]
    for port, recorder in zip(ports, sinks):
        port.connect(recorder.a_in)
    try:
        feed.run(condition=RunSteps(num_steps=steps), run_cfg=Loihi2SimCfg(select_tag="fixed_pt"))
        return [recorder.data.get().T for recorder in sinks] + [variable.get() for variable in variables]
    finally:
        feed.stop()


def _connect(port: OutPort, connection: Connection, target: InPort, weight_bits: int) -> None:
    for weights, exponent, signed in connection.parts(weight_bits):
        if weights.any():
            mode = SignMode.MIXED if signed else SignMode.EXCITATORY
            dense = Dense(weights=weights, weight_exp=exponent, sign_mode=mode, num_message_bits=MESSAGE_BITS)
            port.connect(dense.s_in)
            dense.a_out.connect(target)
