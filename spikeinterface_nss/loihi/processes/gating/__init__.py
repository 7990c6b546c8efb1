"""Lava processes that gate a streaming network, and let it learn. Lava would execute any other file in this package."""

from typing import Any

import numpy as np

from spikeinterface_nss.loihi import processes  # noqa: F401  (first, because it prepares Lava's import)
from spikeinterface_nss.network.streaming.circuit import FINE_BITS, GAIN_BITS, LESSON_BITS, PHASES, Circuit
from spikeinterface_nss.network.streaming.plasticity import (
    COARSE_BITS,
    LARGEST_ERROR,
    LARGEST_LESSON,
    OUTLIER,
    SMALLEST_LESSON,
    PlasticWeights,
)
from spikeinterface_nss.network.widths import CURRENT_LIMIT, WEIGHT_LIMIT

# isort: split
from lava.magma.core.decorator import implements, requires, tag
from lava.magma.core.model.py.model import PyLoihiProcessModel
from lava.magma.core.model.py.ports import PyInPort, PyOutPort
from lava.magma.core.model.py.type import LavaPyType
from lava.magma.core.process.ports.ports import InPort, OutPort
from lava.magma.core.process.process import AbstractProcess
from lava.magma.core.process.variable import Var
from lava.magma.core.resources import CPU
from lava.magma.core.sync.protocols.loihi_protocol import LoihiProtocol


def fixed_point(process: type) -> Any:
    return lambda model: implements(proc=process, protocol=LoihiProtocol)(requires(CPU)(tag("fixed_pt")(model)))


def wide(kind: Any) -> Any:
    return LavaPyType(kind, np.int32, precision=24)


def _rounded(values: Any, bits: int) -> Any:
    return (values + (1 << bits - 1)) >> bits


def _step(errors: Any, a: Any, rate_bits: int) -> Any:
    product = (a >> COARSE_BITS) * np.clip(errors, -LARGEST_ERROR, LARGEST_ERROR)
    return _rounded(product, 2 * LESSON_BITS - COARSE_BITS - FINE_BITS + rate_bits)


class Sentinel(AbstractProcess):
    """Neurons that fire on a large current of either sign."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__(alarm=circuit.gating.alarm)
        self.a_in = InPort(shape=circuit.reported.shape)
        self.s_out = OutPort(shape=circuit.reported.shape)


@fixed_point(Sentinel)
class FixedPointSentinel(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)

    def run_spk(self) -> None:
        self.s_out.send((np.abs(self.a_in.recv()) >= self.proc_params["alarm"]).astype(np.int32))


class Gate(AbstractProcess):
    """Neurons that fire if any sentinel on their channel did."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__()
        self.a_in = InPort(shape=circuit.white_gain.shape)
        self.s_out = OutPort(shape=circuit.white_gain.shape)


@fixed_point(Gate)
class FixedPointGate(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)

    def run_spk(self) -> None:
        self.s_out.send((self.a_in.recv() > 0).astype(np.int32))


class Tap(AbstractProcess):
    """Neurons that fire the sample that they get, if their gate did."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__()
        shape = (len(circuit.gating.taps),)
        self.a_in = InPort(shape=shape)
        self.gate_in = InPort(shape=shape)
        self.s_out = OutPort(shape=shape)


@fixed_point(Tap)
class FixedPointTap(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    gate_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)

    def run_spk(self) -> None:
        self.s_out.send(self.a_in.recv() * self.gate_in.recv())


class Filter(AbstractProcess):
    """Neurons that mix a shape and a slope for each phase, and tell their synapses when that made a spike."""

    def __init__(self, circuit: Circuit) -> None:
        gating = circuit.gating
        units = circuit.reported.shape
        super().__init__(mix=gating.mix, offset=gating.offset, gains=gating.lesson_gain, rate_bits=gating.rate_bits)
        self.a_in, self.slope_in, self.gate_in = (InPort(shape=units) for _ in range(3))
        self.fired_in, self.echo_in, self.slope_echo_in = (InPort(shape=units) for _ in range(3))
        self.s_out = OutPort(shape=circuit.bias.shape)
        self.slope_out = OutPort(shape=units)
        self.lesson_out = OutPort(shape=(2 * units[0],))
        self.offsets = Var(shape=units, init=PlasticWeights.of(circuit).offsets)


@fixed_point(Filter)
class FixedPointFilter(PyLoihiProcessModel):
    a_in: Any = wide(PyInPort.VEC_DENSE)
    slope_in: Any = wide(PyInPort.VEC_DENSE)
    gate_in: Any = wide(PyInPort.VEC_DENSE)
    fired_in: Any = wide(PyInPort.VEC_DENSE)
    echo_in: Any = wide(PyInPort.VEC_DENSE)
    slope_echo_in: Any = wide(PyInPort.VEC_DENSE)
    s_out: Any = wide(PyOutPort.VEC_DENSE)
    slope_out: Any = wide(PyOutPort.VEC_DENSE)
    lesson_out: Any = wide(PyOutPort.VEC_DENSE)
    offsets: Any = wide(np.ndarray)

    def run_spk(self) -> None:
        constants = self.proc_params
        offsets = _rounded(self.offsets, FINE_BITS)
        shape = self.a_in.recv()
        slope = self.slope_in.recv()
        is_open = self.gate_in.recv() > 0
        on_shape, on_slope = constants["mix"].reshape(-1, PHASES, 2).T
        messages = (shape * on_shape + slope * on_slope >> GAIN_BITS) + offsets
        self.s_out.send((np.clip(messages, 1 - CURRENT_LIMIT, CURRENT_LIMIT - 1) * is_open).T.ravel())
        self.slope_out.send(slope * is_open)
        a, b = np.array([self.echo_in.recv(), self.slope_echo_in.recv()]) * constants["gains"][:, :2].T >> GAIN_BITS
        teaches = (self.fired_in.recv() > 0) & (a >= SMALLEST_LESSON) & (np.maximum(a, np.abs(b)) <= LARGEST_LESSON)
        self.lesson_out.send(np.concatenate([a * teaches, b * teaches]))
        errors = (constants["offset"].astype(np.int64) << LESSON_BITS) - a * offsets
        self.offsets += _step(errors, a * teaches, constants["rate_bits"]).astype(np.int32)


class Plastic(AbstractProcess):
    """The synapses from taps to the filter neurons' shapes. As Lava's ``Dense``, they deliver on the next step.

    Each keeps its last messages. A lesson from its filter neuron moves it towards the one that made the spike.
    """

    def __init__(self, circuit: Circuit) -> None:
        gating = circuit.gating
        drive = circuit.drive
        units = len(circuit.reported)
        synapses = {"source": drive.source, "target": drive.target, "slope": gating.slope}
        super().__init__(gain=gating.lesson_gain[drive.target, 2], rate_bits=gating.rate_bits, **synapses)
        self.s_in = InPort(shape=(len(gating.taps),))
        self.lesson_in = InPort(shape=(2 * units,))
        self.a_out = OutPort(shape=(units,))
        self.current = Var(shape=(units,), init=0)
        self.weights = Var(shape=drive.weight.shape, init=PlasticWeights.of(circuit).drive)
        self.carried = Var(shape=(circuit.lesson_delay + 1, len(gating.taps)), init=0)


@fixed_point(Plastic)
class FixedPointPlastic(PyLoihiProcessModel):
    s_in: Any = wide(PyInPort.VEC_DENSE)
    lesson_in: Any = wide(PyInPort.VEC_DENSE)
    a_out: Any = wide(PyOutPort.VEC_DENSE)
    current: Any = wide(np.ndarray)
    weights: Any = wide(np.ndarray)
    carried: Any = wide(np.ndarray)

    def run_spk(self) -> None:
        self.a_out.send(self.current)
        source, target, gain = (self.proc_params[name] for name in ("source", "target", "gain"))
        messages = self.s_in.recv()
        a, b = self.lesson_in.recv().astype(np.int64).reshape(2, -1)[:, target]
        explained = a * _rounded(self.weights, FINE_BITS) + b * self.proc_params["slope"]
        errors = np.clip(self.carried[0, source] * gain - explained, -OUTLIER * gain, OUTLIER * gain)
        top = WEIGHT_LIMIT << FINE_BITS
        self.weights[:] = np.clip(self.weights + _step(errors, a, self.proc_params["rate_bits"]), -top, top)
        self.carried[:] = np.vstack([self.carried[1:], messages])
        products = _rounded(self.weights, FINE_BITS) * messages[source]
        self.current = np.bincount(target, products, len(self.current)).astype(np.int32)
