"""One timed run of a sorter, and the recordings that are timed."""

import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import long_probe, resources, scenarios
from benchmarks.studies.peers.workspace import SavedCase, saved_case
from benchmarks.study import Context

CROWDED = ("static", "zigzag", "zigzag384", "long_probe")
ROOT = Path(__file__).resolve().parents[3]
#: Sorts each recording after the settings, and prints the seconds that the last one took.
SORT = """
import gc, json, sys, tempfile, time, spikeinterface_nss, spikeinterface as si, spikeinterface.sorters as sorters
for path in sys.argv[2:]:
    gc.freeze()
    with tempfile.TemporaryDirectory(dir=".") as folder:
        recording, began = si.load(path), time.perf_counter()
        sorters.run_sorter("nss", recording, folder=folder + "/sorter", **json.loads(sys.argv[1]))
print(time.perf_counter() - began)
"""


class ProcessTimes(NamedTuple):
    process_s: float
    last_sort_s: float


def case_for(context: Context, dataset: str, seed: int = 0) -> SavedCase:
    """A crowded case takes minutes to make, so a quick run has a sparse probe in its place."""
    return saved_case(context, "probe32" if context.quick and dataset in CROWDED else dataset, seed)


def long_case(context: Context, channels: int = 32, minutes: int = 20) -> tuple[scenarios.Case, np.ndarray]:
    """And which of its neurons are scored."""
    if context.quick:
        channels, minutes = 16, 1
    path = context.work / "recordings" / f"long{channels}x{minutes}-0.bin"
    return long_probe.make(path, context.data, 0, channels, minutes)


def recording_for(context: Context, dataset: str) -> Any:
    if dataset == "long_probe":
        return long_probe.recording_of(long_case(context)[0])
    return case_for(context, dataset).recording


def sort_apart(context: Context, recordings: list[Any], settings: dict[str, Any], **variables: str) -> ProcessTimes:
    """A new process, with these environment ``variables``, sorts the ``recordings`` in turn."""
    with tempfile.TemporaryDirectory(dir=context.work) as folder:
        paths = [Path(folder).resolve() / f"{index}.json" for index in range(len(recordings))]
        for recording, path in zip(recordings, paths):
            recording.dump_to_json(path)
        command = [sys.executable, "-c", SORT, json.dumps(settings), *paths]
        began = time.perf_counter()
        done = subprocess.run(command, env=os.environ | variables, cwd=folder, check=True, capture_output=True)
    return ProcessTimes(time.perf_counter() - began, float(done.stdout.split()[-1]))


def run(context: Context, recording: Any, sorter: str = "nss", **params: Any) -> dict[str, Any]:
    """Time, memory and ``spikes``. What is loaded already is frozen, or a sorter that collects garbage pays for it."""
    from spikeinterface.core import set_global_job_kwargs
    from spikeinterface.sorters import run_sorter

    set_global_job_kwargs(n_jobs=1, progress_bar=False)
    gc.collect()
    gc.freeze()
    with tempfile.TemporaryDirectory(dir=context.work) as folder:
        with resources.measured() as usage:
            if sorter == "spikesift":
                found = _spikesift(recording)
            else:
                found = run_sorter(sorter, recording, folder=Path(folder) / "sorter", **params)
        return usage | {"spikes": found if sorter == "spikesift" else scenarios.spikes_of(found)}


def warm(context: Context, dataset: str, sorter: str = "nss") -> None:
    """On a whole recording, since a short one leaves kernels uncompiled. A crowded probe's is a sparse one."""
    run(context, case_for(context, "probe32" if dataset in CROWDED else dataset).recording, sorter)


def _spikesift(recording: Any) -> tuple[np.ndarray, np.ndarray]:
    import spikesift

    source = spikesift.Recording(
        binary_file=str(recording.get_binary_description()["file_paths"][0]),
        data_type=recording.get_dtype(),
        probe_geometry=recording.get_channel_locations(),
        sampling_frequency=recording.sampling_frequency,
    )
    found = spikesift.perform_spike_sorting(source, verbose=False)
    trains = [found.spikes(cluster) for cluster in found.cluster_ids()]
    frames = np.concatenate([np.zeros(0, int), *trains])
    order = np.argsort(frames, kind="stable")
    return frames[order], np.repeat(np.arange(len(trains)), list(map(len, trains)))[order]
