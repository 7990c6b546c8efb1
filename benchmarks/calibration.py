"""Each unit's verdict beside the truth, and beside SpikeInterface's usual thresholds."""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scenarios, tables
from benchmarks.scenarios import Case
from benchmarks.store import Row, Store
from spikeinterface_nss.storage.result import Result

STORES = ("accuracy-scenarios", "field-offline")
GOOD_F1, MATCHED_F1, NEAR = 0.9, 1 / 3, 0.05
#: As in SpikeInterface's tutorials: the highest ISI violation ratio and amplitude cutoff, and the lowest presence.
USUAL = (0.5, 0.1, 0.9)
F1, FALSE, MISSED, GOOD, SAID_FALSE, SAID_MISSED, PASSES = range(7)


def judged_units(case: Case, result: Result) -> list[list[float]]:
    """For each returned unit: the columns named above, against the neuron that it is most like."""
    from spikeinterface.metrics.quality.misc_metrics import amplitude_cutoff, isi_violations

    truth, seconds, rows = [case.frames[case.units == n] for n in np.unique(case.units)], len(case.traces) / case.fs, []
    for unit in result.units:
        spikes = result.spikes[result.spikes["unit_id"] == unit["unit_id"]]
        frames = spikes["sample_index"]
        shared = np.array([scenarios.coincidences(train, frames, round(case.fs / 1e3)) for train in truth])
        f1 = 2 * shared / (len(frames) + np.array([len(train) for train in truth]))
        best, bins = int(f1.argmax()), max(1, int(seconds // 60))
        presence = np.mean(np.histogram(frames / case.fs, bins, (0, seconds))[0] > 0)
        cutoff = amplitude_cutoff(spikes["amplitude"])  # NaN with too few spikes, which is let pass
        passes = (
            isi_violations([frames / case.fs], seconds)[0] < USUAL[0] and not cutoff > USUAL[1] and presence > USUAL[2]
        )
        errors = 1 - shared[best] / len(frames), 1 - shared[best] / len(truth[best])
        said = np.nan_to_num([unit["false_positive_rate"], unit["miss_rate"]], nan=1.0)
        rows.append([round(float(value), 3) for value in (f1[best], *errors, unit["quality"] == "good", *said, passes)])
    return rows


def _units(results: Path, datasets: tuple[str, ...] = ()) -> np.ndarray:
    rows: list[Row] = [row for name in STORES for row in Store(results, name).rows()]
    rows = [row for row in rows if not datasets or row["dataset"] in datasets]
    return np.array([unit for row in rows for unit in row.get("judged", ())]).reshape(-1, PASSES + 1)


def table(results: Path) -> str | None:
    if not len(units := _units(results)):
        return None
    right, matched = units[:, F1] >= GOOD_F1, units[units[:, F1] >= MATCHED_F1]
    near = np.abs(matched[:, [SAID_FALSE, SAID_MISSED]] - matched[:, [FALSE, MISSED]]) <= NEAR
    rows = [
        (name, int(chosen.sum()), f"{right[chosen].mean():.1%}", f"{chosen[right].mean():.1%}", both)
        for name, chosen, both in (
            ('`quality` is "good"', units[:, GOOD] > 0, f"{near.all(axis=1).mean():.1%}"),
            ("SpikeInterface's thresholds", units[:, PASSES] > 0, ""),
            ("Every unit", np.ones(len(units), bool), ""),
        )
    ]
    for name, datasets in ("`tetrode`", ("tetrode",)), ("`hour`", ("hour",)):
        if len(part := _units(results, datasets)):
            chosen, right = part[:, GOOD] > 0, part[:, F1] >= GOOD_F1
            shares = f"{right[chosen].mean():.1%}", f"{chosen[right].mean():.1%}"
            rows.append((f'"good" on {name} alone', int(chosen.sum()), *shares, ""))
    header = ("Selection", "Units", "That have F1 ≥ 0.9", "Of those with F1 ≥ 0.9, selected", "Both rates within 0.05")
    return tables.markdown(header, rows)


def figure(results: Path) -> Any:
    from matplotlib.figure import Figure

    if not len(units := _units(results)):
        return None
    picture, matched = Figure((11, 3.4), layout="constrained"), units[units[:, F1] >= MATCHED_F1]
    *scatters, shares = picture.subplots(1, 3)
    for axes, said, true, name in zip(scatters, (SAID_FALSE, SAID_MISSED), (FALSE, MISSED), ("False positive", "Miss")):
        axes.fill_between([0, 0.7], [-NEAR, 0.7 - NEAR], [NEAR, 0.7 + NEAR], color="0.9")
        axes.scatter(matched[:, said], matched[:, true], 6, np.where(matched[:, GOOD] > 0, "tab:blue", "tab:orange"))
        axes.set(title=f"{name} rate (blue: good)", xlabel="estimated", ylabel="true", xlim=(0, 0.7), ylim=(0, 0.7))
    edges = np.array([0, 0.5, 0.7, 0.8, 0.9, 0.95, 1.01])
    band = np.digitize(units[:, F1], edges) - 1
    for column, name in ((GOOD, "good"), (PASSES, "SpikeInterface's thresholds")):
        selected = np.bincount(band, units[:, column], 6) / np.maximum(np.bincount(band, minlength=6), 1)
        shares.stairs(selected, edges, label=name, lw=2)
    shares.set(title="Share selected", xlabel="true F1")
    shares.legend(loc=(0.07, 0.55))
    return picture
