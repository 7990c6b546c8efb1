"""All that the page shows, as plain data."""

from typing import Any

import numpy as np

from .._kernels import Array
from .._version import __version__
from ..diagnostics.unexplained import LARGE
from ..frontend.layout import BUNDLE_CHANNELS
from ..frontend.whitening import RATE
from ..matching.shapes import BEFORE
from . import trains
from .clouds import Cloud, clouds_of, evenly, plane_of, rivals_of
from .drift import DriftMap, drift_maps
from .omissions import omissions
from .packing import figure, packed
from .run import SortedRun

#: The most dots of amplitudes for one unit, and for all together. These limits keep the page small.
DOTS = (1500, 120_000)
#: The same for single waveforms.
SINGLES = (12, 2500)
#: The limits of the length of signal that is shown for each unit.
STRETCH_S = (0.04, 0.1)
#: All those stretches together have about this many values.
STRETCH_VALUES = 800_000
#: Each has this many channels.
STRETCH_CHANNELS = 4
LAST_SPIKES = 21  # the stretch is around the middle one of these in size, because the waveform is of the run's end too
#: The drift map has this many dots, at most.
MAX_EVENTS = 30_000
#: This many networks are shown, at most.
MAX_NETWORKS = 4
#: A live run's table has each unit's rate over this many of the last seconds.
RECENT_S = 10.0
#: Stands in for the reason of a unit that a live run's table lacks.
UNDESCRIBED = "It is new, and the run has saved nothing of it but its spikes."
LABELS = "group", "peak_channel", "quality", "quality_reason"
FIGURES = "snr", "isolation", "false_positive_rate", "miss_rate", "match_confidence"


def contents(run: SortedRun, title: str) -> dict[str, Any]:
    result = run.result
    model = run.model
    groups = [(group.label, group.channels.tolist()) for group in model.groups] if model else []
    is_bundled = all(1 < len(channels) <= BUNDLE_CHANNELS for _, channels in groups)
    positions = None if is_bundled else run.positions
    events = zip(run.times_of(result.events).round(2).tolist(), result.events[["kind", "unit_id"]].tolist())
    return {
        "title": title,
        "version": __version__,
        "preset": model and model.settings.preset + ", live" * model.settings.causal,
        "span": (run.since_s, run.seconds),
        "spikes": len(result.spikes),
        "warnings": result.warnings,
        "gaps": (
            len(result.gaps),
            float((result.gaps["stop"] - result.gaps["start"]).sum()) / result.sampling_frequency,
        ),
        "unexplained": {"share": result.unexplained_share, "events": result.large_events, "over": LARGE},
        "scale": "sample units" if run.gains_uv is None else "µV",
        "sampleMs": 1e3 / RATE,
        "beforeMs": 1e3 * BEFORE / RATE,
        "lagMs": trains.REACH_MS,
        "names": run.names,
        "groups": groups or [("", list(range(len(run.names))))],
        "positions": None if positions is None else positions.round(1).tolist(),
        "hasSignal": run.read is not None,
        "hasModel": model is not None,
        "recentS": RECENT_S,
        "isLive": run.is_live,
        "units": _units(run, positions),
        "events": [(time, kind, unit) for time, (kind, unit) in events],
        "drift": [_drift(shank) for shank in drift_maps(run)],
        "omissions": omissions(run),
        "costs": np.bincount(result.spikes["network_spikes"].clip(0, 4096)).tolist(),
        "networks": _networks(run),
    }


def _units(run: SortedRun, positions: Array | None) -> list[dict[str, Any]]:
    units = run.result.units
    clouds = clouds_of(run)
    times = [run.times_of(train) for train in run.trains]
    dots, singles = (min(each, together // max(len(units), 1) + 1) for each, together in (DOTS, SINGLES))
    span = (run.since_s, run.seconds)
    seconds = run.seconds - run.since_s
    rows = []
    rivals = rivals_of(clouds, len(run.names))
    for unit, is_described, train, own, cloud, rival in zip(units, run.is_described, run.trains, times, clouds, rivals):
        unit_id = int(unit["unit_id"])
        peak = int(unit["peak_channel"])
        figures = {name: unit[name] for name in FIGURES} | {"rate": len(own) / seconds}
        figures |= {"violations": trains.violations(own, seconds), "presence": trains.presence_ratio(own, *span)}
        figures["recent"] = trains.recent_rate(own, run.seconds, min(RECENT_S, seconds))
        row: dict[str, Any] = {"unit_id": unit_id, "ended": run.endings.get(unit_id)}
        row |= {name: figure(value) for name, value in figures.items()} | {
            "spikes": len(own),
            "rates": packed(trains.presence(own, *span)),
            "times": packed(evenly(own, dots), 16),
            "amplitudes": packed(evenly(train["amplitude"], dots)),
            "auto": trains.correlogram(own, own).tolist(),
        }
        if is_described:
            row |= {name: unit[name].item() for name in LABELS}
            row["place"] = None if positions is None else _place(positions, peak, cloud)
            row["signal"] = _signal(run, train, run.near(peak), times)
        else:
            row |= dict.fromkeys([*LABELS, "place", "signal"]) | {"quality_reason": UNDESCRIBED}
        if cloud:
            plane = plane_of(cloud, clouds[rival[0]] if rival else None)
            row |= {"channels": cloud.channels.tolist(), "size": figure(np.abs(cloud.mean).max())}
            row |= {"mean": packed(cloud.mean, 16), "singles": packed(cloud.singles[:singles])}
            row["plane"] = [packed(points) for points in plane]
        if rival:
            row |= {"rival": int(units["unit_id"][rival[0]]), "likeness": figure(rival[1])}
            row["cross"] = trains.correlogram(own, times[rival[0]]).tolist()
        rows.append(row)
    return rows


def _place(positions: Array, peak: int, cloud: Cloud | None) -> list[float]:
    """The centre of the contacts on which it is largest."""
    heights = np.zeros(0) if cloud is None else np.ptp(cloud.mean, axis=1)
    if cloud is None or not heights.any():
        return positions[peak].tolist()
    weights = np.maximum(heights - heights.max() / 2, 0)
    return (weights @ positions[cloud.channels] / weights.sum()).round(1).tolist()


def _signal(run: SortedRun, train: Array, near: Array, times: list[Array]) -> dict[str, Any] | None:
    """A stretch around a typical spike, with the spikes of all units that peak on its channels."""
    units = run.result.units
    channels = np.sort(near[:STRETCH_CHANNELS])
    half_s = float(np.clip(STRETCH_VALUES / (len(units) * len(channels) * RATE), *STRETCH_S)) / 2
    last = run.readable(train, half_s, half_s)[-LAST_SPIKES:]
    if not len(last):
        return None
    spike = np.sort(last, order="amplitude")[len(last) // 2]
    start = float(run.times_of(spike)) - half_s
    marks = []
    for index in np.flatnonzero(np.isin(units["peak_channel"], near[: 2 * STRETCH_CHANNELS])):
        inside = times[index][slice(*np.searchsorted(times[index], [start, start + 2 * half_s]))]
        marks += [(round(1e3 * (time - start), 2), int(units["unit_id"][index])) for time in inside.tolist()]
    samples = run.in_uv(run.stretch(spike, channels, half_s, half_s), channels)
    return {"start": start, "channels": channels.tolist(), "samples": packed(samples), "marks": marks}


def _drift(shank: DriftMap) -> dict[str, Any]:
    events = shank.events[np.argsort(-shank.events[:, 2], kind="stable")]
    times, depths, sizes = evenly(events, MAX_EVENTS)[::-1].T  # the largest are drawn last
    points = {"times": packed(times, 16), "depths": packed(depths, 16), "sizes": packed(np.log(sizes))}
    paths = [packed(evenly(path, 1000).T, 16) for path in shank.paths]
    return points | {"label": shank.label, "extent": [float(end) for end in shank.extent], "paths": paths}


def _networks(run: SortedRun) -> list[dict[str, Any]]:
    """For the first few: layer 1's atoms, and the waveforms that layer 2's neurons stand for."""
    found = []
    networks = [network for own in run.model.networks() for network in own] if run.model else []
    for network in networks[:MAX_NETWORKS]:
        inputs, size1, size2 = network.sizes
        first = network.weights.atoms[:size1, : inputs - inputs % 2]  # without the adaptive preset's constant
        layers = first, network.weights.forward[:size1, :size2].T @ first
        scaled = [packed(atoms / (np.abs(atoms).max(axis=1, keepdims=True) + 1e-9)) for atoms in layers]
        found.append({"layers": scaled, "units": network.unit_ids.tolist()})
    return found
