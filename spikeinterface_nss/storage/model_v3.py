"""Turns a version 3 model into version 4. Both sides' names are fixed for good."""

from typing import Any

import numpy as np

Tree = dict[str, Any]
#: Version 4 stores a verdict's reason as a code. Earlier ones stored these sentences.
CODES = {
    "It has too few spikes to be told from chance.": "on_trial",
    "It is part of a larger unit's spike.": "part",
    "It points the way that peak_sign leaves out.": "wrong_sign",
    "It is too small or too rare to be told from noise and distant neurons.": "hash",
    "It has the shape of a step, or is the same on all channels, as an artefact is.": "step_or_common",
    "It has the shape of a stimulator's pulse, and keeps its beat.": "stimulus",
    "It fires again within 1.5 ms, or only in flurries of events, as ringing does.": "ringing",
    "It was marked as noise in the adopted sorting.": "marked",
    "It was not taken for a neuron.": "not_named",
    "It has not been judged.": "unjudged",
    "It has too few spikes to judge.": "few_spikes",
    "It stands clear of noise and of other units.": "clear",
    "It fires within the refractory period, so it holds other spikes too.": "violations",
    "It is too like another unit to be told from it.": "alike",
    "It is too small to be told from the noise.": "small",
    "Its spikes seem to be of two kinds, which cannot be told apart yet.": "mixed",
}


def migrate(old: Tree) -> Tree:
    if old["settings"]["preset"] != "adaptive":
        return old
    streams = [_stream(stream) for stream in old["stream"]["groups"]]
    return old | {"groups": [_group(group) for group in old["groups"]], "stream": old["stream"] | {"groups": streams}}


def has_one_neighbourhood(group: Tree) -> bool:
    """Up to version 3, a shank of up to 24 channels had one site, with the channels in the recording's order."""
    count = len(group["channels"])
    width = group["units"]["channels"].shape[1]
    return count <= 8 or (count <= width <= 24 and not group.get("joined", False))


def binned(tally: Tree) -> Tree:
    """Up to version 3, intervals of 1 to 2 ms had one count. The bins from 2 to 3 ms get what chance would give."""
    none = np.zeros(len(tally["spikes"]))
    violations = (none + tally.get("violations", 0.0)) / 4
    by_chance = (none + tally.get("violations_by_chance", 0.0)) / 4
    intervals = np.column_stack([violations] * 4 + [np.maximum(violations, by_chance)] * 4)
    return tally | {"short_intervals": intervals, "intervals_by_chance": by_chance}


def _group(old: Tree) -> Tree:
    units = _with_codes(old["units"])
    count, width = units["channels"].shape
    first_channels = np.tile(np.eye(min(width, 8), width, dtype=np.float32), (count, 1, 1))
    units["features"] = units["features"] | {"components": first_channels}
    units["tally"] = binned(units["tally"])
    return old | {"one_site": has_one_neighbourhood(old), "units": units}


def _stream(old: Tree) -> Tree:
    return old | {name: _with_codes(old[name]) for name in ("ended", "verdicts") if name in old}


def _with_codes(old: Tree) -> Tree:
    columns = dict(old)
    if "quality_reason" in columns:
        columns["reason"] = [CODES[str(sentence)] for sentence in columns.pop("quality_reason")]
    return columns
