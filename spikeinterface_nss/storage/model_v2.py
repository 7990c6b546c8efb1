"""Turns a version 2 model, which kept whole waveforms, into version 3. Both sides' names are fixed for good.

Version 2 worked out each unit's entry in the bank whenever it was needed, and version 3 stores it. So that a frozen
model gives the spikes that it gave, that release's formulas and numbers are kept here.
"""

import math
from typing import Any

import numpy as np

from .._kernels import Array
from ..curation.reasons import Reason
from ..curation.verdict import TALLY, quality_of
from ..frontend.layout import Group
from ..learning.model.features import features_of
from ..learning.units import (
    BUNDLE_STORED_SPIKES,
    FIRST_NOISE_ID,
    MAX_ANCHORS,
    PROBE_STORED_SPIKES,
    USUAL_DRIFT_VARIANCE,
)
from ..matching.shapes import BUNDLE_CHANNELS, Neighbourhoods
from . import names
from .learner import parts_of
from .model_v3 import CODES, binned, has_one_neighbourhood
from .names import attributes_of, records_of, rows_of

Tree = dict[str, Any]
#: What a unit of version 1 lacks.
DEFAULTS = {
    "former_id": -1, "owner_id": -1, "twin_id": -1, "asleep": False, "unrecognised": False, "carrying_error": 0.0,
    "shift_um": 0.0, "template_shift_um": 0.0, "template_count": 0, "duration": 32, "tail_due": 0,
}  # fmt: skip
ANCHOR_UM = 4.0


def migrate(old: Tree) -> Tree:
    if old["settings"]["preset"] != "adaptive":
        return old
    pairs = zip(old["groups"], old["stream"]["groups"], strict=True)
    return old | {"groups": [group | {"units": _units(group, stream)} for group, stream in pairs]}


def _units(group: Tree, stream: Tree) -> Tree:
    count = len(group["units"]["id"])
    layout = Group(**attributes_of(group, names.GROUP))
    units = {name: np.full(count, value) for name, value in DEFAULTS.items()} | group["units"]
    neighbourhoods = Neighbourhoods.of(
        layout.locations, units["channels"].shape[1], layout.joined, has_one_neighbourhood(group)
    )
    firing = parts_of(units["firing"]["time_s"], units["firing"]["count"])
    sizes = units.get("sizes") or {name: np.zeros(count) for name in names.SIZES}
    rows = [_row(units, row, times, sizes, group["seconds"]) for row, times in enumerate(firing)]
    columns = "rate_hz", "usual_rate_hz", "awake_s", "cost", "isolation", "stiffness", "shrinkage"
    zeros = np.zeros(count)
    nothing = np.zeros((0, *units["template"].shape[1:]), np.int8)
    return (
        {"tails": [None] * count, "probation": {"count": [], "time_s": [], "steps": 1, "low": nothing, "high": nothing}}
        | units
        | dict(zip(columns, np.array(rows).reshape(count, len(columns)).T))
        | {"sizes": sizes, "late_excess": zeros, "hidden_share": zeros, "wander": zeros + USUAL_DRIFT_VARIANCE}
        | _verdicts(units, stream.get("verdicts", {"id": []}))
        | _memories(units, neighbourhoods)
    )


def _row(units: Tree, row: int, times: Array, sizes: Tree, clock: float) -> tuple[float, ...]:
    gaps = np.diff(times)
    longest = max(3.0 * np.sort(gaps)[int(0.9 * len(gaps))], 1.0) if len(gaps) >= 16 else np.inf
    awake_s = float(np.minimum(gaps, longest).sum())
    usual, waiting = (len(times) / max(awake_s + waited, 1.0) for waited in (0.0, clock - times[-1]))
    window = max(15.0, 8 / usual)
    recent = len(times) - int(times.searchsorted(clock - window))
    rate = recent / window if recent > 1 else min(usual, 1 / max(window, clock - times[-1]))
    rate = waiting if clock - window < times[0] else rate
    named = max(units[name][row] for name in ("id", "former_id", "owner_id")) >= 0
    proven = units["asleep"][row] or (named and units["num_spikes"][row] > 40)
    energy = float(units["energy"][row])
    margin = math.sqrt(max(energy - units["noise_energy"][row], 0))
    margin -= math.sqrt(2 * _cost(usual if proven else min(usual, waiting)))
    isolation = math.erf(max(min(units["separation"][row] / 2, margin), 0) / math.sqrt(2))
    sums = (float(sizes[name][row]) for name in names.SIZES)
    return rate, usual, max(awake_s, 1.0), _cost(rate), isolation, *_size_prior(energy, *sums)


def _cost(rate: float) -> float:
    return min(max(math.log(12_000 / rate), 6.0), 14.0)


def _size_prior(energy: float, n: float, x: float, xx: float, y: float, xy: float, yy: float) -> tuple[float, float]:
    if n < 30:
        return 100.0, 0.0
    spread_x = xx - x**2 / n
    shared = xy - x * y / n
    spread_y = yy - y**2 / n
    slope = shared / (spread_x + 0.1)
    variance = max(spread_y - slope * shared, 0.0) / n
    rested = max((y - slope * x) / n, 0.5)
    shrinks = -slope > max(0.1, 3.0 * (variance / (spread_x + 0.1)) ** 0.5)
    spread = variance - 3 / energy - shrinks * slope**2 * xx / n / 4
    return min(max(1 / max(spread - 0.005, 1e-6), 25.0), 100.0), min(-slope / rested, 0.6) if shrinks else 0.0


def _verdicts(units: Tree, shown: Tree) -> Tree:
    """Each unit keeps the verdict that was in effect, unless the learner had since changed its mind about its kind."""
    rows = []
    known = dict(zip(map(int, shown["id"]), rows_of(shown, names.VERDICTS) if "quality" in shown else ()))
    sentences = {code: sentence for sentence, code in CODES.items()}
    for row, tally in enumerate(records_of(binned(units["tally"]), names.TALLIES, TALLY)):
        quality, reason, false, missed = quality_of(tally)
        left_out = str(units["left_out"][row])
        name = max(units["id"][row], units["former_id"][row])
        verdict = (
            ("noise", left_out) if left_out else (quality, sentences[(reason if name >= 0 else Reason.UNJUDGED).code])
        )
        old = known.get(int(name if name >= 0 else FIRST_NOISE_ID + units["serial"][row]))
        same = old is not None and (old["quality"] == "noise") == bool(left_out)
        rows.append(tuple(old.values())[:4] if old and same else (*verdict, false, missed))
    columns = "quality", "quality_reason", "false_positive_rate", "miss_rate"
    return {name: [row[index] for row in rows] for index, name in enumerate(columns)}


def _memories(units: Tree, neighbourhoods: Neighbourhoods) -> Tree:
    """Features of the waveforms from where each unit is now, and a mean of those from each place where it has been."""
    old = units["waveforms"]
    templates = units["template"]
    bundle = len(neighbourhoods.nearest) <= BUNDLE_CHANNELS
    times = np.array(old["time_s"], float)
    homes = np.array(old["site"], np.int64)
    shifts = old.get("shift_um", 0) + 0 * times
    packed = (old["high"].astype(np.int16) << 8) + old["low"]
    kept = min(templates.shape[1], BUNDLE_CHANNELS)
    anchors = []
    means = []
    chosen = []
    values = [np.zeros((0, kept, 16), np.float32)]
    for row, own in enumerate(parts_of(np.arange(len(times)), old["count"])):
        neighbourhood = neighbourhoods.of_channel[units["channels"][row, 0]]
        support = units["template_spikes"][row]
        places = np.rint((shifts[own] - units["shift_um"][row]) / ANCHOR_UM)
        anchors.append([(neighbourhood, units["template_shift_um"][row], times[own[-1]], support, 1 / support)])
        means.append(templates[row])
        for place in [] if bundle else sorted(set(places.tolist()) - {0}, key=abs)[: MAX_ANCHORS - 1]:
            there = own[(places == place) & (homes[own] == homes[own[places == place][-1]])]
            anchors[-1].append((homes[there[0]], shifts[there].mean(), times[there[-1]], len(there), 1 / len(there)))
            means.append(packed[there].mean(axis=0) / old["steps"])
        here = own[(places == 0) & (homes[own] == neighbourhood)][
            -(BUNDLE_STORED_SPIKES if bundle else PROBE_STORED_SPIKES) :
        ]
        values.append(features_of(packed[here, :kept] / old["steps"] if len(here) else templates[row, None, :kept]))
        chosen.append(here if len(here) else own[-1:])
    rows = np.concatenate([np.zeros(0, np.int64), *chosen])
    table = [anchor for own in anchors for anchor in own]
    return {
        "anchors": dict(zip(names.ANCHORS, np.array(table).reshape(-1, len(names.ANCHORS)).T))
        | {"count": list(map(len, anchors)), "mean": np.reshape(means, (-1, *templates.shape[1:]))},
        "features": {"count": list(map(len, chosen)), "time_s": times[rows], "shift_um": shifts[rows]}
        | {"offset": 0.0, "steps": 1, "low": np.concatenate(values), "high": np.zeros(1, np.int8)},
    }
