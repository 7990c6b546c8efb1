"""Whether a neuron keeps its id from day to day, and whether the probability of a link can be trusted."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks import scenarios, tables, weeks
from benchmarks.baselines import linkers
from benchmarks.running import case_of
from benchmarks.store import Row, Store
from benchmarks.studies.field import DAYS, halves
from benchmarks.study import Context
from benchmarks.sweep import SEEDS, Sweep, study
from spikeinterface_nss import link_units
from spikeinterface_nss.readers.inputs import SPIKES, open_input
from spikeinterface_nss.spike_files import adopt_files, result_of, sort_files, write_folder
from spikeinterface_nss.storage.result import Result

OURS = ("nss link", "from a model", "from a model, live")
PEERS = {"UnitMatch": linkers.unitmatch, "DANT": linkers.dant}
#: The edges of the calibration's bins.
PROBABILITIES = (0.0, 0.5, 0.7, 0.9, 0.99, 1.0)
TRIALS = {
    "rat_june": ("DHV_2012060230.1", "DHV_2012060231.1", "DHV_2012060232.1"),
    "rat_1059": ("1059_2012092707.2", "1059_2012092708.2"),
}


def week(context: Context, implant: str, method: str, seed: int) -> Row:
    size = {"num_days": 2, "seconds": 15} if context.quick else {}
    return _graded(context, f"{implant}-{seed}", weeks.week(implant, seed, **size), method)


def recorded(context: Context, dataset: str, method: str, seed: int) -> Row:
    def cases() -> Iterator[scenarios.Case]:
        yield from halves(case_of(context, dataset, seed))

    return _graded(context, f"{dataset}-{seed}", cases(), method)


def _graded(context: Context, name: str, cases: Iterator[scenarios.Case], method: str) -> Row:
    """The peers get the sorts that were made for the linker."""
    root = context.work / "weeks" / name / str(OURS.index(method) if method in OURS else 0)
    if context.redo and method in OURS:
        shutil.rmtree(root, ignore_errors=True)
    if method in OURS[1:]:
        folders = weeks.sorted_days(root, cases, chained=True, causal=method == OURS[2])
        rows = [
            (day, unit_id, unit_id, probability)
            for day, folder in enumerate(folders)
            for unit_id, probability in Result.load(folder).units[["unit_id", "match_confidence"]].tolist()
        ]
    else:
        folders = weeks.sorted_days(root, cases)
        rows = PEERS.get(method, _linked)(folders)
    return weeks.grade(weeks.judged(folders, rows))


def _linked(folders: list[Path]) -> linkers.Rows:
    """The folders are named by their numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the other animal
        table = link_units(folders)
    return list(zip(table["recording"].astype(int), table["unit_id"], table["neuron_id"], table["probability"]))


def _links(rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Their probabilities, and whether they are right."""
    links = np.array([link for row in rows for link in row["links"]], float).reshape(-1, 2)
    return links[:, 0], links[:, 1] > 0


def _measured(results: Path) -> Iterator[tuple[str, str, list[Row]]]:
    """The rows of each kind of recording and each method."""
    for kind in *weeks.IMPLANTS, "recorded":
        store = Store(results, "linking-recorded" if kind == "recorded" else "linking-weeks")
        for method in *OURS, *PEERS:
            if rows := [row for row in store.rows(method=method) if row.get("implant", kind) == kind]:
                yield kind, method, rows


def weeks_table(results: Path) -> str | None:
    lines = []
    for kind, method, rows in _measured(results):
        probabilities, are_right = _links(rows)
        are_sure = probabilities >= weeks.SURE
        kept = [row["kept"] for row in rows]
        cells = f"{np.mean(kept):.1%} ({min(kept):.0%})", len(are_right), f"{are_right.mean():.1%}"
        sure = [f"{are_sure.mean():.0%}", f"{are_right[are_sure].mean():.1%}"] if are_sure.any() else ["", ""]
        linked, strangers = (sum(row[name] for row in rows) for name in ("strangers_linked", "strangers"))
        lines.append([kind, method, *cells, *sure, f"{linked} of {strangers}" if strangers else ""])
    header = ["recordings", "method", "ids kept (worst)", "links", "right", "sure", "sure ones right"]
    return tables.markdown([*header, "other animal's units linked"], lines) if lines else None


def calibration_table(results: Path) -> str | None:
    """How many of the links in each bin are right."""
    lines = []
    for kind, method, rows in _measured(results):
        probabilities, are_right = _links(rows)
        if probabilities.any():
            bins = np.digitize(probabilities, PROBABILITIES[1:-1])
            parts = [are_right[bins == index] for index in range(len(PROBABILITIES) - 1)]
            lines.append([kind, method, *(f"{own.sum()} of {len(own)}" if len(own) else "" for own in parts)])
    header = [f"{low:g} to {high:g}" for low, high in pairwise(PROBABILITIES)]
    return tables.markdown(["recordings", "method", *header], lines) if lines else None


def _drawn_folder(path: Path, folder: Path) -> Path:
    """As from `nss adopt`, and `nss sort` with that model frozen."""
    files = open_input(path, SPIKES, None, None, "int16", None)
    adopt_files(files).save(saved := folder.with_suffix(".nss"))
    model, labels = sort_files(files, {"model": saved, "learn": False})
    write_folder(folder, model, result_of(files, files.trials, model, labels))
    return folder


def real(context: Context, rats: str) -> Row:
    """Each trial's drawn clusters, with their neuron ids and probabilities. Units that nobody drew take part too."""
    paths = [
        scenarios.data_file(context.data, f"snippets/{rat}/{trial}")
        for rat in rats.split(" and ")
        for trial in TRIALS[rat]
    ]
    context.work.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=context.work) as root:
        folders = [_drawn_folder(path, Path(root) / str(day)) for day, path in enumerate(paths)]
        drawn = [Result.load(folder).adopted_ids for folder in folders]
        units = [[*row[:3], round(row[3], 3)] for row in _linked(folders) if row[1] in drawn[row[0]]]
    return {"units": [[day, unit, neuron, None if np.isnan(value) else value] for day, unit, neuron, value in units]}


def real_table(results: Path) -> str | None:
    """A line for each neuron: its drawn cluster in each trial, and the probability of the link."""
    store = Store(results, "linking-real")
    lines = []
    for rat in TRIALS:
        for row in store.rows(rats=rat):
            neurons: dict[int, list[str]] = {}
            for day, unit, neuron, probability in row["units"]:
                cells = neurons.setdefault(neuron, [""] * max(map(len, TRIALS.values())))
                cells[day] = str(unit) if probability is None else f"{unit} ({probability:.2f})"
            lines += [[rat, *cells] for cells in neurons.values()]
    for row in store.rows(rats=" and ".join(TRIALS)):
        first, second = (
            {neuron for day, _, neuron, _ in row["units"] if (day < len(TRIALS["rat_june"])) == is_first}
            for is_first in (True, False)
        )
        lines.append(["both, as if of one implant", f"{len(first & second)} ids in common", "", ""])
    return tables.markdown(["rat", "first trial", "second trial", "third trial"], lines) if lines else None


STUDY = study(
    "linking",
    "Neurons over a week of recordings, by the linker, by runs from a model, and by UnitMatch and DANT.",
    [
        Sweep(
            name="linking-weeks",
            measure=week,
            grid={"implant": tuple(weeks.IMPLANTS), "method": (*OURS, *PEERS), "seed": SEEDS},
            rows=["implant", "method"],
        ),
        Sweep(
            name="linking-recorded",
            measure=recorded,
            grid={"dataset": DAYS, "method": (OURS[0], *PEERS), "seed": SEEDS[:1]},
            rows=["method"],
        ),
        Sweep(name="linking-real", measure=real, grid={"rats": (*TRIALS, " and ".join(TRIALS))}, rows=["rats"]),
    ],
    more_tables={"linking-weeks": weeks_table, "linking-calibration": calibration_table, "linking-real": real_table},
)
