"""Writes a sorting as the units table of a new NWB file, on the rig's clock."""

import json
import sys
import time
import uuid
import warnings
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._kernels import Array
from .._version import __version__
from ..readers.streams import names_of
from ..storage.result import Origin, Result

try:
    import pynwb
except ImportError as error:
    raise ImportError(
        f"--nwb needs pynwb. Install it with: {Path(sys.executable).name} -m pip install pynwb"
    ) from error

MEANINGS = {
    "snr": "The template's peak over the noise level.",
    "isolation": "From 0 to 1: how well the unit stands apart from noise and from the nearest other unit.",
    "group": "The group of channels in which the unit was sorted.",
    "peak_channel": "The row of the electrodes table on which the unit is largest.",
    "peak_channel_id": "The id that the recording gives that channel.",
    "quality": "The sorter's own label: good, mua or noise.",
    "quality_reason": "Why the unit has its quality label.",
    "false_positive_rate": "The estimated share of its spikes that are not its own.",
    "miss_rate": "The estimated share of its spikes that were missed.",
    "match_confidence": "The probability that it is the saved model's neuron of the same id.",
    "stimulus_latency_ms": "The median time from a stimulus's start to the unit's first spike in answer.",
    "stimulus_jitter_ms": "The standard deviation of that time.",
    "stimulus_reliability": "The share of the stimuli that it answers.",
    "stimulus_waveform_correlation": "Between its mean evoked waveform and its mean spontaneous one.",
}
INTERVALS = {
    "ttl": "Each stretch in which one of the rig's TTL lines was high.",
    "stimuli": "The stimuli whose artefact was subtracted.",
    "triggers": "Each spike of a unit with a trigger, until its pulse was sent or withheld.",
    "trigger_changes": "Each moment at which a trigger was added, removed, armed or disarmed.",
}
COLUMNS = {
    "start_time": "In seconds, on the spikes' clock.",
    "stop_time": "In seconds, on the spikes' clock.",
    "device": "Where the line came in. It is empty for the stream that was sorted.",
    "line": "Its number on that device.",
    "unit_id": "The unit that has the trigger.",
    "target": "Where its pulses go.",
    "outcome": "Whether the pulse was sent, or why it was not.",
    "change": "What was done.",
    "by": "Whether the user did it, or the sorter.",
    "reason": "Why it was done.",
}
#: NWB's ways of saying that nothing is known: the age is "from birth on".
UNKNOWN_SUBJECT = {"subject_id": "unknown", "sex": "U", "age": "P0D/", "description": "Not known to the sorter."}
CARRIED = ("session_description", "session_start_time", "experimenter", "institution", "lab", "session_id")


def read_metadata(path: Path | None, origin: Origin | None) -> dict[str, Any]:
    """Arguments of NWBFile, with those of Subject under "subject". They are tried now, before anything is sorted."""
    origin = origin or Origin("", time.time())
    source = Path(origin.path)
    metadata: dict[str, Any] = {
        "session_description": f"Spikes sorted from {source.name or 'a stream'}.",
        "session_start_time": datetime.fromtimestamp(origin.time_s).astimezone(),
        "subject": UNKNOWN_SUBJECT,
    }
    if source.suffix.lower() == ".nwb" and source.is_file():
        with pynwb.NWBHDF5IO(source, "r") as io:
            file = io.read()
            metadata |= {name: value for name in CARRIED if (value := getattr(file, name)) is not None}
            metadata["timestamps_reference_time"] = file.timestamps_reference_time
            metadata["subject"] = UNKNOWN_SUBJECT | (dict(file.subject.fields) if file.subject else {})
    if path is not None:
        try:
            given = json.loads(path.read_bytes())
            metadata |= given | {"subject": metadata["subject"] | given.get("subject", {})}
            for place, name in ((metadata, "session_start_time"), (metadata["subject"], "date_of_birth")):
                if isinstance(place.get(name), str):
                    place[name] = datetime.fromisoformat(place[name].replace("Z", "+00:00"))
            _new_file(metadata)
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{path} is not a JSON object of NWB's metadata: {error}") from None
    return metadata


def _new_file(metadata: dict[str, Any]) -> Any:
    subject = pynwb.file.Subject(**metadata["subject"])
    return pynwb.NWBFile(**{"identifier": str(uuid.uuid4())} | metadata | {"subject": subject})


def write_nwb(
    sorting: Any,
    recording: Any,
    path: Path,
    metadata: dict[str, Any],
    result: Result | None,
    events: dict[str, pd.DataFrame],
) -> None:
    file = _new_file(metadata)
    segments = range(recording.get_num_segments())
    groups = _add_electrodes(file, recording)
    firsts = result.first_samples if result else [0] * len(segments)
    whole = [np.array([[firsts[segment], recording.get_num_samples(segment)]]) for segment in segments]
    spans = np.concatenate([_in_seconds(whole[segment], recording, segment) for segment in segments])
    shifts = np.zeros(len(spans))
    clock = "the rig's clock"
    if (spans[1:, 0] < spans[:-1, 1] - 1 / recording.sampling_frequency).any():
        shifts = np.cumsum(spans[:, 1] - spans[:, 0]) - spans[:, 1]
        clock = "one clock, with the segments end to end"
        warnings.warn("The segments' clocks overlap, so in the NWB file they lie end to end.", stacklevel=2)
    file.units = pynwb.misc.Units(
        name="units",
        description=f"Sorted by spikeinterface-nss {__version__}. Times are in seconds on {clock}.",
        resolution=1 / recording.sampling_frequency,
        electrode_table=file.electrodes,
    )

    @cache
    def observed_s(group: Any) -> Array:
        gaps = result.gaps[result.gaps["group"] == group] if result else None
        parts = []
        for segment in segments:
            stretches = (
                whole[segment] if gaps is None else _without(whole[segment], gaps[gaps["segment_index"] == segment])
            )
            parts.append(_in_seconds(stretches, recording, segment) + shifts[segment])
        return np.concatenate(parts)

    for unit in sorting.unit_ids:
        trains = [sorting.get_unit_spike_train(unit, segment) for segment in segments]
        times = [recording.sample_index_to_time(trains[segment], segment) + shifts[segment] for segment in segments]
        peak = int(sorting.get_unit_property(unit, "peak_channel"))
        file.add_unit(
            id=int(unit),
            spike_times=np.concatenate(times),
            obs_intervals=observed_s(result and sorting.get_unit_property(unit, "group")),
            electrodes=[peak],
            electrode_group=groups[peak],
        )
    for name in sorting.get_property_keys():
        description = MEANINGS.get(name, f"The sorter's unit property {name}.")
        file.units.add_column(name, description, data=sorting.get_property(name).tolist())
    for name, table in events.items():
        times_s = table["time_s"] + shifts[table["segment_index"]]
        _add_intervals(file, name, table.assign(time_s=times_s), float(spans[-1, 1] + shifts[-1]))
    with pynwb.NWBHDF5IO(path, "w-") as io:
        io.write(file)


def _add_intervals(file: Any, name: str, table: pd.DataFrame, end_s: float) -> None:
    if name == "ttl":
        next_s = table.groupby(["device", "line"])["time_s"].shift(-1).fillna(end_s)
        table = table.assign(duration_s=next_s - table["time_s"])[table["state"] > 0].drop(columns="state")
    elif name != "stimuli":
        table = table.assign(duration_s=table.pop("age_ms") / 1e3 if "age_ms" in table else 0.0)
    table = table.sort_values("time_s", kind="stable")
    columns = {"start_time": table["time_s"], "stop_time": table["time_s"] + table["duration_s"]}
    columns |= {
        key: table[key] for key in table if key not in ("segment_index", "sample_index", "time_s", "duration_s")
    }
    data = [
        pynwb.core.VectorData(name=key, description=COLUMNS[key], data=own.tolist()) for key, own in columns.items()
    ]
    if len(table):
        file.add_time_intervals(pynwb.epoch.TimeIntervals(name=name, description=INTERVALS[name], columns=data))


def _without(whole: Array, gaps: Array) -> Array:
    """(stretches, 2): what the ``gaps`` leave of the one row of ``whole``. They may overlap."""
    first, end = whole[0]
    gaps = np.sort(gaps, order="start")
    starts = np.maximum.accumulate([first, *gaps["stop"]])
    stops = np.minimum([*gaps["start"], end], end)
    return np.c_[starts, stops][starts < stops]


def _in_seconds(stretches: Array, recording: Any, segment: int) -> Array:
    """A stretch ends one sample after its last."""
    starts_s, lasts_s = (recording.sample_index_to_time(edge, segment) for edge in (stretches - [0, 1]).T)
    return np.c_[starts_s, lasts_s + 1 / recording.sampling_frequency]


def _add_electrodes(file: Any, recording: Any) -> list[Any]:
    """Gives each channel's group."""
    device = file.create_device(name="rig", description="The system that made the recording.")
    labels = recording.get_property("group")
    areas = recording.get_property("brain_area")
    places = recording.get_channel_locations() if recording.has_probe() else None
    file.add_electrode_column("channel_name", "The channel's name in the recording.")
    groups: dict[Any, Any] = {}
    for index, name in enumerate(names_of(recording).values()):
        label = 0 if labels is None else labels[index]
        area = "unknown" if areas is None else str(areas[index])
        if label not in groups:
            about = {"description": f"The channels of group {label}.", "location": area, "device": device}
            groups[label] = file.create_electrode_group(f"group{len(groups)}", **about)
        place = {} if places is None else {"rel_x": float(places[index, 0]), "rel_y": float(places[index, 1])}
        file.add_electrode(group=groups[label], location=area, channel_name=name, **place)
    return [groups[0 if labels is None else labels[index]] for index in range(recording.get_num_channels())]
