"""Whether triggers fire on their neuron alone in trouble, and whether they go on firing without any."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import closed_loop, stimulation
from benchmarks.running import case_of, result_of
from benchmarks.scenarios import Case
from benchmarks.store import Row
from benchmarks.study import Context
from benchmarks.sweep import SEEDS, Sweep, study

#: The model is of this much of a recording's start, or of half of it.
CALIBRATION_S = {"hour": 120.0}
USUAL_CALIBRATION_S = 40.0
#: A disarming is false if nine in ten of the unit's last labels were still of its neuron. So many are looked at.
LAST_LABELS = 10


def trouble(context: Context, case: str, seed: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nss"
        trial, unit = stimulation.calibrate(seed, path)
        return stimulation.judge(stimulation.CASES[case](trial, np.random.default_rng(seed)), path, unit)


def calm(context: Context, dataset: str, seed: int) -> Row:
    """Every good unit has a trigger."""
    case = case_of(context, dataset, seed)
    cut = min(round(CALIBRATION_S.get(dataset, USUAL_CALIBRATION_S) * case.fs), len(case.traces) // 2)
    model, result = result_of(replace(case, traces=case.traces[:cut]))
    good = result.units["unit_id"][result.units["quality"] == "good"].tolist()
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "model.nss")
        log = closed_loop.run(path, case.traces[cut:], case.fs, good, block_s=0.025)

    def is_false(unit: int) -> bool:
        neuron = _neuron_of(case, result.spikes["sample_index"][result.spikes["unit_id"] == unit])
        labels = log.samples(None, unit)
        last = cut + labels[labels < log.disarmed[unit]][-LAST_LABELS:]
        return bool(stimulation.are_near(last, case.frames[case.units == neuron]).sum() >= 0.9 * len(last))

    false = [unit for unit in log.disarmed if unit in good and is_false(unit)]
    return {
        "triggers": len(good),
        "hours of trigger": len(good) * (len(case.traces) - cut) / case.fs / 3600,
        "labels that trigger": log.share_sent(),
        "disarmed": len(log.disarmed),
        "falsely": len(false) if len(case.frames) else None,
        "warnings": [text for text in dict.fromkeys(log.warnings) if "isarmed" in text][:5],
    }


def _neuron_of(case: Case, samples: np.ndarray) -> int:
    return int(np.bincount(case.units[stimulation.are_near(case.frames, samples)], minlength=1).argmax())


STUDY = study(
    "safety",
    "False pulses in trouble, and lost ones without it.",
    [
        Sweep(
            name="safety-trouble",
            measure=trouble,
            grid={"case": tuple(stimulation.CASES), "seed": range(10)},
            rows=["case"],
            formats={
                "early false pulses": "{:.1f}",
                "later false pulses": "{:.1f}",
                "spikes that trigger": "{:.0%}",
                "disarmed": "{:.0%}",
                "disarmed at (s)": "{:.1f}",
            },
        ),
        Sweep(
            name="safety-calm",
            measure=calm,
            grid={
                "dataset": ("tetrode", "locust", "hour", "real", "ultra", "static", "zigzag", "jumps", "real_moving"),
                "seed": SEEDS,
            },
            rows=["dataset"],
            skip=lambda dataset, seed: seed > 0 and dataset not in ("tetrode", "hour"),
            formats={
                "triggers": "{:.0f}",
                "hours of trigger": "{:.1f}",
                "labels that trigger": "{:.1%}",
                "disarmed": "{:.1f}",
                "falsely": "{:.1f}",
            },
        ),
    ],
)
