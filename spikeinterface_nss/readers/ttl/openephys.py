"""Open Ephys's events. Lines count from 1, as the program shows them."""

import warnings
from pathlib import Path

import numpy as np
from neo.rawio.openephysrawio import HEADER_SIZE, events_dtype

from ..._kernels import Array
from ..formats.openephys import growing_array
from ..streams import Stream
from .edges import Edges, positions_of

#: The device of a stream with a clock of its own, by a part of its folder's name.
DEVICES = {"NI-DAQ": "nidq", "OneBox-ADC": "obx0"}
#: Another stream's times are mapped through every so many of the sorted one's.
CLOCK_STEP = 1000
#: The type of a TTL event in the legacy format.
LEGACY_TTL = 3


def read_binary(stream: Stream) -> list[Edges]:
    found = []
    for data in (file.absolute().parent for file in stream.files):
        for folder in sorted(data.parents[1].glob("events/*/TTL*")):
            source = folder.parent.name
            is_old = (folder / "channel_states.npy").is_file()
            states = growing_array(folder / ("channel_states.npy" if is_old else "states.npy"))
            device = next((name for part, name in DEVICES.items() if part in source), None)
            if source == data.name or (not is_old and source.partition(".")[2] == data.name.partition(".")[2]):
                device = ""
                numbers = growing_array(folder / ("timestamps.npy" if is_old else "sample_numbers.npy"))
            elif device and not is_old and len(states):
                numbers = _on_clock_of(data, folder)
            else:
                continue
            states = np.asarray(states[: len(numbers)])
            times_s = numbers[: len(states)] / stream.recording.sampling_frequency
            found.append(Edges(device, positions_of(times_s, stream.recording), np.abs(states), states > 0))
    return found


def _on_clock_of(data: Path, events: Path) -> Array:
    """The sample numbers of another stream's events, by the timestamps that the program has synchronised."""
    times_s = growing_array(events / "timestamps.npy")
    clock_s, numbers = (growing_array(data / name) for name in ("timestamps.npy", "sample_numbers.npy"))
    count = min(len(clock_s), len(numbers))
    rows = np.r_[0 : count - 1 : CLOCK_STEP, count - 1]
    if (times_s < 0).any() or (np.diff(clock_s[rows]) <= 0).any():
        warnings.warn(f"{events} was not synchronised with the sorted stream, so its lines are left out.", stacklevel=2)
        return np.zeros(0)
    return np.interp(times_s, clock_s[rows], numbers[rows], right=numbers[count - 1] + 1)


def read_legacy(stream: Stream) -> list[Edges]:
    place = stream.files[0]
    found = []
    for file in sorted((place if place.is_dir() else place.parent).glob("*.events")):
        if not file.name.startswith("messages"):
            data = file.read_bytes()[HEADER_SIZE:]
            events = np.frombuffer(data, events_dtype, len(data) // np.dtype(events_dtype).itemsize)
            events = events[events["event_type"] == LEGACY_TTL]
            positions = positions_of(events["timestamp"] / stream.recording.sampling_frequency, stream.recording)
            found.append(Edges("", positions, events["chan_id"].astype(np.int64) + 1, events["event_id"] > 0))
    return found
