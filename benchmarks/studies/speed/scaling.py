"""From one tetrode to a whole crowded probe, on one thread and on two."""

import os
import time
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import long_probe, resources
from benchmarks.store import Row
from benchmarks.studies.speed.timing import case_for, long_case, recording_for, run, warm
from benchmarks.study import Context
from spikeinterface_nss import OnlineSorter
from spikeinterface_nss.engine.offline.second_pass import SecondPass
from spikeinterface_nss.engine.offline.spool import Spool


def _recording(context: Context, case: str) -> Any:
    """After warming up for it."""
    from spikeinterface.core import aggregate_channels, concatenate_recordings, load

    dataset = case.split(",")[0].split()[-1].removesuffix("s")
    warm(context, dataset)
    recording = recording_for(context, dataset)
    if not case.startswith("16"):
        return concatenate_recordings([recording] * 10) if "ten times" in case else recording
    if (folder := context.work / "recordings" / "tetrodes16").exists():
        return load(folder)
    parts = [case_for(context, dataset, seed % 3).recording.clone() for seed in range(16)]
    for index, part in enumerate(parts):
        part.set_dummy_probe_from_locations(part.get_channel_locations() + [1000 * index, 0])
    joined = aggregate_channels(parts).frame_slice(0, recording.get_num_samples() // 2)
    return joined.save(folder=folder, chunk_memory="100M", progress_bar=False)


def scaling(context: Context, case: str) -> Row:
    recording, threads = _recording(context, case), 2 if "two threads" in case else 1
    seconds = recording.get_total_duration()
    usage = run(context, recording, n_jobs=threads)
    return {
        "signal (s)": seconds,
        "wall (s)": usage["wall_s"],
        "times real time": seconds / usage["wall_s"],
        "CPU ms a channel-second": 1e3 * usage["cpu_s"] / seconds / recording.get_num_channels(),
        "peak memory (MB)": usage["own_mb"],
    }


def whole_probe(context: Context, minutes: int) -> Row:
    """The first ``minutes`` of a long recording of 384 channels, on two threads."""
    warm(context, "long_probe")
    case, is_scored = long_case(context, 384, 30)
    length = min(len(case.traces), round(60 * minutes * case.fs))
    recording = long_probe.recording_of(case).frame_slice(0, length)
    spool_sizes = []
    close = Spool.close
    end = SecondPass.end  # which gathers all the spikes in memory

    def measure_and_close(spool: Spool) -> None:
        spool_sizes.append(spool.file.seek(0, os.SEEK_END))
        close(spool)

    def stop_watching_and_end(*arguments: Any) -> None:
        watching.close()
        end(*arguments)

    with (
        mock.patch.object(Spool, "close", measure_and_close),
        mock.patch.object(SecondPass, "end", stop_watching_and_end),
        ExitStack() as watching,
    ):
        until_gathering = watching.enter_context(resources.measured())
        usage = run(context, recording, n_jobs=2)
    frames, units = usage["spikes"]
    return {
        "wall (s)": usage["wall_s"],
        "CPU (s)": usage["cpu_s"],
        "times real time": length / case.fs / usage["wall_s"],
        "million spikes": len(frames) / 1e6,
        "memory while sorting (MB)": until_gathering["own_mb"],
        "with all spikes (MB)": usage["own_mb"],
        "temporary bytes a spike": max(spool_sizes) / len(frames),
        "F1": long_probe.grade(case, is_scored, frames, units),
    }


def learner(context: Context, dataset: str) -> Row:
    """CPU time of a live run, whose learner has a thread of its own."""
    recording, quarters = _recording(context, dataset), []
    rate, length = recording.sampling_frequency, recording.get_num_samples()
    sorter = OnlineSorter(rate, recording.get_num_channels(), recording.get_channel_locations(), n_jobs=1)
    for edges in np.array_split(np.arange(0, length, step := round(rate / 10)), 4):
        began = np.array([time.thread_time(), time.process_time()])
        for start in edges.tolist():
            sorter.process(recording.get_traces(0, start, min(start + step, length)))
        quarters.append([time.thread_time(), time.process_time()] - began)
    sorter.save(path := context.work / "learned.nss")
    (fast, both), size = np.sum(quarters, axis=0), path.stat().st_size
    path.unlink()
    return {
        "fast path (cores)": fast * rate / length,
        "learning over it": both / fast - 1,
        "in the last quarter": quarters[-1][1] / quarters[-1][0] - 1,
        "model (MB)": size / 1e6,
    }


def two_threads(context: Context, case: str) -> Row:
    recording = _recording(context, case)
    one, two = (run(context, recording, n_jobs=jobs) for jobs in (1, 2))
    if not np.array_equal(one["spikes"], two["spikes"]):
        raise RuntimeError(f"{case} gave other spikes on two threads than on one")
    return {"one (s)": one["wall_s"], "two (s)": two["wall_s"], "speed ratio": one["wall_s"] / two["wall_s"]}
