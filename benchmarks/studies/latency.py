"""The delay from a spike's trough to its label, at real-time pace, with 1 ms blocks and learning on."""

import gc
import itertools
import json
import select
import subprocess
import sys
import tempfile
import time
import warnings
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from threading import Thread
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import numpy as np
import probeinterface
import psutil
import zmq

from benchmarks import rig, running
from benchmarks.store import Row
from benchmarks.studies import triggers
from benchmarks.studies.speed.timing import case_for
from benchmarks.study import Context
from benchmarks.sweep import Sweep, study
from spikeinterface_nss import OnlineSorter

Signal = tuple[np.ndarray, float, np.ndarray]  # traces, rate and positions
LONG_S, LOOP_S, WINDOW_S = 1200, 100, 200  # the long run goes round a shorter signal; its start and end are compared
SECONDS, QUICK_SECONDS, SAVE_S = 25, 9, "15"
FIGURES, POLLIN = ("median (ms)", "99th percentile (ms)", "longest (ms)"), int(zmq.POLLIN)
#: `nss` with a sorter that does nothing but call the last sample of every tenth block a spike.
IDLE = """
import numpy as np
from spikeinterface_nss.cli import main
from spikeinterface_nss.engine.output import LABELLED
from spikeinterface_nss.engine.runner import Runner
def feed(runner, samples, output):
    before, runner.model.received = runner.model.received, runner.model.received + len(samples)
    every = round(runner.model.sampling_frequency / 100)
    for end in range(max(before // every + 1, 350), runner.model.received // every + 1):
        output.spikes.append(np.array([(end * every, 0, 0, 0, 0, 0, 0, 0)], LABELLED))
Runner.feed = feed
main()
"""


def _signal(context: Context, layout: str, seconds: float = SECONDS) -> Signal:
    """A layout is a dataset, or a count of tetrodes or wires: each a stretch of one of three seeds."""
    *count, dataset = layout.split()
    cases = [case_for(context, dataset.removesuffix("s"), seed).case for seed in range(3 if count else 1)]
    length, parts = round((QUICK_SECONDS if context.quick else seconds) * cases[0].fs), range(int(*count or [1]))
    step = min(99_999, (len(cases[0].traces) - length) // len(parts) * 3)
    traces = np.hstack([cases[index % 3].traces[index // 3 * step :][:length] for index in parts])
    return traces, cases[0].fs, np.vstack([cases[index % 3].positions + [1000 * index, 0] for index in parts])


def _paced(sorter: OnlineSorter, traces: np.ndarray, rate: float) -> Iterator[np.ndarray]:
    """Like any acquisition loop, it takes all the blocks that are ready."""
    size, origin, stop = round(rate / 1e3), time.perf_counter(), 0
    while stop < len(traces):
        time.sleep(max(0.0, origin + (stop + size) / rate - time.perf_counter()))
        start, stop = stop, max(stop + size, int((time.perf_counter() - origin) * rate) // size * size)
        yield sorter.process(traces[start:stop])


def _to_subscriber(
    signal: Signal,
    idle: bool = False,
    seconds: float = 0,
    each_second: Callable[[int], None] = lambda _: None,
    view: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Each spike's time in s, and delay in ms. This process plays the rig and the subscriber; `nss live` is another."""
    (traces, rate, positions), probe, times, delays = signal, probeinterface.Probe(), array("d"), array("d")
    size = round(rate / 1e3)
    messages = rig.falcon_stream(traces, size, rate, round(seconds * rate or len(traces)) // size)
    probe.set_contacts(positions, shapes="circle", shape_params={"radius": 6})
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        probeinterface.write_probeinterface(Path(folder) / "probe.json", probe)
        server, subscriber = context.socket(zmq.XPUB), context.socket(zmq.SUB)
        source = f"falcon://127.0.0.1:{server.bind_to_random_port('tcp://127.0.0.1')}"
        program = ["-c", IDLE] if idle else ["-m", "spikeinterface_nss.cli"]
        command = [sys.executable, "-u", *program, "live", source, "--probe", "probe.json", "--save-every", SAVE_S]
        command += ["--view"] * view
        with (
            open(log := Path(folder) / "log", "w") as output,
            subprocess.Popen([*command, "--publish", "tcp://127.0.0.1:*"], cwd=folder, stdout=output) as run,
        ):
            try:
                while not server.poll(100):
                    assert run.poll() is None
                while ";" not in log.read_text():
                    time.sleep(0.01)
                while view and "http" not in log.read_text():
                    time.sleep(0.01)
                if view:
                    Thread(target=_look, args=[log.read_text().split()[-1]], daemon=True).start()
                subscriber.subscribe("nss/1/spike/")
                subscriber.connect(log.read_text().split()[2].rstrip(";"))
                gc.freeze()
                origin, doorbell = time.perf_counter() + 0.2, subscriber.fileno()
                for index, message in enumerate(messages):
                    while True:  # ZeroMQ's own wait counts in whole milliseconds, and polling would take a core
                        while subscriber.getsockopt(zmq.EVENTS) & POLLIN:
                            _, body = subscriber.recv(), subscriber.recv()
                            times.append(json.loads(body)["sample_index"] / rate)
                            delays.append(time.perf_counter() - origin - times[-1])
                        if (left := origin + (index + 1) * size / rate - time.perf_counter()) <= 0:
                            break
                        select.select([doorbell], [], [], left)
                    server.send(message)
                    if not index % 1000:
                        each_second(run.pid)
            finally:
                run.terminate()
                run.wait()
                context.destroy(0)
    return np.array(times), 1e3 * np.array(delays)


def _look(address: str) -> None:
    """Ask as often as the page does, until the run ends."""
    with suppress(OSError, HTTPException):
        for turn in itertools.count():
            for path in ("pulse", "raster") if turn % 4 else ("pulse", "raster", "contents"):
                with suppress(HTTPError):  # the run's folder is not written yet
                    build_opener(ProxyHandler({})).open(address + path).read()
            time.sleep(0.5)


def viewed(context: Context, layout: str) -> Row:
    """In turns, twice each."""
    signal, row = _signal(context, layout), {}
    runs = [_to_subscriber(signal, view=view)[1] for view in (False, True) * (1 if context.quick else 2)]
    for prefix, own in ("", runs[::2]), ("viewed ", runs[1::2]):
        row |= _figures(np.concatenate(own), prefix)
    return row


def _figures(delays: np.ndarray, prefix: str = "") -> Row:
    return dict(zip((prefix + name for name in FIGURES), np.percentile(delays, [50, 99, 100]).tolist()))


def delay(context: Context, layout: str) -> Row:
    signal = _signal(context, layout)
    bare, delays = (_to_subscriber(signal, idle)[1] for idle in (True, False))
    return _figures(delays) | _figures(bare, "bare ") | {"spikes": len(delays)}


def block_cost(context: Context, layout: str) -> Row:
    """The calling thread's CPU time for each second of signal."""
    (traces, rate, positions), row = _signal(context, layout), {}
    for block_ms in 1, 100:
        sorter, size = OnlineSorter(rate, traces.shape[1], positions), round(block_ms * rate / 1e3)
        started = time.thread_time()
        for start in range(0, len(traces), size):
            sorter.process(traces[start : start + size])
        row[f"{block_ms} ms blocks (cores)"] = (time.thread_time() - started) * rate / len(traces)
    return row | {"ratio": row["1 ms blocks (cores)"] / row["100 ms blocks (cores)"]}


def accuracy(context: Context, dataset: str) -> Row:
    case = case_for(context, "probe32" if context.quick else dataset).case
    traces, after_s = np.array(case.traces[: round(QUICK_SECONDS * case.fs) if context.quick else None]), 60.0
    sorter = OnlineSorter(case.fs, traces.shape[1], case.positions, realtime=True)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        live = np.concatenate([*_paced(sorter, traces, case.fs), sorter.flush()])
    del sorter, traces
    after_s *= not context.quick
    offline = running.sort(case, QUICK_SECONDS if context.quick else None, n_jobs=2)[1]
    scores = {
        name: running.score(case, spikes, after_s)["f1"] for name, spikes in {"live": live, "offline": offline}.items()
    }
    return scores | {"warnings of skipping": sum("behind" in str(warning.message) for warning in said)}


def long_run(context: Context, layout: str) -> Row:
    seconds, window = (QUICK_SECONDS, 2) if context.quick else (LONG_S, WINDOW_S)
    sizes, family = [], []

    def measure(pid: int) -> None:
        family[:] = family or [psutil.Process(pid), *psutil.Process(pid).children()]
        sizes.append(sum(process.memory_info().rss for process in family) / 1e6)

    times, delays = _to_subscriber(_signal(context, layout, LOOP_S), seconds=seconds, each_second=measure)
    row = {}
    for name, stop in {"early": max(2 * window, 7), "late": seconds}.items():
        row |= _figures(delays[(times > stop - window) & (times <= stop)], f"{name} ")
        row[f"{name} memory (MB)"] = max(sizes[stop - window : stop])
    return row


def _sweep(name: str, measure: Callable[..., Row], formats: dict[str, str], **grid: tuple[str, ...]) -> Sweep:
    return Sweep(name=name, measure=measure, grid=grid, rows=list(grid), formats=formats, timed=True)


_DELAYS = dict.fromkeys([*FIGURES, *(f"bare {name}" for name in FIGURES[1:])], "{:.1f}") | {"spikes": "{:.0f}"}
_COSTS = {"1 ms blocks (cores)": "{:.3f}", "100 ms blocks (cores)": "{:.3f}", "ratio": "{:.1f}"}
_GROWTH = {
    f"{part} {name}": form
    for name, form in [(FIGURES[0], "{:.1f}"), (FIGURES[1], "{:.1f}"), ("memory (MB)", "{:.0f}")]
    for part in ("early", "late")
}
STUDY = study(
    "latency",
    "Delay from a spike's trough to its label. Run it on an idle machine.",
    [
        _sweep(
            "latency",
            delay,
            _DELAYS,
            layout=("tetrode", "16 tetrodes", "32 tetrodes", "96 wires", "probe32", "zigzag384"),
        ),
        _sweep("latency-triggers", triggers.trigger_delay, triggers.FORMATS, dataset=("probe32", "zigzag384_long")),
        _sweep(
            "latency-view",
            viewed,
            {prefix + name: "{:.1f}" for name in FIGURES[:2] for prefix in ("", "viewed ")},
            layout=("16 tetrodes",),
        ),
        _sweep("latency-blocks", block_cost, _COSTS, layout=("16 tetrodes",)),
        _sweep(
            "latency-accuracy",
            accuracy,
            {"live": "{:.3f}", "offline": "{:.3f}", "warnings of skipping": "{:.0f}"},
            dataset=("zigzag384_long",),
        ),
        _sweep("latency-long", long_run, _GROWTH, layout=("16 tetrodes",)),
    ],
)
