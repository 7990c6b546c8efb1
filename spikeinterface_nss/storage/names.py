"""The table by which a model file's names stand for the code's: the only way for one to reach the other.

Renaming an attribute changes a row here, and no file. To add a field, add a row with the value that an older file
stands for. docs/formats.md says what each one means.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._kernels import Array

_NEEDED = object()


class Field(NamedTuple):
    attribute: str
    dtype: str = ""  # where it is a column
    default: Any = _NEEDED  # for a file that lacks it


Table = Mapping[str, Field]

SORTER: Table = {
    "sampling_frequency": Field("sampling_frequency"),
    "num_channels": Field("num_channels"),
    "adopted_ids": Field("adopted_ids", default=None),
    "first_new_id": Field("first_new_id", default=0),
}
GROUP: Table = {
    "label": Field("label"),
    "channels": Field("channels"),
    "locations": Field("locations"),
    "joined": Field("joined", default=False),
    "family": Field("family", default=-1),
}
INTAKE: Table = {
    "sample_shifts": Field("shifts", default=None),
    "model_uv": Field("model_uv", default=None),
    "data_uv": Field("data_uv", default=None),
    "scales": Field("scales", default=None),
    "unscaled": Field("unscaled", default=None),
    "unsurveyed": Field("unsurveyed", default=None),
    "unsurveyed_taken": Field("surveyed_ahead", default=0),
    "aligns_snippets": Field("aligns_snippets", default=False),
    "snippet_sign": Field("snippet_sign", default=0),
    "recent_frames": Field("recent", default=None),
    "unaligned": Field("tail", default=None),
}
NOISE: Table = {
    "levels": Field("levels"),
    "band_levels": Field("smooth_levels"),
    "whitened_variance": Field("power"),
    "gain": Field("gain", default=1.0),
}
WHITENER: Table = {"neighbours": Field("neighbours"), "weights": Field("weights"), "scales": Field("scales")}
LEARNER: Table = {
    "seconds": Field("clock_s"),
    "refit_at_s": Field("refit_at_s"),
    "next_serial": Field("next_key"),
    "next_id": Field("next_id"),
    "usual_misfit": Field("usual_misfit", default=np.inf),
    "noise_colour": Field("feature_noise", default=np.eye(16)),
    "jumped_at_s": Field("jumped_at_s", default=-np.inf),
    "sways": Field("is_pulsating", default=False),
    "sway_due_s": Field("pulsation_due_s", default=0.0),
    "carrying_share": Field("shift_error_share", default=1.0),
    "began_s": Field("began_s", default=0.0),
    "links_due_s": Field("links_due_s", default=0.0),
}
SAVED_UNITS: Table = {
    "locations": Field("locations"),
    "good_channels": Field("are_good"),
    "axis": Field("axis"),
    "id": Field("unit_ids"),
    "pattern": Field("patterns"),
    "course": Field("courses"),
    "intervals": Field("interval_counts"),
    "noise_share": Field("noise_shares"),
}
UNITS: Table = {
    "id": Field("unit_id", "i8"),
    "serial": Field("key", "i8"),
    "former_id": Field("former_id", "i8"),
    "parent_id": Field("parent_id", "i8"),
    "owner_id": Field("owner_id", "i8"),
    "twin_id": Field("twin_id", "i8"),
    "sways": Field("pulsates", "?", False),
    "adopted": Field("adopted", "?", False),
    "born_s": Field("born_s", "f8"),
    "asleep": Field("asleep", "?", False),
    "unrecognised": Field("is_from_model", "?"),
    "peak": Field("peak", "f8"),
    "peak_channel": Field("peak_channel", "i8"),
    "energy": Field("energy", "f8"),
    "noise_energy": Field("noise_energy", "f8"),
    "carrying_error": Field("shift_error", "f8"),
    "template_spikes": Field("template_spikes", "f8"),
    "duration": Field("duration", "i8"),
    "late_excess": Field("late_excess", "f8"),
    "wander": Field("drift_variance", "f8"),
    "shift_um": Field("shift_um", "f8"),
    "template_shift_um": Field("template_shift_um", "f8"),
    "template_count": Field("template_count", "i8"),
    "tail_due": Field("tail_due_count", "i8"),
    "score": Field("score", "f8", 20.0),
    "stray_hz": Field("stray_hz", "f8", 0.0),
    "num_spikes": Field("num_spikes", "i8"),
    "rate_hz": Field("rate_hz", "f8"),
    "usual_rate_hz": Field("usual_rate_hz", "f8"),
    "fatigue": Field("fatigue", "f8", 0.0),
    "awake_s": Field("awake_s", "f8"),
    "reviewed_spikes": Field("reviewed_count", "i8"),
    "reviewed_s": Field("reviewed_s", "f8"),
    "cost": Field("cost", "f8"),
    "stiffness": Field("amplitude_precision", "f8"),
    "shrinkage": Field("shrinkage", "f8"),
    "width_variance": Field("width_variance", "f8", 0.0),
    "place_variance": Field("place_variance", "f8", 0.0),
    "variation": Field("variation", "f8", 0.0),
    "least_size": Field("least_size", "f8", 0.0),
    "separation": Field("separation", "f8"),
    "isolation": Field("isolation", "f8"),
    "hidden_share": Field("hidden_share", "f8"),
    "artefact_marks": Field("artefact_marks", "i8", 0),
    "false_positive_rate": Field("false_positive_rate", "f8"),
    "miss_rate": Field("miss_rate", "f8"),
    "match_confidence": Field("match_confidence", "f8", np.nan),
}
ANCHORS: Table = {
    "site": Field("neighbourhood", "i8"),
    "shift_um": Field("shift_um", "f8"),
    "time_s": Field("time_s", "f8"),
    "weight": Field("weight", "f8"),
    "variance": Field("variance", "f8"),
}
FEATURES: Table = {
    "time_s": Field("time_s", "f8"),
    "shift_um": Field("shift_um", "f4"),
    "slack": Field("jump_variance", "f4", 0),
    "thinned": Field("thinned", "f4", 0),
    "fatigue": Field("fatigue", "f4", 0),
    "shadowed": Field("shadowed", "?", False),
}
SIZES: Table = {
    "count": Field("n", "f8"),
    "recency": Field("x", "f8"),
    "recency_squared": Field("xx", "f8"),
    "size": Field("y", "f8"),
    "size_by_recency": Field("xy", "f8"),
    "size_squared": Field("yy", "f8"),
}
TAIL: Table = {
    "site": Field("neighbourhood"),
    "unjudged": Field("stretches"),
    "mean": Field("mean"),
    "count": Field("num_spikes"),
}
TALLIES: Table = {
    "spikes": Field("spikes", "f8"),
    "short_intervals": Field("intervals", "f8"),
    "intervals_by_chance": Field("by_chance", "f8"),
    "assessed": Field("assessed", "f8", 0.0),
    "intruders": Field("intruders", "f8", 0.0),
    "lost_to_rivals": Field("lost_to_rivals", "f8", 0.0),
    "lost_to_noise": Field("lost_to_noise", "f8", 0.0),
}
VERDICTS: Table = {
    "quality": Field("quality", "U5"),
    "quality_reason": Field("reason", "U80"),
    "false_positive_rate": Field("false_positive_rate", "f8", np.nan),
    "miss_rate": Field("miss_rate", "f8", np.nan),
    "match_confidence": Field("match_confidence", "f8", np.nan),
}
MOTION: Table = {
    "state": Field("estimate"),
    "covariance": Field("covariance"),
    "templates_at_um": Field("applied_um"),
    "time_s": Field("time_s"),
}
DICTIONARIES: Table = {
    "sizes": Field("sizes"),
    "seed": Field("seed"),
    "layer1": Field("atoms1"),
    "layer2": Field("atoms2"),
    "waveforms_seen": Field("seen"),
}
THRESHOLDS: Table = {"blocks": Field("history"), "medians": Field("noise"), "votes": Field("votes")}
PAPER: Table = {"tallies": Field("tallies"), "seconds": Field("earlier_s")}

# What a stream needs to go on in mid-block.
STREAM: Table = {"samples": Field("received"), "flushed_at": Field("origin"), "offsets": Field("offsets")}
EVENTS: Table = {
    "kind": Field("kind", "U10"),
    "sample_index": Field("sample_index", "i8"),
    "unit_id": Field("unit_id", "i8"),
    "other_id": Field("other_id", "i8"),
}
RECENT_SPIKES: Table = {
    "sample_index": Field("sample_index", "i8"),
    "unit_id": Field("unit_id", "i8"),
    "amplitude": Field("amplitude", "f4"),
}
CHANGES: Table = {name: field for name, field in EVENTS.items() if name != "sample_index"}
FILTER: Table = {
    "input": Field("held"),
    "high_pass": Field("memory"),
    "output": Field("lead"),
    "samples_in": Field("received"),
    "samples_out": Field("produced"),
}
HUM: Table = {
    "harmonics": Field("harmonics"),
    "variances": Field("variances"),
    "limits": Field("limits"),
    "folded": Field("sums"),
    "tone_base_hz": Field("base_hz", default=0.0),
    "sizes": Field("sizes"),
}
HUM_CLOCK: Table = {
    "frequency_hz": Field("hz", "f8"),
    "phase": Field("phase", "f8"),
    "samples": Field("filled", "f8"),
    "steps": Field("steps", "f8"),
    "faint_steps": Field("faded", "f8"),
    "phase_variance": Field("var_phase", "f8"),
    "covariance": Field("cov", "f8"),
    "frequency_variance": Field("var_hz", "f8"),
}
SIGNAL: Table = {"samples": Field("samples"), "valid": Field("valid")}
POSITION: Table = {"ticks": Field("ticks"), "gap_since": Field("gap_start")}
MATCHER: Table = {
    "residual": Field("residual"),
    "last_spikes": Field("latest"),
    "tails_owed": Field("pending_tails", default=None),
}
JUMP_CORRECTOR: Table = {
    "usual_misfit": Field("usual_misfit"),
    "offsets_um": Field("offsets_um"),
    "ticks": Field("ticks_since_jump"),
}
MATCHER_COUNTERS: Table = {
    "ticks": Field("ticks", "i8"),
    "column": Field("end", "i8"),
    "blanking": Field("blank", "i8"),
    "left_out": Field("recent", "i8"),
    "noise_level": Field("level", "f8"),
    "tail_ticks": Field("owing", "i8", 0),
    "loud_ticks": Field("loud", "i8", 0),
    "wary_ticks": Field("hold_off", "i8", 0),
    "flank_ticks": Field("flank", "i8", 0),
}
BANK: Table = {
    "id": Field("unit_id", "i8"),
    "site": Field("neighbourhood", "i8"),
    "cost": Field("cost", "f4"),
    "peak_channel": Field("peak_channel", "i8"),
    "snr": Field("snr", "f8"),
    "isolation": Field("isolation", "f8"),
    "stiffness": Field("amplitude_precision", "f4", 0),
    "shrinkage": Field("shrinkage", "f4", 0),
    "variation": Field("variation", "f4", 0),
    "least_size": Field("least_size", "f4", 0),
}
ENDED: Table = {
    "id": Field("unit", "i8"),
    "peak_channel": Field("peak_channel", "i8"),
    "snr": Field("snr", "f8"),
    "isolation": Field("isolation", "f8"),
}
DETECTOR: Table = {
    "block": Field("block"),
    "valid": Field("valid"),
    "unsearched": Field("recent"),
    "ticks": Field("ticks"),
    "searched": Field("searched"),
}
BATCH: Table = {"inputs": Field("batch"), "layer1": Field("codes1"), "layer2": Field("codes2")}
CHIP: Table = {"input": Field("recent"), "guard": Field("guard"), "left_out": Field("left_out")}
CHIP_STATE: Table = {
    "steps": Field("steps"),
    "samples": Field("samples"),
    "whitened": Field("white"),
    **{name: Field(name, default=np.zeros(0, np.int32)) for name in ("alarms", "gates", "slopes", "fired")},
    "carry": Field("carry"),
    "drive": Field("drive"),
    "lateral": Field("lateral"),
    "bids": Field("bids"),
    "holds": Field("units"),
    "labels": Field("labels"),
}
GAP: Table = {"gap_since": Field("gap_start")}


def section_of(item: Any, table: Table) -> dict[str, Any]:
    return {name: getattr(item, field.attribute) for name, field in table.items()}


def attributes_of(section: Mapping[str, Any], table: Table) -> dict[str, Any]:
    return {
        field.attribute: section[name] if field.default is _NEEDED else section.get(name, field.default)
        for name, field in table.items()
    }


def columns_of(items: Sequence[Any] | Array, table: Table) -> dict[str, Array]:
    """An array for each field, from objects or from a structured array."""
    if isinstance(items, np.ndarray):
        return {name: items[field.attribute].astype(field.dtype) for name, field in table.items()}
    return {name: np.array([getattr(i, field.attribute) for i in items], field.dtype) for name, field in table.items()}


def records_of(columns: Mapping[str, Any], table: Table, dtype: Any = None) -> Array:
    """The inverse of ``columns_of``, as a structured array."""
    dtype = dtype or [(field.attribute, field.dtype) for field in table.values()]
    records = np.zeros(len(columns[next(iter(table))]), dtype)
    for attribute, values in attributes_of(columns, table).items():
        records[attribute] = values
    return records


def rows_of(columns: Mapping[str, Any], table: Table) -> list[dict[str, Any]]:
    """The inverse of ``columns_of``, as each object's attributes."""
    return [
        dict(zip((field.attribute for field in table.values()), row)) for row in records_of(columns, table).tolist()
    ]
