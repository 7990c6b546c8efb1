"""Which channels can see the same neuron."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._kernels import Array

MAX_CHANNELS = 16384
#: A larger group is refused, because tables grow with the square of its channels.
MAX_GROUP_CHANNELS = 8192
#: A larger set of contacts is not surveyed, for the same reason.
MAX_SURVEYED_CHANNELS = 4096
INDEPENDENT_UM = 150.0  # contacts with a wider gap between them share no ordinary neuron
#: At a wider pitch, a usual neighbourhood has too few contacts to hold a far-reaching source.
SPARSE_UM = 60.0
#: A larger cluster of close contacts is a shank, which fills its neighbourhoods by itself, and is never joined.
JOINABLE_CHANNELS = 12
NAMED_CHANNELS = 12  # in a warning
BUNDLE_CHANNELS = 8  # without positions, this many channels are taken to see the same neurons
ASSUMED_PITCH_UM = 25.0


@dataclass
class Group:
    """Channels that are sorted together, and apart from all others."""

    label: int | str  # the user's name for the group that holds these channels
    channels: Array  # (channels,): indices into the recording
    locations: Array  # (channels, 3): µm
    joined: bool = False  # its contacts are far apart, and see the same sources all the same
    family: int = -1  # groups of one family may yet be joined, if their spikes coincide


class Shanks(NamedTuple):
    """Labels that came with the probe. They keep channels apart as a user's groups do, but join none."""

    labels: Any


def find_groups(num_channels: int, locations: Any = None, labels: Any = None) -> list[Group]:
    """Divide the channels by their ``labels``; without any, or with ``Shanks``, also where ``locations`` have a gap."""
    chosen = labels is not None and not isinstance(labels, Shanks)
    labels = labels.labels if isinstance(labels, Shanks) else labels
    if isinstance(num_channels, bool) or not isinstance(num_channels, int | np.integer):
        raise ValueError(f"num_channels={num_channels!r} is not allowed: it must be an integer.")
    if not 1 <= num_channels <= MAX_CHANNELS:
        raise ValueError(f"num_channels={num_channels} is not allowed: it must be from 1 to {MAX_CHANNELS}.")
    places = _checked_locations(locations, num_channels)
    names = np.zeros(num_channels, int) if labels is None else np.asarray(labels)
    if names.shape != (num_channels,):
        raise ValueError(f"channel_groups has shape {names.shape}: give one group for each of {num_channels} channels.")
    if names.dtype.kind == "f" and np.isfinite(names).all() and (names == np.round(names)).all():
        names = names.astype(int)
    if names.dtype.kind not in "iu":
        names = names.astype(str)
    groups = []
    assumed = 0
    for family, name in enumerate(np.unique(names)):
        channels = np.flatnonzero(names == name)
        if places is not None and np.ptp(places[channels], axis=0).any():
            groups += _divided(Group(name.item(), channels, places[channels]), family, chosen)
            continue
        line = np.zeros((len(channels), 3))
        if len(channels) > BUNDLE_CHANNELS:
            line[:, 1] = ASSUMED_PITCH_UM * np.arange(len(channels))
            assumed = assumed + len(channels)
        groups.append(Group(name.item(), channels, line))
    if assumed:
        warnings.warn(
            f"{assumed} channels have no positions, so they were assumed to lie in their order on a line, "
            f"{ASSUMED_PITCH_UM:g} µm apart. Attach a probe, or give channel groups, if they do not.",
            stacklevel=3,
        )
    largest = max(len(group.channels) for group in groups)
    if largest > MAX_GROUP_CHANNELS:
        raise ValueError(f"A group has {largest} channels, and the limit is {MAX_GROUP_CHANNELS}: divide it.")
    if len(np.unique(names)) == 1 < len(groups):
        for index, group in enumerate(groups):
            group.label = index
    joined = [group for group in groups if group.joined]
    if joined:
        warnings.warn(describe_joined(joined, "they were given one group"), stacklevel=3)
    return groups


def surveyed_sets(groups: list[Group]) -> list[tuple[Array, Array]]:
    """The channels and locations of each family."""
    families = [[g for g in groups if g.family == family] for family in sorted({g.family for g in groups} - {-1})]
    sets = [(np.concatenate([g.channels for g in own]), np.concatenate([g.locations for g in own])) for own in families]
    return [(channels, places) for channels, places in sets if len(channels) <= MAX_SURVEYED_CHANNELS]


def joined_by(groups: list[Group], pairs: Sequence[Sequence[int]]) -> list[Group]:
    """With each of these ``pairs`` of channels in one group."""
    owner = np.zeros(sum(len(group.channels) for group in groups), np.int64)
    for index, group in enumerate(groups):
        owner[group.channels] = index
    links = owner[np.array(pairs)]
    numbered = any(groups[a].label != groups[b].label for a, b in links)  # so the labels are not the user's
    merged = _merged(groups, np.isin(np.arange(len(groups)), links), _components(links, len(groups)))
    if numbered:
        for index, group in enumerate(merged):
            group.label = index
    return merged


def describe_joined(groups: list[Group], reason: str) -> str:
    channels = np.sort(np.concatenate([group.channels for group in groups])).tolist()
    listed = ", ".join(map(str, channels[:NAMED_CHANNELS])) + ", ..." * (len(channels) > NAMED_CHANNELS)
    return (
        f"{len(channels)} contacts that lie over {INDEPENDENT_UM:g} µm apart (channel indices {listed}) are sorted "
        f"together{f', in {len(groups)} groups' * (len(groups) > 1)}, because {reason}."
    )


def _divided(whole: Group, family: int, chosen: bool) -> list[Group]:
    parts = [Group(whole.label, whole.channels[rows], whole.locations[rows]) for rows in _parts(whole.locations)]
    loose = np.array([len(part.channels) <= JOINABLE_CHANNELS or _is_sparse(part.locations) for part in parts])
    if chosen and loose.sum() > 1:
        return _merged(parts, loose, [0] * len(parts))
    for part, is_loose in zip(parts, loose):
        part.family = family if is_loose and (loose.sum() > 1 or _is_sparse(part.locations)) else -1
    return parts


def _merged(groups: list[Group], involved: Any, keys: Any) -> list[Group]:
    """Those ``involved`` that have the same key become one, in the place of the first."""
    members: dict[int, list[Group]] = {}
    for index, group in enumerate(groups):
        members.setdefault(keys[index] if involved[index] else -1 - index, []).append(group)
    return [parts[0] if key < 0 else _union(parts) for key, parts in members.items()]


def _union(parts: list[Group]) -> Group:
    channels = np.concatenate([part.channels for part in parts])
    order = np.argsort(channels)
    return Group(parts[0].label, channels[order], np.concatenate([part.locations for part in parts])[order], True)


def _is_sparse(places: Array) -> bool:
    if np.linalg.norm(np.ptp(places, axis=0)) <= INDEPENDENT_UM:
        return False
    return bool(np.median(KDTree(places).query(places, 2)[0][:, 1]) > SPARSE_UM)


def _checked_locations(locations: Any, num_channels: int) -> Array | None:
    if locations is None:
        return None
    given = np.asarray(locations, np.float64)
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or len(given) != num_channels or not 1 <= given.shape[1] <= 3:
        raise ValueError(f"channel_locations has shape {given.shape}: it must be ({num_channels}, 2 or 3), in µm.")
    if np.isnan(given).all():
        return None
    if not np.isfinite(given).all():
        raise ValueError(f"channel_locations is not finite for channel {np.argwhere(~np.isfinite(given))[0, 0]}.")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def _parts(places: Array) -> list[Array]:
    part = _components(KDTree(places).query_pairs(INDEPENDENT_UM, output_type="ndarray"), len(places))
    return [np.flatnonzero(part == index) for index in range(part.max() + 1)]


def _components(pairs: Array, count: int) -> Array:
    return connected_components(coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (count, count)), False)[1]
