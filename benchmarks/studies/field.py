"""Crowded, moving and long recordings: NSS offline and live, and the peers with their motion correction."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import calibration, everyday, field, labs, resources, scenarios, tables
from benchmarks.ceiling import ceiling_spikes
from benchmarks.running import case_of, result_of
from benchmarks.scenarios import Case
from benchmarks.store import Row, Store
from benchmarks.studies.adoption import adopted
from benchmarks.studies.peers import sorters
from benchmarks.studies.peers.workspace import saved_case
from benchmarks.study import Context
from benchmarks.sweep import SEEDS, Sweep, mean_of, study
from spikeinterface_nss.motion import motion_of
from spikeinterface_nss.storage.result import Result

DATASETS = ("hour", "static", "zigzag", "jumps", "real", "real_moving", "ultra")
MOVING = ("zigzag", "jumps", "real_moving")
HAZARDS = ("pulsation", "large_cells", "out_of_brain", "coarse_steps", "lost_samples")
DAYS = ("days10", "days-25", "days40", "days60")
PEERS = ("tridesclous2", "lupin")
JUMP_UM, RECOVERY_S = 15.0, (1.0, 2.0)


def _grade(case: Case, result: Result, after_s: float = 0.0) -> Row:
    return field.grade(case, result.spikes["sample_index"], result.spikes["unit_id"], after_s)


def _motion_error(case: Case, result: Result) -> float | None:
    """RMS over time and both ends of the probe. Both count from their start."""
    if case.motion is None or not len(result.motion):
        return None
    found = motion_of(result, [result.motion["group"][0]])
    true = np.array([np.interp(found.temporal_bins_s[0], case.motion[:, 0], end - end[0]) for end in case.motion.T[1:]])
    return float(np.sqrt(np.mean((found.displacement[0][:, [0, -1]] - true.T) ** 2)))


def offline(context: Context, dataset: str, seed: int) -> Row:
    case = case_of(context, dataset, seed)
    with resources.measured() as usage:
        result = result_of(case)[1]
    judged = calibration.judged_units(case, result)
    return _grade(case, result) | usage | {"motion_error_um": _motion_error(case, result), "judged": judged}


def ceiling(context: Context, dataset: str, seed: int) -> Row:
    case = case_of(context, dataset, seed)
    return field.grade(case, *ceiling_spikes(case))


def offline_table(results: Path) -> str | None:
    """Ours, with the ceiling beside it."""
    rows, forms = [], _GRADE | {"motion_error_um": "{:.2f}"}
    for dataset in DATASETS:
        ours, best = (Store(results, name).rows(dataset=dataset) for name in ("field-offline", "field-ceiling"))
        cells = [mean_of(ours, *item) for item in forms.items()]
        rows += [[dataset, cells[0], mean_of(best, "f1", "{:.3f}"), *cells[1:]]] * bool(ours)
    return tables.markdown(["dataset", "f1", "ceiling", *list(forms)[1:]], rows) if rows else None


def live(context: Context, dataset: str, seed: int) -> Row:
    case = case_of(context, dataset, seed)
    result = result_of(case, causal=True)[1]
    return _grade(case, result, 10 if context.quick else 60) | {"ids_kept_after_jumps": _recovery(case, result)}


def _ids(case: Case, spikes: np.ndarray, start_s: float, stop_s: float) -> dict[int, int]:
    """Each neuron's unit over a stretch, if one holds most of its spikes there."""
    spikes, found = spikes[slice(*np.searchsorted(spikes["sample_index"], np.array([start_s, stop_s]) * case.fs))], {}
    trains = {unit: spikes["sample_index"][spikes["unit_id"] == unit] for unit in np.unique(spikes["unit_id"]).tolist()}
    inside = (case.frames >= start_s * case.fs) & (case.frames < stop_s * case.fs)
    for neuron in np.unique(case.units[inside]).tolist():
        truth, reach = case.frames[inside & (case.units == neuron)], round(case.fs / 1e3)
        f1 = {unit: 2 * scenarios.coincidences(truth, t, reach) / (len(truth) + len(t)) for unit, t in trains.items()}
        if max(f1.values(), default=0) > 0.5:
            found[neuron] = max(f1, key=f1.get)
    return found


def _recovery(case: Case, result: Result) -> float | None:
    """The share of the spikes, in the second second after each jump, that have the id which their neuron had before."""
    steps = case.motion[1:][np.abs(np.diff(case.motion[:, 2])) > JUMP_UM, 0] if case.motion is not None else ()
    kept = total = 0
    for time in steps:
        start, stop = (time + np.array(RECOVERY_S)) * case.fs
        for neuron, unit in _ids(case, result.spikes, time - 11, time - 1).items():
            truth = case.frames[(case.units == neuron) & (case.frames > start) & (case.frames < stop)]
            train = result.spikes["sample_index"][result.spikes["unit_id"] == unit]
            kept, total = kept + scenarios.coincidences(truth, train, round(case.fs / 1e3)), total + len(truth)
    return kept / total if total else None


def halves(whole: Case) -> tuple[Case, Case]:
    half = len(whole.traces) // 2
    early = whole.frames < half
    first = replace(whole, traces=whole.traces[:half], frames=whole.frames[early], units=whole.units[early])
    second = replace(whole, traces=whole.traces[half:], frames=whole.frames[~early] - half, units=whole.units[~early])
    return first, second


def days(context: Context, dataset: str, seed: int) -> Row:
    first, second = halves(case_of(context, dataset, seed))
    with tempfile.TemporaryDirectory(dir=context.work) as folder:
        model, before = result_of(first)
        model.save(path := Path(folder) / "model.nss")
        after = result_of(second, model=path)[1]
    seconds = len(first.traces) / first.fs
    old, new = (_ids(case, result.spikes, 0, seconds) for case, result in ((first, before), (second, after)))
    stayed = [neuron for neuron in old if neuron in second.units]
    kept = [neuron for neuron in stayed if new.get(neuron) == old[neuron]]
    taken = [neuron for neuron, unit in new.items() if unit in old.values() and old.get(neuron) != unit]
    stated = after.units["match_confidence"][np.isin(after.units["unit_id"], [old[neuron] for neuron in kept])]
    return {
        "keep their id": len(kept) / len(stayed),
        "take another's": len(taken) / len(np.unique(second.units)),
        "median match_confidence": float(np.median(np.nan_to_num(stated))) if len(stated) else None,
        "f1": _grade(second, after)["f1"],
    }


def length(context: Context, dataset: str) -> Row:
    return {name: value for name, value in offline(context, dataset, 0).items() if name != "judged"}


def lab(context: Context, dataset: str, seed: int) -> Row:
    from spikeinterface.sorters import run_sorter

    saved = saved_case(context, dataset, seed)
    with tempfile.TemporaryDirectory(dir=context.work) as folder:
        worst, others = labs.judge(saved.case, run_sorter("nss", saved.recording, folder=Path(folder) / "sorter"))
    return {"worst": worst, "others": others}


def headline(results: Path) -> str | None:
    """On the seeds that the peers were run on."""
    ours, peers, rows = Store(results, "field-offline"), Store(results, "field-peers"), []
    for dataset in DATASETS:
        found = [ours.rows(dataset=dataset), *(peers.rows(dataset=dataset, sorter=name) for name in PEERS)]
        found = [[row for row in part if not _skips_peers(dataset, row["seed"])] for part in found]
        cells = [mean_of(part, "f1", "{:.2f} ") + mean_of(part, "spurious_units", "({:.0f})") for part in found]
        rows += [(dataset, *cells)] * any(cells)
    return tables.markdown(("dataset", "nss", *PEERS), rows) if rows else None


def _skips_seed(dataset: str, seed: int) -> bool:
    return seed not in SEEDS and dataset != "ultra"


def _skips_peers(dataset: str, seed: int, **_: str) -> bool:
    return seed > 0 and dataset != "hour"


def peer(context: Context, dataset: str, sorter: str, seed: int) -> Row:
    """Motion correction is on where the probe moves."""
    from spikeinterface.core import set_global_job_kwargs
    from spikeinterface.sorters import run_sorter

    if not sorters.is_installed(sorter):
        raise scenarios.MissingData(f"{sorter} is not installed")
    saved = saved_case(context, dataset, seed)
    case, parameters = saved.case, sorters.parameters(sorter, saved.case.fs, len(saved.case.positions))
    if dataset in MOVING:
        parameters |= {"apply_motion_correction": True}
    set_global_job_kwargs(n_jobs=1, progress_bar=False)
    with tempfile.TemporaryDirectory(dir=context.work) as folder, resources.measured() as usage:
        sorting = run_sorter(recording=saved.recording, folder=Path(folder) / "sorter", **parameters)
        return field.grade(case, *scenarios.spikes_of(sorting)) | usage


_GRADE = {"f1": "{:.3f}", "well": "{:.0f}", "neurons": "{:.0f}", "spurious_units": "{:.1f}"}
_CASES = {"dataset": DATASETS, "seed": SEEDS}
_TEN_SEEDS = _CASES | {"seed": range(10)}
STUDY = study(
    "field",
    "Crowded, moving and long recordings, odd neurons, and the verdicts on units.",
    [
        Sweep(name="field-offline", measure=offline, grid=_TEN_SEEDS, rows=["dataset"], skip=_skips_seed),
        Sweep(name="field-ceiling", measure=ceiling, grid=_TEN_SEEDS, rows=["dataset"], skip=_skips_seed),
        Sweep(
            name="field-live",
            measure=live,
            grid=_TEN_SEEDS | {"dataset": ("hour", *MOVING)},
            rows=["dataset"],
            skip=lambda dataset, seed: seed not in SEEDS and dataset not in ("hour", "jumps"),
            formats=_GRADE | {"ids_kept_after_jumps": "{:.0%}"},
        ),
        Sweep(
            name="field-days",
            measure=days,
            grid={"dataset": DAYS, "seed": SEEDS[:1]},
            rows=["dataset"],
            formats={
                "keep their id": "{:.0%}",
                "take another's": "{:.1%}",
                "median match_confidence": "{:.2f}",
                "f1": "{:.2f}",
            },
        ),
        Sweep(
            name="field-length",
            measure=length,
            grid={"dataset": ("hour", "four_hours")},
            rows=["dataset"],
            formats={"f1": "{:.3f}", "spurious_units": "{:.0f}", "cpu_s": "{:.1f}", "own_mb": "{:.0f}"},
            timed=True,
        ),
        Sweep(
            name="field-labs",
            measure=lab,
            grid={"dataset": tuple(labs.CASES), "seed": SEEDS},
            rows=["dataset"],
            across="seed",
            formats={"worst": "{:.2f}", "others": "({:.0f})"},
        ),
        Sweep(
            name="field-everyday",
            measure=lab,
            grid={"dataset": (*everyday.CASES, *HAZARDS), "seed": SEEDS},
            rows=["dataset"],
            across="seed",
            formats={"worst": "{:.2f}", "others": "({:.0f})"},
        ),
        Sweep(
            name="field-adopted",
            measure=adopted,
            grid={"dataset": ("tetrode", "probe32", "zigzag"), "seed": SEEDS},
            rows=["dataset"],
            formats={"live F1": "{:.3f}", "ceiling": "{:.3f}", "other units": "{:.1f}"},
        ),
        Sweep(name="field-peers", measure=peer, grid={"sorter": PEERS} | _CASES, rows=["dataset"], skip=_skips_peers),
    ],
    more_tables={"field-offline": offline_table, "field-headline": headline, "field-calibration": calibration.table},
    figures={"calibration": calibration.figure},
)
