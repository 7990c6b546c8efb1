"""The delay from a spike's trough to its trigger's arrival: SpikeGLX, `nss live` with a model, and Network Events."""

import gc
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import servers
from benchmarks.store import Row
from benchmarks.studies.speed.timing import case_for
from benchmarks.study import Context
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.frontend.intake import Sampling
from spikeinterface_nss.pipeline import sort_recording

CALIBRATION_S, SECONDS, QUICK_S, UNITS = 25, 30, 5, 4
#: `nss` with a sorter that does nothing but call the last sample of a block a spike, of each unit in turn.
IDLE = """
import sys
import numpy as np
from spikeinterface_nss.cli import main
from spikeinterface_nss.engine.output import LABELLED
from spikeinterface_nss.engine.runner import Runner
units = [int(word.split("=")[0]) for word in sys.argv if "=openephys" in word]
def feed(runner, samples, output):
    before, runner.model.received = runner.model.received, runner.model.received + len(samples)
    every = round(runner.model.sampling_frequency / 61)
    for end in range(before // every + 1, runner.model.received // every + 1):
        output.spikes.append(np.array([(end * every, units[end % len(units)], 9, 0, 0, 1, 0.1, 1)], LABELLED))
Runner.feed = feed
main()
"""


def _calibrate(traces: np.ndarray, rate: float, positions: np.ndarray, path: Path) -> list[int]:
    """Returns the busiest good units."""
    model = Model.start(rate, traces.shape[1], positions, None, {"n_jobs": 2}, Sampling(None, None))
    result = sort_recording(model, lambda _, start, stop: traces[start:stop], [len(traces)], range(traces.shape[1]))
    model.save(path)
    good = result.units["unit_id"][result.units["quality"] == "good"]
    return good[np.argsort(-np.bincount(result.spikes["unit_id"])[good])[:UNITS]].tolist()


def _run(rig: servers.SpikeGlx, units: list[int], folder: Path, idle: bool) -> tuple[np.ndarray, float]:
    """The delays in ms; and the share of the spikes outside the dead time that triggered."""
    with closing(servers.NetworkEvents()) as target:
        command = [sys.executable, "-u", *(["-c", IDLE] if idle else ["-m", "spikeinterface_nss.cli"]), "live"]
        command += [rig.address, "--model", "model.nss", "--publish", "tcp://127.0.0.1:*", "-o", f"run{idle}"]
        for line, unit in enumerate(units, 1):
            command += ["--trigger", f"{unit}={target.address}/{line}"]
        rig.origin = np.inf
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as run:
            try:
                run.stdout.readline()
                gc.freeze()
                rig.start()
                time.sleep(len(rig.traces) / rig.rate)
            finally:
                run.terminate()
                run.communicate()
    log, delays = pd.read_csv(folder / f"run{idle}/sorter_output/triggers.csv"), []
    for line in range(1, len(units) + 1):
        sent = log[(log["outcome"] == "sent") & log["target"].str.endswith(f"/{line}")]["sample_index"].to_numpy()
        arrivals = np.array([when for when, name, level in target.edges if level and name == str(line)])
        delays.append(arrivals - rig.origin - sent / rig.rate)
    return 1e3 * np.concatenate(delays), float((log["outcome"][log["outcome"] != "dead time"] == "sent").mean())


def trigger_delay(context: Context, dataset: str) -> Row:
    case = case_for(context, "probe32" if context.quick else dataset).case
    first, length = (round(case.fs * (QUICK_S if context.quick else seconds)) for seconds in (CALIBRATION_S, SECONDS))
    traces = case.traces[: first + length]
    traces = np.array(traces if traces.dtype == np.int16 else np.rint(traces / 0.5), "<i2")
    with (
        tempfile.TemporaryDirectory() as name,
        closing(servers.SpikeGlx(traces[first:], case.fs, case.positions)) as rig,
    ):
        units = _calibrate(traces[:first], case.fs, case.positions, Path(name) / "model.nss")
        (bare, _), (delays, share) = (_run(rig, units, Path(name), idle) for idle in (True, False))
    figures = [*np.percentile(delays, [50, 99, 100]), np.percentile(bare, 99), share, len(delays)]
    return dict(zip(FORMATS, map(float, figures)))


FORMATS = dict.fromkeys(["median (ms)", "99th percentile (ms)", "longest (ms)", "bare 99th percentile (ms)"], "{:.1f}")
FORMATS |= {"share sent": "{:.3f}", "triggers": "{:.0f}"}
