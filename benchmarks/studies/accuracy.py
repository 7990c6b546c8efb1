"""The default preset against ground truth: offline and live, by bit width, and with its parts taken out."""

from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import calibration, scenarios, tables, tetrodes
from benchmarks.baselines import clustering
from benchmarks.ceiling import ceiling_spikes
from benchmarks.running import REAL, case_of, frozen, result_of, score, snippets_of, sort
from benchmarks.store import Row, Store
from benchmarks.study import Context
from benchmarks.sweep import SEEDS, Sweep, study
from spikeinterface_nss import sort_waveforms

SMALL = ("tetrode", "TS2", "paper", "drift", "late", "collisions", "wire")
VARIED = ("varied", "si_large")
#: Where one neuron moves a mean of three by 0.04.
TEN_SEEDS = ("tetrode", "drift", "late", "collisions", "wire", *VARIED)
BASELINES = {"plain mixture": clustering.mixture, "ISO-SPLIT": clustering.isosplit}
NEURONS = {"LIF": {"neuron": "lif"}} | {f"{bits} bit": {"bit_width": bits} for bits in (1, 2, 4, 8)}
NEURONS |= {"continuous": {"neuron": "continuous"}}
STAGES = ("paper preset", "+ units", "+ whitening", "+ matching", "+ tracking")


def scenario(context: Context, dataset: str, seed: int) -> Row:
    case, after_s = case_of(context, dataset, seed), 10 if context.quick else 30 if dataset == "probe384" else 60
    result, live = result_of(case)[1], sort(case, causal=True)[1]
    offline = result.spikes
    whole, later = score(case, offline), score(case, live, after_s)
    return {
        "F1": whole["f1"],
        "ceiling": scenarios.score(case, *ceiling_spikes(case))["f1"],
        "spurious units": whole["spurious_units"],
        "F1 after 60 s": score(case, offline, after_s)["f1"],
        "live F1 after 60 s": later["f1"],
        "live spurious units": later["spurious_units"],
        "judged": calibration.judged_units(case, result),
    }


def births(context: Context, seed: int, neuron: int) -> Row:
    """How many spikes a late neuron fires before the unit that it ends up in is born."""
    case = case_of(context, "late", seed)
    model, spikes = sort(case, causal=True)
    truth, units = case.frames[case.units == neuron], np.unique(spikes["unit_id"])
    trains = [spikes["sample_index"][spikes["unit_id"] == unit] for unit in units]
    f1 = [2 * scenarios.coincidences(truth, train, 20) / (len(truth) + len(train)) for train in trains]
    (born,) = [
        e.sample_index for e in model.events if e.unit_id == units[np.argmax(f1)] and e.kind in ("birth", "split")
    ]
    return {"spikes before its unit": int(np.sum(truth < born)) if born > truth[0] else None, "F1": max(f1)}


def real(context: Context, dataset: str) -> Row:
    snippets = snippets_of(context, dataset, 0)
    labels = sort_waveforms(snippets.waveforms, snippets.frames, 10_000)
    return {"F1": snippets.f1(labels, 60)[0], "units": len(set(labels.tolist()) - {-1})}


def real_tetrode(context: Context, method: str, file: str) -> Row:
    waveforms, frames, fs, clusters = tetrodes.read(file, context.data)
    found = BASELINES[method](waveforms) if method in BASELINES else sort_waveforms(waveforms, frames, fs)
    return tetrodes.score(file, clusters, found)


def tetrodes_table(results: Path) -> str | None:
    """Each cluster counts once, whichever file it is in."""
    lines = []
    for method in ("nss", *BASELINES):
        if rows := Store(results, "accuracy-tetrodes").rows(method=method):
            clear, drawn = (np.mean([f1 for row in rows for f1 in row[name]]) for name in ("clear", "drawn"))
            lines.append([method, f"{clear:.3f}", f"{drawn:.3f}", f"{np.mean([row['units'] for row in rows]):.1f}"])
    return tables.markdown(("method", "clear clusters", "all drawn clusters", "units"), lines) if lines else None


def bit_width(context: Context, dataset: str, neuron: str, seed: int) -> Row:
    case = case_of(context, dataset, seed)
    spikes = sort(case, **NEURONS[neuron])[1]
    return score(case, spikes) | {"spikes": spikes["network_spikes"].mean()}


def _no_whitening(covariance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.eye(count, len(covariance)), covariance.diagonal()[:count]


def ablation(context: Context, dataset: str, stage: str, seed: int) -> Row:
    case, reached = case_of(context, dataset, seed), STAGES.index(stage)
    if stage in (STAGES[0], STAGES[-1]):
        return score(case, sort(case, preset="adaptive" if reached else "paper")[1])
    with ExitStack() as stack:
        if reached < STAGES.index("+ whitening"):
            stack.enter_context(mock.patch("spikeinterface_nss.frontend.noise._innovation_filters", _no_whitening))
        spikes = frozen(sort(case, 60)[0], case)[1]
    if reached < STAGES.index("+ matching"):  # keep one spike for each threshold crossing
        crossings, frames = sort(case, preset="paper", num_steps=10)[1]["sample_index"], spikes["sample_index"]
        nearest = np.searchsorted((frames[1:] + frames[:-1]) / 2, crossings)
        spikes = spikes[np.unique(nearest[np.abs(frames[nearest] - crossings) < case.fs / 2e3])]
    return score(case, spikes)


_SCORE = {"f1": "{:.2f}", "spurious_units": "({:.1f})"}
STUDY = study(
    "accuracy",
    "Accuracy of the default preset, offline and live, and what each part adds.",
    [
        Sweep(
            name="accuracy-scenarios",
            measure=scenario,
            grid={"dataset": (*SMALL, *VARIED, "probe32", "probe32_drift", "probe384"), "seed": range(10)},
            skip=lambda dataset, seed: dataset not in TEN_SEEDS and seed not in SEEDS,
            rows=["dataset"],
            formats={"F1": "{:.3f}", "ceiling": "{:.3f}", "spurious units": "{:.1f}", "F1 after 60 s": "{:.3f}"}
            | {"live F1 after 60 s": "{:.3f}", "live spurious units": "{:.1f}"},
        ),
        Sweep(
            name="accuracy-births",
            measure=births,
            grid={"seed": SEEDS, "neuron": (0, 1)},
            rows=["seed", "neuron"],
            formats={"spikes before its unit": "{:.0f}", "F1": "{:.2f}"},
        ),
        Sweep(
            name="accuracy-real",
            measure=real,
            grid={"dataset": REAL},
            rows=["dataset"],
            formats={"F1": "{:.2f}", "units": "{:.0f}"},
        ),
        Sweep(
            name="accuracy-tetrodes",
            measure=real_tetrode,
            grid={"method": ("nss", *BASELINES), "file": tuple(tetrodes.FILES)},
            rows=["method"],
        ),
        Sweep(
            name="accuracy-bits",
            measure=bit_width,
            grid={"dataset": ("tetrode", "TS2", "collisions", "wire"), "neuron": list(NEURONS), "seed": SEEDS},
            rows=["dataset"],
            across="neuron",
            formats={"f1": "{:.3f}", "spikes": "({:.0f})"},
        ),
        Sweep(
            name="accuracy-ablation",
            measure=ablation,
            grid={"dataset": SMALL, "stage": STAGES, "seed": SEEDS},
            rows=["dataset"],
            across="stage",
            formats=_SCORE,
        ),
    ],
    more_tables={
        "accuracy-tetrodes": tetrodes_table,
        "accuracy-hardware": lambda results: tables.hardware(Store(results, "accuracy-scenarios")),
    },
)
