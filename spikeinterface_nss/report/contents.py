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
from .agreement import agreement_of
from .clouds import evenly
from .drift import DriftMap, drift_maps
from .omissions import omissions
from .packing import packed
from .run import SortedRun
from .stimuli import stimulus_contents
from .units import RECENT_S, unit_contents

#: The page holds the times of this many of the last spikes, from which it can correlate any two units.
WHOLE_SPIKES = 200_000
#: The drift map has this many dots, at most.
MAX_EVENTS = 30_000
#: This many networks are shown, at most.
MAX_NETWORKS = 4


def contents(run: SortedRun, title: str) -> dict[str, Any]:
    result = run.result
    model = run.model
    groups = [(group.label, group.channels.tolist()) for group in model.groups] if model else []
    is_bundled = all(1 < len(channels) <= BUNDLE_CHANNELS for _, channels in groups)
    positions = None if is_bundled else run.positions
    events = zip(run.times_of(result.events).round(2).tolist(), result.events[["kind", "unit_id"]].tolist())
    whole_since_s = _whole_since(run)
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
        "depthAxis": None if positions is None else _depth_axis(positions, groups),
        "hasSignal": run.read is not None,
        "hasModel": model is not None,
        "recentS": RECENT_S,
        "isLive": run.is_live,
        "units": unit_contents(run, positions, whole_since_s),
        "wholeSince": whole_since_s,
        "events": [(time, kind, unit) for time, (kind, unit) in events],
        "drift": [_drift(shank) for shank in drift_maps(run)],
        "omissions": omissions(run, positions),
        "agreement": agreement_of(result),
        "stimuli": stimulus_contents(run),
        "costs": np.bincount(result.spikes["network_spikes"].clip(0, 4096)).tolist(),
        "networks": _networks(run),
    }


def _whole_since(run: SortedRun) -> float:
    """The time from which the page can hold every spike."""
    last = run.result.spikes[-WHOLE_SPIKES:]
    return run.since_s if len(last) == len(run.result.spikes) else float(run.times_of(last[0]))


def _depth_axis(positions: Array, groups: list[tuple[Any, list[int]]]) -> int:
    """The one along which the shanks are longest."""
    width, height = np.max([np.ptp(positions[channels], axis=0) for _, channels in groups], axis=0)
    return int(height >= width)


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
