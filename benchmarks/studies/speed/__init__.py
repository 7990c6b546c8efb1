"""Time and memory: the sorter against other sorters, real time and itself, and the network against NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.store import Row
from benchmarks.studies.speed import network, page, release, rivals, scaling, stages
from benchmarks.sweep import Sweep, study


def _sweep(name: str, measure: Callable[..., Row], key: str, values: Sequence[Any], formats: dict[str, str]) -> Sweep:
    return Sweep(name=f"speed-{name}", measure=measure, grid={key: values}, rows=[key], formats=formats, timed=True)


def _decimals(count: int, *names: str) -> dict[str, str]:
    return dict.fromkeys(names, f"{{:.{count}f}}")


PEERS = _decimals(2, "nss (s)", "tridesclous2 (s)", "speed ratio", "spikesift (s)", "floor (s)")
PEERS |= _decimals(2, "tridesclous2 F1", "spikesift F1")
SCALING = _decimals(0, "signal (s)") | _decimals(1, "wall (s)", "times real time")
SCALING |= _decimals(2, "CPU ms a channel-second") | _decimals(0, "peak memory (MB)")
TASKS = ("inference, 32 steps", "inference, 200 steps", "learning, 32 steps", "learning, 200 steps")

STUDY = study(
    "speed",
    "Time and memory, from one tetrode to 384 channels. Run it on an idle machine.",
    [
        _sweep("crowded", rivals.against_peers, "dataset", ("static", "zigzag"), PEERS),
        _sweep("peer", rivals.against_peers, "dataset", ("tetrode", "probe32"), PEERS),
        _sweep(
            "threads",
            scaling.two_threads,
            "case",
            ("static", "long_probe", "16 tetrodes"),
            _decimals(2, "one (s)", "two (s)", "speed ratio"),
        ),
        _sweep("scaling", scaling.scaling, "case", ("tetrode", "tetrode, ten times as long", "probe32"), SCALING),
        _sweep(
            "probe",
            scaling.scaling,
            "case",
            ("zigzag384, two threads",),
            SCALING,
        ),
        _sweep(
            "long",
            scaling.whole_probe,
            "minutes",
            (10, 30),
            _decimals(0, "wall (s)", "CPU (s)")
            | _decimals(1, "times real time", "million spikes")
            | _decimals(0, "memory while sorting (MB)", "with all spikes (MB)", "temporary bytes a spike")
            | _decimals(3, "F1"),
        ),
        _sweep(
            "release",
            release.against_release,
            "case",
            ("tetrode", "static", "long_probe", "zigzag384, two threads"),
            _decimals(1, "release (s)", "now (s)") | _decimals(2, "speed ratio"),
        ),
        _sweep(
            "learner",
            scaling.learner,
            "dataset",
            ("zigzag384",),
            _decimals(2, "fast path (cores)", "learning over it", "in the last quarter") | _decimals(0, "model (MB)"),
        ),
        _sweep(
            "report",
            page.report,
            "dataset",
            ("static", "zigzag384"),
            _decimals(0, "units") | _decimals(1, "sort (s)", "report (s)", "size (MB)", "opens in (s)"),
        ),
        _sweep("stages", stages.stages, "dataset", stages.DATASETS, {}),
        _sweep(
            "first-call",
            release.first_call,
            "code",
            ("now", "the last release"),
            _decimals(1, "first (s)", "next process (s)", "compiling (s)"),
        ),
        _sweep("network", network.network, "task", TASKS, _decimals(1, "NumPy (µs)", "engine (µs)", "ratio")),
    ],
    {"speed-stages": stages.table},
)
