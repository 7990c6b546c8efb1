"""An exported streaming network, and a run of it."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._kernels import Array
from ..frontend.conditioner import TICK
from ..frontend.inputs import filter_traces
from ..frontend.intake import Intake
from ..network.streaming.circuit import Circuit, check
from ..network.streaming.dynamics import LABEL, Activity, Machine
from ..network.streaming.plasticity import PlasticWeights
from ..presets.chip.guard import guard_at_rest, leave_out
from ..presets.chip.labeller import ChipBank


class _SevenPopulations(NamedTuple):
    white: Array
    relays: Array
    bids: Array
    holds: Array
    vetoes: Array
    spikes: Array
    labels: Array


class UngatedActivity(_SevenPopulations):
    """The Activity of an export of version 2, which has only these seven populations, and unpacks into seven."""

    alarms: Array  # these are empty, and are no items of the tuple
    gates: Array
    taps: Array
    slopes: Array
    lessons: Array

    @classmethod
    def of(cls, whole: Activity) -> "UngatedActivity":
        activity = cls(*whole[: len(cls._fields)])
        activity.alarms, activity.gates, activity.taps, activity.slopes, activity.lessons = whole[len(cls._fields) :]
        return activity


def whole_activity(activity: Activity | UngatedActivity) -> Activity:
    """A program may have copied an UngatedActivity with ``_replace``, which keeps only the tuple's items."""
    missing = len(Activity._fields) - len(activity)
    return Activity(*activity, *[activity.labels[..., :0]] * missing)


class _Spikes(NamedTuple):
    sample_indices: Array  # (spikes,): of the troughs, at the recording's rate
    labels: Array  # (spikes,): unit ids
    amplitudes: Array  # (spikes,): noise levels
    spike_counts: Activity | UngatedActivity  # for each neuron
    trains: Activity | UngatedActivity | None  # every message of every step, if they were recorded


class StreamRun(_Spikes):
    """What a streaming network did with some samples. Spikes are in order of time."""

    weights: PlasticWeights  # at the end. It is no item of the tuple, which programs unpack


@dataclass(frozen=True, kw_only=True)
class StreamNetwork:
    """The whole sorter for one group of channels, and the constants with which a host filters its input."""

    kind: ClassVar[str] = "stream"
    group: int | str
    channels: Array  # of the recording, in the order in which the network takes them
    unit_ids: Array  # (units,): -1 is background, which is explained and never labelled
    bit_width: int
    circuit: Circuit
    amplitudes: Array  # (units, 2): offset and slope, from a label's height to noise levels
    front_end: dict[str, Array]
    spike_rate_hz: float  # of all its units together, when it was learned
    operations_per_s: float  # synaptic, on noise with spikes at those rates

    @property
    def _wired(self) -> ChipBank:
        return ChipBank(self.circuit, self.front_end["scales"], self.unit_ids, self.amplitudes)

    def encode_traces(self, traces: Any) -> Array:
        """Integer inputs (steps, this network's channels) for raw ``traces`` (samples, all channels).

        Gaps, artefacts and bursts of noise become zeros, and enough zeros follow for the last spike to get its label.
        """
        traces = np.asarray(traces)
        if traces.ndim != 2 or traces.dtype.kind not in "iuf" or traces.shape[1] <= self.channels.max():
            raise ValueError(
                f"traces is {traces.dtype} of shape {traces.shape}, and the network reads channels {self.channels}."
            )
        own = Intake(self.front_end.get("inter_sample_shift")).aligned(traces[:, self.channels], last=True)
        signal = filter_traces(self.front_end, own, self.circuit.latency // TICK + 1)
        left_out = leave_out(signal, self.front_end["scales"], guard_at_rest())
        return self._wired.encode(np.where(np.repeat(left_out, TICK), np.float32(0), signal.body)).T

    def checked_inputs(self, inputs: Any) -> Array:
        values = np.asarray(inputs)
        limit = self.circuit.input_limit
        if values.dtype.kind not in "iu" or values.shape[1:] != self.channels.shape:
            raise ValueError(
                f"inputs must be integers of shape (steps, {len(self.channels)}), as `encode_traces` gives them, "
                f"not {values.dtype} {values.shape}."
            )
        if values.size and (values.max() > limit or values.min() < -limit):
            raise OverflowError(f"An input is beyond ±{limit}, and could take a current beyond 16 bits.")
        return values.astype(np.int32)

    def simulate(self, inputs: Any, record: bool) -> StreamRun:
        check(self.circuit)
        values = self.checked_inputs(inputs)
        machine = Machine(self.circuit)
        trains = Activity.blank(self.circuit, len(values)) if record else None
        return self._run(machine.run(values.T, trains), machine.counts, trains, machine.weights)

    def read(self, trains: Activity | UngatedActivity, weights: PlasticWeights | None = None) -> StreamRun:
        """The run in which these messages were sent, and that left these ``weights``."""
        trains = whole_activity(trains)
        labels = np.zeros(np.count_nonzero(trains.labels), LABEL)
        places = np.nonzero(trains.labels)
        labels["step"], labels["neuron"] = places
        labels["amplitude"] = trains.labels[places]
        counts = Activity(*(np.count_nonzero(train, axis=0) for train in trains))
        return self._run(labels, counts, trains, weights or PlasticWeights.of(self.circuit))

    def _run(self, labels: Array, counts: Activity, trains: Activity | None, weights: PlasticWeights) -> StreamRun:
        found = self._wired.decode(labels)
        step = self.front_end["sampling_frequency"] / self.front_end["rate"]
        samples = np.rint(found["time"] * step).clip(min=0).astype(np.int64)
        run = StreamRun(samples, found["unit"], found["amplitude"], counts, trains)
        if not self.circuit.is_gated:
            run = run._replace(spike_counts=UngatedActivity.of(counts), trains=trains and UngatedActivity.of(trains))
        run.weights = weights
        return run
