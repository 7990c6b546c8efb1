"""Turns a version 1 model, a tree of that release's objects, into version 2. Both sides' names are fixed for good."""

from collections.abc import Collection
from typing import Any

import numpy as np

Tree = dict[str, Any]
#: The samples of a template, as in version 1.
LENGTH = 32
#: Those of a tick.
TICK = 8
#: A signal's spare columns.
MARGINS = 24
#: The steps of a stored waveform in one noise level.
STEPS = 32.0


def migrate(old: Tree) -> Tree:
    convert = _adaptive if old["settings"]["preset"] == "adaptive" else _paper
    known, streams = zip(*map(convert, old["engines"]))
    for stream, engine in zip(streams, old["engines"]):
        stream["filter"] = _renamed(
            engine["conditioner"],
            input="held",
            high_pass="memory",
            output="lead",
            samples_in="received",
            samples_out="produced",
        )
    stream = _renamed(old, "offsets", samples="received", flushed_at="origin") | {"groups": streams}
    return _renamed(old, "settings", "sampling_frequency", "num_channels") | {
        "groups": [group | part for group, part in zip(old["groups"], known, strict=True)],
        "stream": stream | {"events": _columns(old["events"], "kind", "sample_index", "unit_id", "other_id")},
    }


def _renamed(old: Any, *same: str, **new_and_old: str) -> Tree:
    return {new: old[name] for new, name in (dict(zip(same, same)) | new_and_old).items()}


def _columns(rows: list[Tree], *same: str, **new_and_old: str) -> Tree:
    return {new: [row[name] for row in rows] for new, name in (dict(zip(same, same)) | new_and_old).items()}


def _paper(old: Tree) -> tuple[Tree, Tree]:
    network = old["network"]
    detector = old["detector"]
    known = _renamed(old, "tallies", seconds="earlier_s") | {
        "dictionaries": _renamed(network, "sizes", "seed", layer1="atoms1", layer2="atoms2", waveforms_seen="seen"),
        "noise": _renamed(detector, "votes", blocks="history", medians="noise"),
    }
    return known, {
        "detector": _renamed(detector, "block", "valid", "ticks", "searched", unsearched="recent"),
        "batch": _renamed(network, inputs="batch", layer1="codes1", layer2="codes2"),
        "gap_since": old["gap_start"],
    }


def _adaptive(old: Tree) -> tuple[Tree, Tree]:
    learner = old["learner"]
    units = learner["units"]
    channels = learner["sites"]["channels"]
    pools = learner["pools"]
    width = channels.shape[1]
    columns = _columns(
        units, "parent_id", "separation", "energy", "peak", "peak_channel", id="unit_id", serial="key",
        splits="generation", born_s="born", num_spikes="count", reviewed_spikes="reviewed_count",
        reviewed_s="reviewed_at", noise_energy="error", template_spikes="support", template_s="centre",
    )  # fmt: skip
    waveforms = _waveforms([(unit["site"], unit["spikes"]) for unit in units], width)
    columns |= {
        "channels": channels[[unit["site"] for unit in units]],
        "template": np.array([unit["template"] for unit in units], np.float32).reshape(-1, width, LENGTH),
        "waveforms": waveforms,
        "firing": {"count": waveforms["count"], "time_s": np.array(waveforms["time_s"], float)},
        "tally": {"spikes": [unit["count"] for unit in units]},
        "left_out": ["" if unit["unit_id"] >= 0 else "It was not taken for a neuron." for unit in units],
    }
    known = _renamed(learner, "next_id", seconds="clock", refit_at_s="refit_at", next_serial="next_key") | {
        "noise": _noise(learner["noise"]),
        "units": columns,
        "unexplained": {"site": np.array(list(map(int, pools)), int), "waveforms": _waveforms(pools.items(), width)},
    }
    return known, _adaptive_stream(old)


def _adaptive_stream(old: Tree) -> Tree:
    labeller = old["labeller"]
    signal = old["block"]["signal"]
    ticks = old["block"]["filled"]
    scanner = labeller["scanner"]
    bank = labeller["roster"]
    counters = _renamed(
        scanner["state"], "ticks", column="end", blanking="blank", left_out="recent", noise_level="level"
    )
    if bank is not None:
        entries = _renamed(bank["entries"], "site", "cost", "peak_channel", "snr", "isolation", id="unit_id")
        bank = entries | {"template": bank["templates"], "noise": _noise(bank["noise"])}
    return _renamed(labeller, "ticks", gap_since="gap_start") | {
        "matcher": _renamed(scanner, "residual", last_spikes="latest") | counters,
        "block": {"samples": signal["samples"][:, : ticks * TICK + MARGINS], "valid": signal["valid"][:ticks]},
        "lesson": old["lesson"] and _columns(old["lesson"]["changes"], "kind", "unit_id", "other_id"),
        "ended": _columns(old["ended"], "peak_channel", "snr", "isolation", id="unit"),
        "bank": bank,
    }


def _noise(old: Tree | None) -> Tree | None:
    if old is None:
        return None
    levels = _renamed(old, "levels", band_levels="smooth_levels", whitened_variance="power", bad_channels="faults")
    return levels | old["whitener"]


def _waveforms(at_sites: Collection[tuple[Any, Tree]], width: int) -> Tree:
    stores = [store for _, store in at_sites]
    packed = np.concatenate([np.zeros((0, width, LENGTH), np.int16), *(store["packed"] for store in stores)])
    times, weights = ([value for store in stores for value in store["notes"][name]] for name in ("time", "weight"))
    return {
        "count": [len(store["notes"]) for store in stores],
        "time_s": times,
        "weight": weights,
        "site": [int(site) for site, store in at_sites for _ in store["notes"]],
        "steps": STEPS,
        "low": packed,
        "high": np.zeros(1, np.int8),
    }
