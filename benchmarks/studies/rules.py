"""Turns each of the learner's rules off in turn, and measures what that costs."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks import everyday, labs, scenarios, tables
from benchmarks.running import case_of, sort
from benchmarks.scenarios import Case
from benchmarks.store import Row, Store
from benchmarks.study import Context
from benchmarks.sweep import Sweep, study
from spikeinterface_nss.matching.shapes import LENGTH

NAME = "rules"
#: A unit is right if its F1 is at least this.
RIGHT_F1 = 0.9
#: Marks a dataset that is sorted with ``causal=True``, and scored on its second half.
LIVE = " live"
DATASETS = (
    *("tetrode", "drift", "collisions", "wire", "si_large", "late" + LIVE, "collisions" + LIVE),
    *("short_jumps", "short_jumps" + LIVE, "short_hour", "short_real_moving"),
    *labs.CASES,
    *("pulsation", "large_cells", "out_of_brain", "lost_samples"),
    *everyday.CASES,
    *("hybrid", "needle"),
)


class Rule(NamedTuple):
    target: str  # a function or a constant, within the package
    off: Any  # what the function returns, or what the constant is, without the rule


RULES = {
    "A unit may vary more on a moving probe": Rule("learning.model.split_test.MOVING_VARIANCE", 0.0),
    "A unit may vary more in a larger spike's wake": Rule("learning.model.split_test.SHADOWED_VARIANCE", 0.0),
    "Size and width follow recent firing": Rule("learning.model.split_test._take_out_fatigue", 0.0),
    "A dip allows a split": Rule("learning.model.split_test.SplitTest._dip", 0.0),
    "Spike times count in a split or merge": Rule("learning.model.split_test.timing_odds", 0.0),
    "A birth must differ from every unit": Rule("learning.review.births.KNOWN_DISTANCE", -1e9),
    "Neighbours' strays compete": Rule("learning.review.retire.stray_rate_hz", 0.0),
    "Retire overlaps of two units": Rule("learning.review.retire.is_needed", True),
    "Cut a template short before a follower": Rule("learning.review.review.duration_of", LENGTH),
    "Learn tails": Rule("learning.update.block.TAILED_UNIT_ENERGY", np.inf),
    "Recognise a silent unit": Rule("learning.review.identity._earlier_units", []),
    "Recognise a unit after a jump": Rule("learning.review.identity._shares_spikes", False),
    "Join templates of a pulsation": Rule("learning.review.joining.alike_but_for_pulsation", []),
    "Pulsation hides no second neuron": Rule("learning.review.split.differ_by_a_shift", False),
    "Join units that take turns": Rule("learning.review.oversplits.UnitPair.take_turns", False),
    "Join like units at the end": Rule("learning.review.oversplits.UnitPair.are_alike", False),
    "Join units on a slow wave": Rule("learning.review.oversplits.UnitPair.differ_by_field_potential", False),
    "Live, a small, rare unit waits after a jump": Rule("learning.review.judging._may_be_coincidence", False),
    "Noise: hash": Rule("learning.review.judging._is_hash", False),
    "Noise: part of a larger spike": Rule("learning.review.judging.is_part", False),
    "Noise: copy of a far unit": Rule("learning.review.judging.is_distant_copy", False),
    "Noise: no refractory period": Rule("learning.review.judging.rings", False),
    "Noise: only in bursts of events": Rule("learning.review.judging.fires_only_in_bursts", False),
    "Noise: not local": Rule("curation.artefacts.spread_marks", 0),
    "Noise: not a spike's shape": Rule("curation.artefacts.shape_marks", 0),
    "Noise: a machine's beat": Rule("curation.artefacts.beat_marks", 0),
    "Noise: on several groups at once": Rule("engine.across_groups.is_needed", False),
}


def _path(rule: Rule) -> str:
    return f"spikeinterface_nss.{rule.target}"


def _grade(case: Case, dataset: str) -> list[float]:
    """The mean F1; spurious units; good units that are right; and good units that are not."""
    is_live = dataset.endswith(LIVE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, spikes = sort(case, causal=is_live, n_jobs=1, progress_bar=False)
    after_s = len(case.traces) / case.fs / 2 * is_live
    spikes = spikes[spikes["sample_index"] >= after_s * case.fs]
    units = model.units()
    good = spikes[np.isin(spikes["unit_id"], units["unit_id"][units["quality"] == "good"])]
    lags = range(-30, 31, 5) if dataset == "needle" else [0]  # its labels mark other parts of the waveforms

    def f1_of(found: np.ndarray) -> np.ndarray:
        trains = ((found["sample_index"] + lag, found["unit_id"]) for lag in lags)
        return np.max([scenarios.f1_per_unit(case.frames, case.units, *t, case.fs, after_s) for t in trains], axis=0)

    f1 = f1_of(spikes)
    right = int(np.sum(f1_of(good) >= RIGHT_F1))
    spurious = len(np.unique(spikes["unit_id"])) - int(np.sum(f1 > 0))
    return [float(f1.mean()), spurious, right, len(np.unique(good["unit_id"])) - right]


def _watched(name: str, function: Callable[..., Any], acted: set[str]) -> Callable[..., Any]:
    def watched(*arguments: Any, **keywords: Any) -> Any:
        result = function(*arguments, **keywords)
        if result != RULES[name].off:
            acted.add(name)
        return result

    return watched


def measure(context: Context, dataset: str, seed: int) -> Row:
    """A case is sorted again only for the rules that may have acted on it."""
    case = case_of(context, dataset.removesuffix(LIVE), seed)
    functions = {name: item for name, rule in RULES.items() if callable(item := resolve_name(_path(rule)))}
    acted = set(RULES) - set(functions)
    with ExitStack() as stack:
        for name, function in functions.items():
            stack.enter_context(mock.patch(_path(RULES[name]), _watched(name, function, acted)))
        with_all = _grade(case, dataset)
    changes = {}
    for name in sorted(acted):
        rule = RULES[name]
        with mock.patch(_path(rule), mock.Mock(return_value=rule.off) if name in functions else rule.off):
            if (without := _grade(case, dataset)) != with_all:
                changes[name] = np.subtract(without, with_all)
    return {"with all": with_all, "changes": changes}


def table(results: Path) -> str | None:
    rows = Store(results, NAME).rows()
    lines = []
    for name in RULES:
        changed = [row for row in rows if name in row["changes"]]
        changes = np.array([row["changes"][name] for row in changed]).reshape(-1, 4)
        f1, *counts = changes.sum(axis=0)
        worst = ""
        if len(changed) and changes[:, 0].min() <= -0.005:
            worst = f"{changes[:, 0].min():+.2f} on `{changed[changes[:, 0].argmin()]['dataset']}`"
        lines.append([name, f"{f1 / max(len(rows), 1):+.4f}", worst, *(f"{count:+.0f}" for count in counts)])
    header = ("Without this rule", "Mean F1", "Largest loss", "Spurious units", "Right and `good`", "Wrong and `good`")
    return tables.markdown(header, lines) if rows else None


STUDY = study(
    NAME,
    "What each of the learner's rules is worth.",
    [
        Sweep(
            name=NAME,
            measure=measure,
            grid={"seed": (0,), "dataset": DATASETS},
            rows=["dataset"],
        )
    ],
    more_tables={NAME: table},
)
