"""What the model knows and the sorting does not hold, and why."""

from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.remains import LOCKED_S, MIN_LAGS, PART_LAGS_S, lags_from
from ..engine.model import Model
from ..engine.offline.run import MIN_UNIT_SPIKES
from ..learning.review.duplicates import FOLLOWING_SHARE, ORIGINAL_ENERGY_SHARE
from ..learning.units import Unit, UnitTable
from ..presets.adaptive import Adaptive
from .packing import figure, packed
from .run import SortedRun

SHOWN_CHANNELS = 4


def omissions(run: SortedRun, positions: Array | None) -> list[tuple[str, list[dict[str, Any]]]]:
    """By reason. The largest waveform comes first, within a reason and among them.

    What an omission has in common with a unit goes by the same name, so that one filter serves both.
    """
    model = run.model
    if model is None:
        return []
    returned = set(run.result.units["unit_id"].tolist())
    found: list[dict[str, Any]] = []
    for index, (group, engine) in enumerate(zip(model.groups, model.engines)):
        if not isinstance(engine, Adaptive):
            continue
        for unit in engine.learner.units:
            unit_id = model.unit_id(index, unit.reported_id)
            if unit_id in returned:
                continue
            peak_channel = int(group.channels[unit.peak_channel])
            shape = engine.learner.transform.in_noise_levels(unit.template, unit.neighbourhood)
            rows = np.sort(np.argsort(-np.abs(shape).max(axis=1), kind="stable")[:SHOWN_CHANNELS])
            wholes = _wholes_of(unit, engine.learner.units) if unit.is_part else []
            omission = {
                "unit_id": unit_id if max(unit.unit_id, unit.former_id) >= 0 else None,  # if it ever had one
                "quality": model.doubted(unit_id, unit.verdict).quality,
                "quality_reason": _reason(model, unit, unit_id),
                "group": np.asarray(group.label).item(),
                "peak_channel": peak_channel,
                "place": None if positions is None else positions[peak_channel].tolist(),
                "snr": figure(abs(unit.peak)) or 0.0,
                "spikes": int(max(unit.num_spikes, unit.num_stored)) or None,  # that it was learned from
                "shape": packed(shape[rows]),
                "partOf": [model.unit_id(index, whole) for whole in wholes],
            }
            found.append(omission)
    reasons: dict[str, list[dict[str, Any]]] = {}
    for omission in sorted(found, key=lambda omission: -omission["snr"]):
        reasons.setdefault(omission["quality_reason"], []).append(omission)
    return list(reasons.items())


def _reason(model: Model, unit: Unit, unit_id: int) -> str:
    verdict = model.doubted(unit_id, unit.verdict)
    if verdict.quality == "mua" and model.settings.min_quality == "good":
        return f"{verdict.reason} That is mua, and min_quality is good."
    if unit.is_from_model:
        return "It comes from the saved model, and was not found in this recording."
    if verdict.quality != "noise" or model.settings.min_quality == "noise":
        return f"It was given fewer than {MIN_UNIT_SPIKES} spikes."
    return verdict.reason


def _wholes_of(part: Unit, units: UnitTable) -> list[int]:
    """The ids within its group of the units whose spikes a part is locked to, the one with most first."""
    times_s = np.union1d(part.spike_times, part.stored["time_s"])  # it may have had only seed spikes
    shares: dict[int, float] = {}
    for other in units:
        is_large = other.energy > ORIGINAL_ENERGY_SHARE * part.energy
        if other.is_part or not (other.has_had_id and other.num_times and is_large):
            continue
        lags_s, num_seen = lags_from(times_s, other.spike_times, PART_LAGS_S)
        most_at_one_lag = (np.searchsorted(lags_s, lags_s + LOCKED_S) - np.arange(len(lags_s))).max(initial=0)
        locked = most_at_one_lag - num_seen * other.usual_rate_hz * LOCKED_S
        if most_at_one_lag >= MIN_LAGS and locked > FOLLOWING_SHARE * num_seen:
            shares[other.reported_id] = max(shares.get(other.reported_id, 0.0), locked / num_seen)
    return sorted(shares, key=lambda whole: -shares[whole])
