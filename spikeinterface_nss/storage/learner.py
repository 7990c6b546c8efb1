"""The section of a model file that holds what the adaptive preset knows."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.reasons import BY_CODE, QUALITIES
from ..curation.verdict import TALLY
from ..frontend.layout import Group
from ..frontend.noise import Noise
from ..frontend.whitening import Whitener
from ..learning.links.profiles import GroupProfiles
from ..learning.model.memory import MAX_INT16, STEPS_PER_NOISE_LEVEL
from ..learning.model.tails import Tail
from ..learning.motion.tracking import MotionTracker
from ..learning.state import LearnerState
from ..learning.units import ANCHOR, SIZE_SUMS, STORED_SPIKE
from ..learning.waveforms import Waveforms
from ..matching.shapes import LENGTH, Neighbourhoods
from . import names
from .names import attributes_of, columns_of, records_of, section_of

Section = dict[str, Any]


def learner_section(state: LearnerState) -> Section:
    width = state.neighbourhoods.channels.shape[1]
    neighbourhoods = sorted(state.unassigned)
    motion = None
    if state.tracker:
        motion = section_of(state.tracker, names.MOTION) | {"positions_um": state.tracker.knots_um}
    return section_of(state, names.LEARNER) | {
        "one_site": state.has_one_neighbourhood,
        "noise": noise_section(state.noise),
        "motion": motion,
        "units": _units_section(state),
        "saved_units": state.saved and section_of(state.saved, names.SAVED_UNITS),
        "unexplained": {
            "site": np.array(neighbourhoods, np.int64),
            "waveforms": _waveforms_section([state.unassigned[one] for one in neighbourhoods], width),
        },
    }


def read_learner(group: Group, section: Section) -> LearnerState:
    units = section["units"]
    neighbourhoods = Neighbourhoods.of(group.locations, units["channels"].shape[1], group.joined, section["one_site"])
    if units["template"].shape != (*units["channels"].shape, LENGTH):
        raise ValueError(f"its templates have shape {units['template'].shape}")
    tracker = MotionTracker.along(neighbourhoods)
    motion = section.get("motion")
    if tracker and motion:
        tracker = replace(tracker, knots_um=motion["positions_um"], **attributes_of(motion, names.MOTION))
    unassigned = section["unexplained"]
    saved = section.get("saved_units")
    state = LearnerState(
        neighbourhoods,
        read_noise(section["noise"]),
        unassigned=dict(zip(unassigned["site"].tolist(), _read_waveforms(unassigned["waveforms"]), strict=True)),
        tracker=tracker,
        saved=GroupProfiles(**attributes_of(saved, names.SAVED_UNITS)) if saved else None,
        **attributes_of(section, names.LEARNER),
    )
    _read_units(units, state)
    return state


def _units_section(state: LearnerState) -> Section:
    arrays = state.units.arrays
    slots = state.units.slots
    rows = arrays.rows[slots]
    keys = rows["key"].tolist()
    width = state.neighbourhoods.channels.shape[1]

    def end_to_end(values: Array, count: str) -> Array:
        """Each unit's rows in use."""
        return np.concatenate([values[0, :0], *(values[slot, :used] for slot, used in zip(slots, rows[count]))])

    anchors = columns_of(end_to_end(arrays.anchors, "num_anchors"), names.ANCHORS)
    anchors |= {"count": rows["num_anchors"], "mean": end_to_end(arrays.means, "num_anchors")}
    features = columns_of(end_to_end(arrays.stored, "num_stored"), names.FEATURES)
    features |= {"count": rows["num_stored"], "offset": arrays.offsets[slots], "components": arrays.components[slots]}
    features |= _bytes_apart(end_to_end(arrays.features, "num_stored"))
    return columns_of(rows, names.UNITS) | {
        "quality": np.array(QUALITIES)[rows["quality"]],
        "reason": np.array(list(BY_CODE))[rows["reason"]],
        "channels": state.neighbourhoods.channels[rows["neighbourhood"]],
        "template": arrays.templates[slots],
        "anchors": anchors,
        "features": features,
        "firing": {"count": rows["num_times"], "time_s": end_to_end(arrays.spike_times, "num_times")},
        "probation": _waveforms_section([state.probation.get(key, _no_waveforms(width)) for key in keys], width),
        "sizes": columns_of(rows["size_sums"], names.SIZES),
        "tally": columns_of(rows["tally"], names.TALLIES),
        "tails": [section_of(state.tails[key], names.TAIL) if key in state.tails else None for key in keys],
    }


def _read_units(section: Section, state: LearnerState) -> None:
    arrays = state.units.arrays
    count = len(section["id"])
    if count >= len(arrays.rows):
        raise ValueError(f"it has {count} units in a group, which is too many")
    keys = [state.units.add(key).key for key in section["serial"]]

    rows = arrays.rows[:count]
    for attribute, values in attributes_of(section, names.UNITS).items():
        rows[attribute] = values
    rows["quality"] = [QUALITIES.index(quality) for quality in section["quality"]]
    rows["reason"] = [BY_CODE[code] for code in section["reason"]]
    rows["neighbourhood"] = state.neighbourhoods.of_channel[section["channels"][:, 0]]
    rows["size_sums"] = records_of(section["sizes"], names.SIZES, SIZE_SUMS)
    rows["tally"] = records_of(section["tally"], names.TALLIES, TALLY)

    anchors = section["anchors"]
    features = section["features"]
    firing = section["firing"]
    arrays.templates[:count] = section["template"]
    arrays.offsets[:count] = features["offset"]
    arrays.components[:count] = features["components"]
    _share_out(records_of(anchors, names.ANCHORS, ANCHOR), anchors["count"], arrays.anchors)
    _share_out(anchors["mean"], anchors["count"], arrays.means)
    _share_out(records_of(features, names.FEATURES, STORED_SPIKE), features["count"], arrays.stored)
    _share_out(_bytes_together(features), features["count"], arrays.features)
    _share_out(firing["time_s"], firing["count"], arrays.spike_times)
    rows["num_anchors"] = anchors["count"]
    rows["num_stored"] = features["count"]
    rows["num_times"] = firing["count"]

    state.probation = {key: own for key, own in zip(keys, _read_waveforms(section["probation"])) if own.count}
    state.tails = {key: Tail(**attributes_of(tail, names.TAIL)) for key, tail in zip(keys, section["tails"]) if tail}


def _share_out(whole: Array, counts: Any, target: Array) -> None:
    """Give each slot of ``target`` its rows."""
    if len(counts) and not 0 < min(counts) <= max(counts) <= target.shape[1]:
        raise ValueError(f"a unit has {min(counts)} to {max(counts)} rows where 1 to {target.shape[1]} fit")
    for slot, part in enumerate(parts_of(whole, counts)):
        target[slot, : counts[slot]] = part


def parts_of(whole: Any, counts: Any) -> list[Any]:
    ends = np.cumsum(counts, dtype=np.int64).tolist()
    return [whole[start:stop] for start, stop in zip([0, *ends], ends)]


def _bytes_apart(packed: Array) -> Section:
    """The two bytes of each value lie apart, because the high ones compress to nothing."""
    low = packed.astype(np.int8)
    high = packed - low
    high >>= 8
    return {"steps": STEPS_PER_NOISE_LEVEL, "low": low, "high": high.astype(np.int8)}


def _bytes_together(section: Section) -> Array:
    packed = (section["high"].astype(np.int16) << 8) + section["low"]
    if section["steps"] == STEPS_PER_NOISE_LEVEL:
        return packed
    rescaled = np.rint(packed * np.float32(STEPS_PER_NOISE_LEVEL / section["steps"]))
    return rescaled.clip(-MAX_INT16, MAX_INT16).astype(np.int16)


def _no_waveforms(width: int) -> Waveforms:
    return Waveforms.of(np.zeros((0, width, LENGTH), np.float32), np.zeros(0))


def _waveforms_section(parts: list[Waveforms], width: int) -> Section:
    whole = Waveforms.concatenate([_no_waveforms(width), *parts])
    counts = np.array([part.count for part in parts], np.int64)
    return {"count": counts, "time_s": whole.times_s, "shift_um": whole.shifts_um} | _bytes_apart(whole.packed)


def _read_waveforms(section: Section) -> list[Waveforms]:
    times_s = np.array(section["time_s"], float)
    shifts_um = section.get("shift_um", 0) + np.zeros(len(times_s))
    return parts_of(Waveforms(_bytes_together(section), times_s, shifts_um), section["count"])


def noise_section(noise: Noise | None) -> Section | None:
    if noise is None:
        return None
    return section_of(noise, names.NOISE) | section_of(noise.whitener, names.WHITENER) | {"bad_channels": noise.faults}


def read_noise(section: Section | None) -> Noise | None:
    if section is None:
        return None
    whitener = Whitener(**attributes_of(section, names.WHITENER))
    faults = [(int(channel), str(fault)) for channel, fault in section["bad_channels"]]
    return Noise(whitener, faults=faults, **attributes_of(section, names.NOISE))
