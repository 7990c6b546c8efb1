"""The sorter beside other sorters."""

import importlib.util
from typing import Any

import numpy as np

from benchmarks import resources, scenarios
from benchmarks.store import Row
from benchmarks.studies.speed.timing import CROWDED, case_for, run, warm
from benchmarks.study import Context
from benchmarks.sweep import SEEDS


def against_peers(context: Context, dataset: str) -> Row:
    """The sorters take turns, so that a change in the machine's pace reaches them all."""
    once = context.quick or dataset in CROWDED
    sorters = ["nss"] + ["spikesift"] * bool(importlib.util.find_spec("spikesift"))
    sorters += ["tridesclous2"] * (not context.quick or dataset not in CROWDED)  # it compiles for a minute each time
    for sorter in sorters * (not context.quick):
        warm(context, dataset, sorter)
    times, scores = [], []
    for saved in (case_for(context, dataset, seed) for seed in SEEDS[: 1 if once else None]):
        runs = [run(context, saved.recording, name) for name in sorters]
        times.append([*(one["wall_s"] for one in runs), _floor(saved.recording)])
        scores.append([scenarios.score(saved.case, *one["spikes"])["f1"] for one in runs])
    row = dict(zip((f"{name} (s)" for name in [*sorters, "floor"]), np.mean(times, axis=0)))
    row |= zip((f"{name} F1" for name in sorters), np.mean(scores, axis=0))
    return row | {"speed ratio": row["tridesclous2 (s)"] / row["nss (s)"] if "tridesclous2" in sorters else None}


def _floor(recording: Any) -> float:
    from scipy import signal

    band, step = signal.butter(2, [300, 5000], "bandpass", fs=recording.sampling_frequency, output="sos"), 30_000
    with resources.measured() as usage:
        for start in range(0, length := recording.get_num_samples(), step):
            signal.sosfilt(band.astype("float32"), recording.get_traces(0, start, min(start + step, length)), axis=0)
    return usage["wall_s"]
