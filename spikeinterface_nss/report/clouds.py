"""Each unit's waveform and a sample of its spikes; and a plane in which two units can be compared."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..frontend.peaks import MAD_TO_SD
from ..frontend.whitening import RATE
from ..learning.model.features import features_of
from ..learning.model.memory import deviations_of, on_channels
from ..learning.transform import WhiteningTransform
from ..learning.units import Unit
from ..matching.shapes import BEFORE, BUNDLE_CHANNELS, LENGTH
from ..presets.adaptive import Adaptive
from .run import SortedRun

#: A unit is drawn on this many channels, at most.
MAX_CHANNELS = 24
#: Its cloud has this many spikes, at most.
MAX_POINTS = 600
#: Where they have to be read from the signal, it has this many.
MAX_READ_SPIKES = 160
#: This many single waveforms are drawn.
SINGLES = 12
QUIET_S = 0.01  # before each spike that is read, in which the noise is measured


class Cloud(NamedTuple):
    channels: Array  # the nearest to its peak first, or all of a bundle's in their order
    mean: Array  # (channels, LENGTH): filtered, in µV if the gain is known
    singles: Array  # (up to SINGLES, the first channels, LENGTH): likewise
    features: Array  # (spikes, the first channels, any): in noise levels


def clouds_of(run: SortedRun) -> list[Cloud | None]:
    """From the adaptive preset's model, which remembers spikes; for the paper's, from the signal."""
    units = run.result.units
    if run.model is None:
        return [None] * len(units)
    if run.model.settings.preset != "adaptive":
        rows = zip(units["peak_channel"], run.trains, run.is_described)
        return [_read(run, peak, train) if is_described else None for peak, train, is_described in rows]
    known = {}
    for index, (group, engine) in enumerate(zip(run.model.groups, run.model.engines)):
        assert isinstance(engine, Adaptive)
        for unit in sorted(engine.learner.units, key=lambda unit: unit.num_spikes):  # the busiest of a unit's templates
            known[run.model.unit_id(index, unit.reported_id)] = unit, engine.learner.transform, group.channels
    return [_remembered(run, *known[name]) if name in known else None for name in units["unit_id"].tolist()]


def evenly(rows: Array, most: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def _remembered(run: SortedRun, unit: Unit, transform: WhiteningTransform, group_channels: Array) -> Cloud:
    channels = group_channels[transform.neighbourhoods.channels[unit.neighbourhood]]
    spread = evenly(deviations_of(unit), MAX_POINTS)
    whitened = np.repeat(unit.template[None], 1 + min(SINGLES, len(spread)), axis=0)
    whitened[1:] += on_channels(unit.components, evenly(spread, SINGLES))
    features = (unit.components.T @ spread + features_of(unit.template))[:, :MAX_CHANNELS]
    shapes = run.in_uv(np.array([transform.unwhiten(row, unit.neighbourhood) for row in whitened]), channels)
    return Cloud(channels[:MAX_CHANNELS], shapes[0, :MAX_CHANNELS], shapes[1:, :BUNDLE_CHANNELS], features)


def _read(run: SortedRun, peak: int, train: Array) -> Cloud | None:
    channels = run.near(peak)[:MAX_CHANNELS]
    window = (QUIET_S + BEFORE / RATE, (LENGTH - BEFORE) / RATE)
    channels = np.sort(channels) if len(channels) <= BUNDLE_CHANNELS else channels
    spikes = evenly(run.readable(train, *window), MAX_READ_SPIKES)
    if not len(spikes):
        return None
    cut = run.in_uv(np.array([run.stretch(spike, channels, *window) for spike in spikes]), channels)
    levels = np.median(np.abs(cut[..., :-LENGTH]), axis=(0, 2)) / MAD_TO_SD
    cut = cut[..., -LENGTH:]
    features = np.divide(cut, levels[:, None], out=np.zeros_like(cut), where=levels[:, None] > 0)
    return Cloud(channels, cut.mean(axis=0), evenly(cut, SINGLES), features)


def plane_of(cloud: Cloud, rival: Cloud | None) -> list[Array]:
    """(spikes, 2) for the unit, and for its rival if their features share channels. The unit's mean is at 0.

    The first axis runs towards the rival's mean, or else along the unit's own. The second has the most variance left.
    """
    parts = [cloud.features]
    if rival and len(rival.features):
        ours, theirs = (own.channels[: own.features.shape[1]] for own in (cloud, rival))
        common, *rows = np.intersect1d(ours, theirs, return_indices=True)
        parts = [own.features[:, kept] for own, kept in zip((cloud, rival), rows)] if len(common) else parts
    if len(parts[0]) < 2:
        return []
    parts = [part.reshape(len(part), -1) for part in parts]
    centre = parts[0].mean(axis=0)
    # Axes that were fitted to the points that are drawn would part any two clouds, so they come from the other half.
    first = parts[1][::2].mean(axis=0) - parts[0][::2].mean(axis=0) if len(parts) > 1 else centre.copy()
    first /= np.linalg.norm(first) + 1e-30
    rest = np.concatenate([part[::2] - part.mean(axis=0) for part in parts])
    rest -= np.outer(rest @ first, first)
    second = rest[np.abs(rest).sum(axis=1).argmax()]
    for _ in range(12):  # the power method
        second = rest.T @ (rest @ second)
        second /= np.linalg.norm(second) + 1e-30
    return [(part[1::2] - centre) @ np.c_[first, second] for part in parts]
