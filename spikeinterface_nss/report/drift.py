"""Where along each shank the large events were, measured on the recording and apart from the sorting."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..diagnostics.unexplained import large_events
from ..frontend.excerpts import in_noise_levels, spread
from ..frontend.layout import BUNDLE_CHANNELS, Group
from ..frontend.whitening import RATE
from ..presets.labeller import design_of
from ..presets.parts import GroupContext
from .run import SortedRun

#: This many shanks get a drift map.
MAX_SHANKS = 4
#: The estimated motion is drawn at no fewer depths than this.
MIN_PATHS = 3
#: The limits of the number of stretches that are read.
STRETCHES = (150, 400)
#: They make up this share of the recording.
READ_SHARE = 0.35
#: The limits of their samples, over all channels.
READ_VALUES = (1.2e8, 4e8)
#: A stretch is at least this long.
SHORTEST_S = 0.08
#: It is at most this long.
LONGEST_S = 2.0
#: An event's depth is the centre of its energy on the channels within this distance.
RADIUS_UM = 70.0
#: Those are at most this many.
NEAREST_CHANNELS = 16
FLOOR = 2.0  # noise levels, that are taken from each channel's height first


class DriftMap(NamedTuple):
    label: int | str
    extent: tuple[float, float]  # of the contacts, in µm
    events: Array  # (events, 3): seconds, depth in µm, and noise levels
    paths: list[Array]  # (points, 2) for some depths: seconds, and where the tissue that began there was


def drift_maps(run: SortedRun) -> list[DriftMap]:
    """For the first few shanks."""
    model = run.model
    if model is None or run.positions is None:
        return []
    result = run.result
    shifts = run.shifts
    read = None if run.is_live else run.read
    shanks = [g for g in model.groups if len(g.channels) > BUNDLE_CHANNELS and not g.joined][:MAX_SHANKS]
    rate = model.sampling_frequency
    found = [[np.zeros((0, 3))] for _ in shanks]
    total = sum(result.num_samples)
    frames = min(np.clip(READ_SHARE * total, *np.divide(READ_VALUES, model.num_channels)), total)
    length = round(np.clip(frames / STRETCHES[1], SHORTEST_S * rate, LONGEST_S * rate))
    count = int(np.clip(frames / length, *STRETCHES))
    for segment, start, stop in spread(result.num_samples, count, length) if read and shanks else ():
        samples = read(segment, start, stop)  # type: ignore[misc]
        for own, group in zip(found, shanks):
            design = design_of(GroupContext(model.settings, rate, group))._replace(mains=False)
            own.append(_located(in_noise_levels(samples[:, group.channels], design), group))
            own[-1][:, 0] += (start + shifts[segment]) / rate
    maps = []
    for own, group in zip(found, shanks):
        rows = result.motion[result.motion["group"] == group.label]
        depths = _depths(group)
        paths = _paths(run.times_of(rows), rows) if len(rows) else []
        if read or paths:
            maps.append(DriftMap(group.label, (depths.min(), depths.max()), np.concatenate(own), paths))
    return maps


def _paths(times: Array, rows: Array) -> list[Array]:
    """Between the knots, where the spikes are; each time has a row for each knot."""
    knots = np.unique(rows["position_um"])
    displacements = rows["displacement_um"].reshape(-1, len(knots))
    starts = np.linspace(knots[0], knots[-1], 2 * max(len(knots) - 1, MIN_PATHS) + 1)[1::2]
    weights = np.array([np.interp(starts, knots, row) for row in np.eye(len(knots))])
    return [np.c_[times[:: len(knots)], path] for path in (starts + displacements @ weights).T]


def _depths(group: Group) -> Array:
    spans = np.ptp(group.locations, axis=0)
    return group.locations[:, 1 if spans[1] >= spans.max() else spans.argmax()]


def _located(signal: Array, group: Group) -> Array:
    events = large_events(signal, group)
    distances = np.linalg.norm(group.locations[events["channel"], None] - group.locations, axis=2)
    near = np.argsort(distances, axis=1, kind="stable")[:, :NEAREST_CHANNELS]
    columns = np.rint(events["time"] * RATE).astype(np.int64)[:, None, None] + np.arange(-1, 2)
    weights = np.maximum(np.abs(signal[near[..., None], columns]).max(axis=2) - FLOOR, 0) ** 2
    weights *= np.take_along_axis(distances, near, axis=1) <= RADIUS_UM
    return np.c_[events["time"], (weights * _depths(group)[near]).sum(axis=1) / weights.sum(axis=1), events["size"]]
