"""Gives a recording the layout that the user names."""

from pathlib import Path
from typing import Any

import numpy as np
import probeinterface
from spikeinterface.core import BaseRecording, NumpyRecording

from .._kernels import Array
from ..frontend.layout import ASSUMED_PITCH_UM, BUNDLE_CHANNELS
from .probe_files import read_probe
from .streams import DIGITAL, GROUPS_CHOSEN, NO_ELECTRODE, NO_PLACE, Stream, distinct, numbered

GROUP_SPACING_UM = 500.0
BUNDLE_RADIUS_UM = 10.0
NUDGE_UM = 0.5  # between contacts that a file puts in one place, which SpikeInterface refuses


def lay_out(stream: Stream, probe: Path | None, group_size: int | None) -> Stream:
    if probe is not None:
        _wire(stream, probe)
    if group_size is not None and not (stream.has_groups and probe is None and _divide(stream, group_size)):
        ids = stream.recording.channel_ids.tolist()
        wires = {key: name for key, name in stream.channels.items() if key in ids or stream.left_out[key] == "empty"}
        groups = dict(zip(wires, _bundles(list(wires.values()), group_size)))
        stream.recording.set_property("group", np.unique([groups[key] for key in ids], return_inverse=True)[1])
        stream.recording.annotate(**{GROUPS_CHOSEN: True})
    return stream


def _divide(stream: Stream, size: int) -> bool:
    """Keep the file's own groups, in parts where they are larger. Returns whether they allow that."""
    labels = stream.recording.get_property("group")
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    if size < 1 or any(len(rows) > size and len(rows) % size for rows in members):
        return False
    if any(len(rows) > size for rows in members):
        parts = [rows[start : start + size] for rows in members for start in range(0, len(rows), size)]
        labels = labels.copy()
        for label, rows in enumerate(parts):
            labels[rows] = label
        stream.recording.set_property("group", labels)
    return True


def _bundles(names: list[str], size: int) -> list[int]:
    """Each wire's group. Where the names count upwards, they say which wires are missing, and these move no other."""
    if size < 1:
        raise ValueError(f"Channels cannot be put in groups of {size}.")
    parts = [numbered(name) or ("", -1) for name in names]
    families = dict[str, list[int]]()
    for stem, number in parts:
        families.setdefault(stem, []).append(number)
    steps = np.concatenate([np.diff(numbers) for numbers in families.values()])
    counted = "" not in families and len(steps) >= len(families) and (steps > 0).all()
    whole = all(len(numbers) % size == 0 for numbers in families.values())
    if not counted or (whole and (steps == 1).all()):
        if len(names) % size:
            raise ValueError(f"{len(names)} channels cannot be put in groups of {size}.")
        return [index // size for index in range(len(names))]
    first = 0 if any(0 in numbers or stem.endswith("-") and len(stem) == 2 for stem, numbers in families.items()) else 1
    keys = [(stem, (number - first) // size) for stem, number in parts]  # Intan's A-000 counts from 0
    labels = {key: label for label, key in enumerate(dict.fromkeys(keys))}
    return [labels[key] for key in keys]


def _wire(stream: Stream, path: Path) -> None:
    """The file counts all the stream's channels; or only its electrodes, if it would otherwise wire another kind."""
    wiring = read_probe(path)
    ids = list(stream.channels)
    electrodes = [key for key in ids if stream.left_out.get(key) not in (NO_ELECTRODE, DIGITAL, NO_PLACE)]
    if wiring.is_assumed and len(wiring.channels) not in (len(electrodes), len(ids)):
        contacts = len(wiring.channels)
        count = len(electrodes)
        raise ValueError(f"{path} has {contacts} contacts and no wiring, and the recording has {count} channels.")
    last = wiring.channels.max()
    if last >= len(ids):
        raise ValueError(f"{path} wires channel {last}, and the recording has only channels 0 to {len(ids) - 1}.")
    if last < len(electrodes) and not {ids[channel] for channel in wiring.channels} <= set(electrodes):
        ids = electrodes
    rows = {ids[channel]: row for row, channel in enumerate(wiring.channels)}
    stream.leave_out({key: f"not wired in {path.name}" for key in stream.channels if key not in rows})
    order = [rows[key] for key in stream.recording.channel_ids.tolist()]
    places = wiring.places[order]
    groups = wiring.groups[order]
    if np.isfinite(places).any() or stream.recording.has_probe():
        stream.recording = _with_probe(stream.recording, _apart(places, groups))
    stream.recording.set_property("group", groups)
    stream.recording.annotate(**{GROUPS_CHOSEN: False})


def _apart(places: Array, groups: Array) -> Array:
    """Positions that no two contacts share, from groups that may have none, or each their own origin."""
    places = places.copy()
    members = [np.flatnonzero(groups == label) for label in np.unique(groups)]
    local = False
    for rows in members:
        if not np.nan_to_num(np.ptp(places[rows], axis=0)).any():
            turn = np.arange(len(rows))
            local = local or bool(np.isnan(places[rows]).any())
            ring = np.round(1j * BUNDLE_RADIUS_UM * np.exp(2j * np.pi * turn / len(rows)), 3) * (len(rows) > 1)
            shape = ring if len(rows) <= BUNDLE_CHANNELS else 1j * ASSUMED_PITCH_UM * turn
            places[rows] = np.nan_to_num(places[rows]) + np.c_[shape.real, shape.imag, 0 * turn]
        while len(twins := np.delete(rows, np.unique(places[rows], axis=0, return_index=True)[1])):
            places[twins, 0] += NUDGE_UM * (1 + np.arange(len(twins))) / len(twins)
    if local or len(np.unique(places, axis=0)) < len(places):
        edge = 0.0
        for rows in members:
            places[rows, 0] += edge - places[rows, 0].min()
            edge = places[rows, 0].max() + GROUP_SPACING_UM
    return places


def _with_probe(recording: BaseRecording, places: Array) -> BaseRecording:
    flat = np.flatnonzero(np.ptp(places, axis=0) == 0)
    places = np.delete(places, flat[-1], axis=1) if len(flat) else places
    probe = probeinterface.Probe(ndim=places.shape[1], si_units="um")
    probe.set_contacts(places, plane_axes=np.tile(np.eye(2, places.shape[1]), (len(places), 1, 1)))
    probe.set_device_channel_indices(np.arange(len(places)))
    return recording.set_probe(probe) or recording


def bare_stream(count: int, names: list[str] | None = None) -> Stream:
    """A stream without signal, to lay out the channels of a live source."""
    bare = NumpyRecording([np.zeros((1, count), np.float32)], 30_000.0)
    return Stream(bare.rename_channels(distinct(names)) if names else bare, [])


def with_some_probe(recording: BaseRecording) -> BaseRecording:
    """SpikeInterface's analyses need positions. Without any, each group is drawn by itself, far from the others."""
    if recording.has_probe() and recording.get_probes()[0].ndim == 2:
        return recording
    count = recording.get_num_channels()
    groups = recording.get_property("group")
    given: Any = (
        recording.get_channel_locations(axes="xy") if recording.has_probe() else recording.get_property("location")
    )
    places = np.full((count, 3), np.nan) if given is None else np.c_[given[:, :2], np.zeros(count)]
    recording = _with_probe(recording.clone(), _apart(places, np.zeros(count) if groups is None else groups))
    if groups is not None:
        recording.set_property("group", groups)
    return recording
