"""The live sorter."""

import weakref
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields

from ..._kernels import Array
from ...presets.parts import Event
from ...storage.container import PathLike
from ...storage.names import VERDICTS
from ..model import MAX_EVENTS, Model
from ..output import LABELLED, Output, warn_of
from ..runner import Runner
from .warmup import TETRODE, get_ready

UNIT_FIELDS = ["unit_id", "group", "peak_channel", "snr", "isolation"]
PUBLIC_SPIKE = np.dtype([("sample_index", "i8"), ("unit_id", "i8"), ("amplitude", "f4")])
_PUBLIC_PART = LABELLED[["sample_index", "unit_id", "amplitude"]]


class OnlineSorter:
    """Sorts a stream as it arrives. Results do not depend on how the stream is cut into chunks.

    Parameters
    ----------
    sampling_frequency : float
        In Hz.
    num_channels : int
    channel_locations : array (channels, 2 or 3), optional
        Contact positions in µm.
    channel_groups : array (channels,), optional
        Channels of different groups, such as tetrodes, never share a unit.
    realtime : bool
        Never wait for the learner, which then runs in a process of its own until the sorter is deleted. While it keeps
        up, the spikes are the same. By default the sorter waits, so that they never depend on the clock.
    **params
        Those of ``run_sorter("nss", ...)``. With ``model=``, the layout is the model's and samples count from 0.
    """

    def __init__(
        self,
        sampling_frequency: float,
        num_channels: int,
        channel_locations: Any = None,
        channel_groups: Any = None,
        *,
        realtime: bool = False,
        **params: Any,
    ) -> None:
        self._begin(Model.start(sampling_frequency, num_channels, channel_locations, channel_groups, params), realtime)

    def process(self, chunk: Any) -> Array:
        """Take the next samples, and return the spikes that have been decided since the last call.

        Parameters
        ----------
        chunk : array (samples, channels)
            Raw samples, as integers or floats. It may have any length.

        Returns
        -------
        structured array
            In order of time: ``sample_index`` from the start of the stream, ``unit_id``, and ``amplitude`` in noise
            levels.
        """
        output = Output()
        self._runner.feed(self._runner.checked(chunk), output)
        return self._deliver(output)

    def flush(self) -> Array:
        """Decide the spikes that were still waiting for later samples. The stream may go on, as after a pause.

        Returns
        -------
        structured array
            As from ``process``.
        """
        output = Output()
        self._runner.flush(output)
        return self._deliver(output)

    @property
    def events(self) -> list[Event]:
        """Recent changes of the units, oldest first: named tuples (kind, sample_index, unit_id, other_id)."""
        return list(self._runner.model.events)

    @property
    def units(self) -> Array:
        """The present units, as a structured array: unit_id, group, peak_channel, snr, isolation."""
        return repack_fields(self._runner.model.units()[UNIT_FIELDS])

    @property
    def verdicts(self) -> Array:
        """Of the same units: unit_id, quality, quality_reason, false_positive_rate, miss_rate, match_confidence."""
        return repack_fields(self._runner.model.units()[["unit_id", *VERDICTS]])

    def save(self, path: PathLike) -> None:
        """Write the whole state to one file. This waits for the learner, with ``realtime`` too.

        Parameters
        ----------
        path : path
            An earlier file there stays whole until the new one is.
        """
        self._runner.save(path)

    @classmethod
    def load(cls, path: PathLike, *, realtime: bool = False) -> "OnlineSorter":
        """Make a sorter that goes on exactly where a saved one was.

        Parameters
        ----------
        path : path
            A model file, or a folder that ``run_sorter`` or the ``nss`` command wrote.
        realtime : bool
            As for a new sorter.

        Returns
        -------
        OnlineSorter
        """
        sorter = cls.__new__(cls)
        sorter._begin(Model.load(path), realtime)
        return sorter

    def _begin(self, model: Model, realtime: bool) -> None:
        if not isinstance(realtime, bool | np.bool_):
            raise ValueError(f"realtime={realtime!r} is not allowed: it must be True or False.")
        dense = any(len(group.channels) > len(TETRODE) or group.family >= 0 for group in model.groups)
        learner = get_ready(model.settings, dense, realtime)
        if learner is not None:
            weakref.finalize(self, learner.close)
            learner.take_on_now(model)
        self._runner = Runner(model, learner)
        self._runner.wait_up_to(0.0 if realtime else np.inf)

    def _deliver(self, output: Output) -> Array:
        if output.events:
            model = self._runner.model
            model.events = (model.events + output.events)[-MAX_EVENTS:]
        if output.has_faults:
            warn_of(output)
        if not output.spikes:
            return np.empty(0, PUBLIC_SPIKE)
        return output.all_spikes().view(_PUBLIC_PART).astype(PUBLIC_SPIKE)
