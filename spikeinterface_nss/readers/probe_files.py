"""Reads a probe file of probeinterface, Kilosort, Klusta or SpyKING CIRCUS into one form."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import probeinterface
from scipy.io import loadmat

from .._kernels import Array
from ..frontend.layout import MAX_CHANNELS
from . import prb
from .tables import decoded, read_numeric

#: No real probe file is larger.
MAX_BYTES = 32 << 20
#: A PRB file is evaluated, which is slow, so its limit is lower.
MAX_PRB_CHARACTERS = 2 << 20
MICROMETRES = {"um": 1.0, "mm": 1e3, "m": 1e6}
KILOSORT_FIELDS = ("chanMap", "chanMap0ind", "connected", "kcoords", "xcoords", "ycoords")


class ContactTable(NamedTuple):
    """A row for each contact that is to be sorted."""

    channels: Array  # counted from 0
    places: Array  # (contacts, 3) in µm; NaN for a group without positions
    groups: Array
    is_assumed: bool = False  # the file has no wiring, so its contacts stand for all channels in their order


def read_probe(path: Path) -> ContactTable:
    """In whatever encoding an editor saved it. The content tells the format."""
    if not path.is_file():
        raise FileNotFoundError(f"The probe file {path} does not exist.")
    if path.suffix.lower() in (".csv", ".tsv"):
        places = read_positions(path)
        places = np.pad(places, ((0, 0), (0, 3 - places.shape[1])))
        return ContactTable(np.arange(len(places)), places, np.zeros(len(places), np.int64), is_assumed=True)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it has over {MAX_BYTES >> 20} MB")
        data = path.read_bytes()
        if data.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            return _checked(_kilosort(_matlab(data), first=1))
        text = decoded(data)
        if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
            content = json.loads(text)
            return _checked(_kilosort(content, first=0) if "chanMap" in content else _probeinterface(content))
        if len(text) > MAX_PRB_CHARACTERS:
            raise ValueError(f"it has over {MAX_PRB_CHARACTERS:,} characters")
        return _checked(_prb(prb.evaluate(text)))
    except Exception as error:  # the parsers raise anything, and so does a structure of the wrong shape
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is not a probeinterface, Kilosort or .prb file that can be read: {cause}.") from None


def read_positions(path: Path) -> Array:
    """(channels, 2 or 3) in µm, from a table such as MountainSort's ``geom.csv``."""
    table = read_numeric(path)
    named = [table.column(axis, f"{axis} um", f"{axis} µm", f"{axis}coords") for axis in "xyz"]
    width = max(len(row.cells) for row in table.rows)
    columns = [column for column in named if column is not None] or list(range(width))
    if len(columns) not in (2, 3):
        raise ValueError(f"{path} has {width} columns. It needs x and y for each channel, and may have z.")
    return np.array([[table.number(row, column) for column in columns] for row in table.rows])


def _matlab(data: bytes) -> dict[str, Any]:
    if not data.startswith(b"MATLAB 7.3"):
        return dict(loadmat(io.BytesIO(data), variable_names=KILOSORT_FIELDS))
    with h5py.File(io.BytesIO(data), "r") as file:
        return {name: file[name][()] for name in KILOSORT_FIELDS if name in file and file[name].size <= MAX_CHANNELS}


def _kilosort(fields: Mapping[str, Any], first: int) -> ContactTable:
    """MATLAB counts channels from 1, and Kilosort 4's JSON from 0. Each array follows the order of the map."""
    name = "chanMap0ind" if "chanMap" not in fields and "chanMap0ind" in fields else "chanMap"
    channels = _whole(np.ravel(fields[name]), name)
    channels -= first * (name == "chanMap" and 0 not in channels)
    x, y = (f"{axis}c" if f"{axis}c" in fields else f"{axis}coords" for axis in "xy")
    columns: dict[str, Any] = {x: fields[x], y: fields[y]} | {key: fields.get(key) for key in ("kcoords", "connected")}
    for key, values in columns.items():
        absent = key not in (x, y) and (values is None or not np.size(values))
        columns[key] = np.ones(len(channels)) if absent else np.ravel(values).astype(np.float64)
        if len(columns[key]) != len(channels):
            raise ValueError(f"{key} has {len(columns[key])} values, and {name} {len(channels)}")
    kept = columns["connected"] > 0
    places = np.c_[columns[x], columns[y], np.zeros(len(channels))][kept]
    if not np.isfinite(places).all():
        raise ValueError("a connected channel has no position")
    return ContactTable(channels[kept], places, _whole(columns["kcoords"][kept], "kcoords"))


def _probeinterface(content: dict[str, Any]) -> ContactTable:
    for part in content["probes"]:
        known = np.isfinite(np.asarray(part["contact_positions"], np.float64))
        if not known.all():
            raise ValueError(
                f"contact {np.argwhere(~known)[0, 0]} has a position that is missing or not a finite number"
            )
    probes = [probeinterface.Probe.from_dict(part) for part in content["probes"]]
    places = [
        MICROMETRES[probe.si_units] * np.pad(probe.contact_positions, ((0, 0), (0, 3 - probe.ndim))) for probe in probes
    ]
    shanks = [
        (index, str(shank))
        for index, probe in enumerate(probes)
        for shank in ([""] * probe.get_contact_count() if probe.shank_ids is None else probe.shank_ids)
    ]
    labels = {
        shank: label for label, shank in enumerate(sorted(set(shanks), key=lambda key: (key[0], len(key[1]), key)))
    }
    groups = np.array([labels[shank] for shank in shanks])
    unwired = [p.device_channel_indices is None for p in probes]
    if any(unwired) and not all(unwired):
        raise ValueError("only some of its probes are wired")
    channels = np.arange(len(groups)) if all(unwired) else np.concatenate([p.device_channel_indices for p in probes])
    return ContactTable(
        channels[channels >= 0], np.concatenate(places)[channels >= 0], groups[channels >= 0], all(unwired)
    )


def _prb(names: Mapping[str, Any]) -> ContactTable:
    listed = names["channel_groups"]
    channels = list[int]()
    places = list[Array]()
    labels = list[Any]()
    for label, group in listed.items() if isinstance(listed, dict) else enumerate(listed):
        if not isinstance(group, dict) or "channels" not in group:
            raise ValueError(f"group {label!r} has no 'channels'")
        own = _whole(list(group["channels"]), f"'channels' of group {label!r}").tolist()
        channels = channels + own
        labels = labels + [label] * len(own)
        places += _geometry(group.get("geometry"), own, label)
    whole = all(isinstance(label, int | np.integer) for label in labels)
    return ContactTable(np.array(channels), np.array(places), np.array(labels if whole else list(map(str, labels))))


def _geometry(geometry: Any, channels: list[int], label: Any) -> list[Array]:
    """A dict by channel; or a list, in the order of the channels or else by channel."""
    if geometry is None or not len(geometry):
        return [np.full(3, np.nan)] * len(channels)
    if not isinstance(geometry, dict):
        geometry = dict(zip(channels, geometry) if len(geometry) == len(channels) else enumerate(geometry))
    places = []
    for channel in channels:
        place = np.asarray(geometry.get(channel, geometry.get(str(channel), ())), np.float64)
        if place.shape not in ((2,), (3,)) or not np.isfinite(place).all():
            raise ValueError(f"the geometry of group {label!r} has no position of 2 or 3 numbers for channel {channel}")
        places.append(np.pad(place, (0, 3 - len(place))))
    return places


def _whole(values: Any, name: str) -> Array:
    numbers = np.asarray(values, np.float64)
    if numbers.ndim != 1 or not (np.abs(numbers) < 1 << 31).all() or (numbers % 1).any():
        raise ValueError(f"{name} must be a list of whole numbers")
    return numbers.astype(np.int64)


def _checked(wiring: ContactTable) -> ContactTable:
    if not 0 < len(wiring.channels) <= MAX_CHANNELS:
        raise ValueError(f"it wires {len(wiring.channels)} channels, and must wire from 1 to {MAX_CHANNELS}")
    channels, counts = np.unique(wiring.channels, return_counts=True)
    if channels[0] < 0 or counts.max() > 1:
        problem = f"{channels[0]}, below 0" if channels[0] < 0 else f"{channels[counts.argmax()]} more than once"
        raise ValueError(f"it wires channel {problem}")
    return wiring
