"""The sorter beside other sorters, and its first call."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import resources, scenarios
from benchmarks.store import Row
from benchmarks.studies.speed.timing import CROWDED, case_for, run, warm
from benchmarks.study import Context
from benchmarks.sweep import SEEDS

ROOT = Path(__file__).resolve().parents[3]
#: Sorts each recording after the sorter's name and settings, and prints the seconds that the last one took.
SORT = """
import gc, json, sys, tempfile, time, spikeinterface as si, spikeinterface.sorters as sorters
for path in sys.argv[3:]:
    gc.freeze()
    with tempfile.TemporaryDirectory(dir=".") as folder:
        recording, began = si.load(path), time.perf_counter()
        sorters.run_sorter(sys.argv[1], recording, folder=folder + "/sorter", **json.loads(sys.argv[2]))
print(time.perf_counter() - began)
"""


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


def _sort_apart(
    context: Context, sorter: str, datasets: list[str], settings: Row, **variables: str
) -> tuple[float, float]:
    """Seconds of a new process that sorts these in turn, and of its last sort."""
    paths = [Path(case_for(context, name).recording.get_binary_description()["file_paths"][0]) for name in datasets]
    command = [sys.executable, "-c", SORT, sorter, json.dumps(settings), *(str(path.parent) for path in paths)]
    began = time.perf_counter()
    done = subprocess.run(command, env=os.environ | variables, cwd=context.work, check=True, capture_output=True)
    return time.perf_counter() - began, float(done.stdout.split()[-1])


def first_call(context: Context, dataset: str) -> Row:
    """A new process with an empty numba cache, imports included."""
    case_for(context, dataset)
    with tempfile.TemporaryDirectory(dir=context.work) as folder:
        variables = {"PYTHONPATH": str(ROOT)} | ({} if context.quick else {"NUMBA_CACHE_DIR": folder})
        first, later = (_sort_apart(context, "nss", [dataset], {}, **variables)[0] for _ in range(2))
    return {"first (s)": first, "next process (s)": later, "compiling (s)": first - later}
