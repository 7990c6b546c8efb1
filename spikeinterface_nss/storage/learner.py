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
from ..learning.events import Pool
from ..learning.learner import Learner
from ..learning.memory import STEPS
from ..learning.motion.tracking import Track
from ..learning.tails import Tail
from ..learning.units import ANCHOR, NOTE, SIZES
from ..matching.shapes import LENGTH, Neighbourhoods
from . import names
from .names import attributes_of, columns_of, records_of, section_of

Section = dict[str, Any]


def learner_section(learner: Learner) -> Section:
    width, pools = learner.neighbourhoods.channels.shape[1], sorted(learner.pools.items())
    return section_of(learner, names.LEARNER) | {
        "one_site": len(learner.neighbourhoods.channels) == 1,
        "noise": noise_section(learner.noise),
        "motion": learner.track and section_of(learner.track, names.MOTION) | {"positions_um": learner.track.knots},
        "units": _unit_section(learner),
        "unexplained": {
            "site": np.array([neighbourhood for neighbourhood, _ in pools], np.int64),
            "waveforms": _pool_section([pool for _, pool in pools], width),
        },
    }


def read_learner(group: Group, known: Section) -> Learner:
    units, pools = known["units"], known["unexplained"]
    neighbourhoods = Neighbourhoods.of(group.locations, units["channels"].shape[1], group.joined, known["one_site"])
    if units["template"].shape != (*units["channels"].shape, LENGTH):
        raise ValueError(f"its templates have shape {units['template'].shape}")
    track = Track.along(neighbourhoods)
    if track and (motion := known.get("motion")):
        track = replace(track, knots=motion["positions_um"], **attributes_of(motion, names.MOTION))
    learner = Learner(
        neighbourhoods,
        read_noise(known["noise"]),
        pools=dict(zip(pools["site"].tolist(), _read_pools(pools["waveforms"]), strict=True)),
        track=track,
        **attributes_of(known, names.LEARNER),
    )
    _read_units(units, learner)
    return learner


def _unit_section(learner: Learner) -> Section:
    arrays, slots, width = learner.units.arrays, learner.units.slots, learner.neighbourhoods.channels.shape[1]
    rows, nothing = arrays.rows[slots], Pool.of(np.zeros((0, width, LENGTH), np.float32), np.zeros(0))

    def joined(values: Array, count: str) -> Array:
        """Each unit's rows in use, end to end."""
        return np.concatenate([values[0, :0], *(values[slot, :used] for slot, used in zip(slots, rows[count]))])

    tails = (learner.tails.get(key) for key in rows["key"].tolist())
    return columns_of(rows, names.UNITS) | {
        "quality": np.array(QUALITIES)[rows["quality"]],
        "reason": np.array(list(BY_CODE))[rows["reason"]],
        "channels": learner.neighbourhoods.channels[rows["neighbourhood"]],
        "template": arrays.templates[slots],
        "anchors": columns_of(joined(arrays.anchors, "anchored"), names.ANCHORS)
        | {"count": rows["anchored"], "mean": joined(arrays.means, "anchored")},
        "features": columns_of(joined(arrays.notes, "remembered"), names.FEATURES)
        | {"count": rows["remembered"], "offset": arrays.offsets[slots], "components": arrays.components[slots]}
        | _bytes_apart(joined(arrays.features, "remembered")),
        "firing": {"count": rows["fired"], "time_s": joined(arrays.firing, "fired")},
        "probation": _pool_section([learner.waiting.get(key, nothing) for key in rows["key"].tolist()], width),
        "sizes": columns_of(rows["sizes"], names.SIZES),
        "tally": columns_of(rows["tally"], names.TALLIES),
        "tails": [tail and section_of(tail, names.TAIL) for tail in tails],
    }


def _read_units(section: Section, learner: Learner) -> None:
    arrays, count = learner.units.arrays, len(section["id"])
    if count >= len(arrays.rows):
        raise ValueError(f"it has {count} units in a group, which is too many")
    keys = [learner.units.add(key).key for key in section["serial"]]
    rows, anchors, features, firing = arrays.rows[:count], section["anchors"], section["features"], section["firing"]
    for attribute, values in attributes_of(section, names.UNITS).items():
        rows[attribute] = values
    rows["quality"] = [QUALITIES.index(quality) for quality in section["quality"]]
    rows["reason"] = [BY_CODE[code] for code in section["reason"]]
    rows["neighbourhood"], arrays.templates[:count] = (
        learner.neighbourhoods.of_channel[section["channels"][:, 0]],
        section["template"],
    )
    rows["sizes"] = records_of(section["sizes"], names.SIZES, SIZES)
    rows["tally"], arrays.offsets[:count] = records_of(section["tally"], names.TALLIES, TALLY), features["offset"]
    arrays.components[:count] = features["components"]
    for used, counts, target, whole in (
        ("anchored", anchors["count"], arrays.anchors, records_of(anchors, names.ANCHORS, ANCHOR)),
        ("anchored", anchors["count"], arrays.means, anchors["mean"]),
        ("remembered", features["count"], arrays.notes, records_of(features, names.FEATURES, NOTE)),
        ("remembered", features["count"], arrays.features, _bytes_together(features)),
        ("fired", firing["count"], arrays.firing, firing["time_s"]),
    ):
        if count and not 0 < min(counts) <= max(counts) <= target.shape[1]:
            raise ValueError(f"a unit has {min(counts)} to {max(counts)} rows where 1 to {target.shape[1]} fit")
        rows[used] = counts
        for slot, part in enumerate(parts_of(whole, counts)):
            target[slot, : counts[slot]] = part
    learner.waiting = {key: pool for key, pool in zip(keys, _read_pools(section["probation"])) if len(pool.times)}
    learner.tails = {key: Tail(**attributes_of(tail, names.TAIL)) for key, tail in zip(keys, section["tails"]) if tail}


def parts_of(whole: Any, counts: Any) -> list[Any]:
    ends = np.cumsum(counts, dtype=np.int64).tolist()
    return [whole[start:stop] for start, stop in zip([0, *ends], ends)]


def _bytes_apart(packed: Array) -> Section:
    """The two bytes of each value lie apart, because the high ones compress to nothing."""
    low = packed.astype(np.int8)
    return {"steps": STEPS, "low": low, "high": ((packed - low) >> 8).astype(np.int8)}


def _bytes_together(section: Section) -> Array:
    packed = (section["high"].astype(np.int16) << 8) + section["low"]
    if section["steps"] == STEPS:
        return packed
    return np.rint(packed * np.float32(STEPS / section["steps"])).clip(-32767, 32767).astype(np.int16)


def _pool_section(pools: list[Pool], width: int) -> Section:
    nothing = Pool.of(np.zeros((0, width, LENGTH), np.float32), np.zeros(0))
    packed, times, shifts = map(np.concatenate, zip(*(vars(pool).values() for pool in (nothing, *pools))))
    counts = np.array([len(pool.times) for pool in pools], np.int64)
    return {"count": counts, "time_s": times, "shift_um": shifts} | _bytes_apart(packed)


def _read_pools(section: Section) -> list[Pool]:
    times = np.array(section["time_s"], float)
    return parts_of(Pool(_bytes_together(section), times, section.get("shift_um", 0) + 0 * times), section["count"])


def noise_section(noise: Noise | None) -> Section | None:
    if noise is None:
        return None
    return section_of(noise, names.NOISE) | section_of(noise.whitener, names.WHITENER) | {"bad_channels": noise.faults}


def read_noise(section: Section | None) -> Noise | None:
    if section is None:
        return None
    faults = [(int(channel), str(fault)) for channel, fault in section["bad_channels"]]
    return Noise(
        Whitener(**attributes_of(section, names.WHITENER)), faults=faults, **attributes_of(section, names.NOISE)
    )
