"""The delay from a spike's trough to its label, at real-time pace, with 1 ms blocks and learning on."""

import gc
import json
import os
import select
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import probeinterface
import zmq

from benchmarks import rig
from benchmarks.store import Row
from benchmarks.studies.speed.timing import case_for
from benchmarks.study import Context
from benchmarks.sweep import Sweep, study
from spikeinterface_nss import OnlineSorter

SECONDS, QUICK_SECONDS = 25, 9
#: `nss` with a sorter that does nothing but call the last sample of every tenth block a spike.
IDLE = """
import numpy as np
from spikeinterface_nss.cli import main
from spikeinterface_nss.storage.result import SPIKE
from spikeinterface_nss.stream.runner import Runner
def feed(runner, samples, output):
    before, runner.model.received = runner.model.received, runner.model.received + len(samples)
    every = round(runner.model.sampling_frequency / 100)
    for end in range(max(before // every + 1, 350), runner.model.received // every + 1):
        output.spikes.append(np.array([(end * every, 0, 0, 0)], SPIKE))
Runner.feed = feed
main()
"""


def _signal(context: Context, layout: str) -> tuple[np.ndarray, float, np.ndarray]:
    """A layout is a dataset, or a count of tetrodes or wires: each a stretch of one of three seeds."""
    *count, dataset = layout.split()
    cases = [case_for(context, dataset.removesuffix("s"), seed).case for seed in range(3 if count else 1)]
    length, parts = round((QUICK_SECONDS if context.quick else SECONDS) * cases[0].fs), range(int(*count or [1]))
    step = min(99_999, (len(cases[0].traces) - length) // len(parts) * 3)
    traces = np.hstack([cases[index % 3].traces[index // 3 * step :][:length] for index in parts])
    return traces, cases[0].fs, np.vstack([cases[index % 3].positions + [1000 * index, 0] for index in parts])


def _in_process(traces: np.ndarray, rate: float, positions: np.ndarray) -> list[float]:
    sorter, size, delays = OnlineSorter(rate, traces.shape[1], positions, realtime=True), round(rate / 1e3), []
    gc.freeze()
    origin = time.perf_counter()
    stop = 0
    while stop < len(traces):  # like any acquisition loop, it takes all the blocks that are ready
        time.sleep(max(0.0, origin + (stop + size) / rate - time.perf_counter()))
        start, stop = stop, max(stop + size, int((time.perf_counter() - origin) * rate) // size * size)
        spikes = sorter.process(traces[start:stop])
        delays += (time.perf_counter() - origin - spikes["sample_index"] / rate).tolist()
    return delays


def _to_subscriber(traces: np.ndarray, rate: float, positions: np.ndarray, idle: bool) -> list[float]:
    """This process plays both the rig and the subscriber; `nss live` runs in another."""
    size, delays, probe = round(rate / 1e3), [], probeinterface.Probe()
    messages = [rig.falcon_messages(traces[at : at + size], at, rate)[0][0] for at in range(0, len(traces), size)]
    probe.set_contacts(positions, shapes="circle", shape_params={"radius": 6})
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        probeinterface.write_probeinterface(Path(folder) / "probe.json", probe)
        server, subscriber = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        source = f"falcon://127.0.0.1:{server.bind_to_random_port('tcp://127.0.0.1')}"
        program = ["-c", IDLE] if idle else ["-m", "spikeinterface_nss.cli"]
        command = [sys.executable, "-u", *program, "live", source, "--probe", "probe.json"]
        with subprocess.Popen(
            [*command, "--publish", "tcp://127.0.0.1:*"], cwd=folder, stdout=subprocess.PIPE, text=True
        ) as run:
            try:
                subscriber.subscribe("nss/1/spike/")
                subscriber.connect(run.stdout.readline().split()[2].rstrip(";"))
                server.recv()
                gc.freeze()
                origin, doorbell = time.perf_counter() + 0.2, subscriber.fileno()
                for index, message in enumerate(messages):
                    while True:  # ZeroMQ's own wait counts in whole milliseconds, and polling would take a core
                        while subscriber.getsockopt(zmq.EVENTS) & zmq.POLLIN:
                            sample = json.loads(subscriber.recv_multipart()[1])["sample_index"]
                            delays.append(time.perf_counter() - origin - sample / rate)
                        if (left := origin + (index + 1) * size / rate - time.perf_counter()) <= 0:
                            break
                        select.select([doorbell], [], [], left)
                    server.send(message)
            finally:
                run.terminate()
                run.communicate()
                context.destroy(0)
    return delays


@contextmanager
def _cores_awake(awake: bool) -> Iterator[None]:
    """Keep every core from sleeping with a loop of the lowest priority, as the kernel option idle=poll would."""
    spin = "import os; os.nice(19); hasattr(os, 'SCHED_IDLE') and os.sched_setscheduler(0, os.SCHED_IDLE, "
    spin += f"os.sched_param(0))\nwhile os.getppid() == {os.getpid()}: pass"
    spinners = [subprocess.Popen([sys.executable, "-S", "-c", spin]) for _ in range((os.cpu_count() or 1) * awake)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def delay(context: Context, layout: str, path: str = "nss live", cores: str = "awake") -> Row:
    signal = _signal(context, layout)
    with _cores_awake(cores == "awake"):
        found = _in_process(*signal) if path == "OnlineSorter" else _to_subscriber(*signal, idle="no sorting" in path)
    median, rare = np.percentile(delays := 1e3 * np.array(found), [50, 99])
    return {"median (ms)": median, "99th percentile (ms)": rare, "longest (ms)": delays.max(), "spikes": len(delays)}


def _sweep(name: str, **grid: tuple[str, ...]) -> Sweep:
    formats = dict.fromkeys(("median (ms)", "99th percentile (ms)", "longest (ms)"), "{:.1f}") | {"spikes": "{:.0f}"}
    return Sweep(name=name, measure=delay, grid=grid, rows=list(grid), formats=formats, timed=True)


STUDY = study(
    "latency",
    "Delay from a spike's trough to its label. Run it on an idle machine.",
    [
        _sweep("latency", layout=("tetrode", "16 tetrodes", "probe32", "zigzag384")),
        _sweep("latency-parts", path=("nss live, no sorting", "OnlineSorter"), layout=("tetrode", "16 tetrodes")),
        _sweep("latency-asleep", layout=("tetrode",), cores=("may sleep",)),
    ],
)
