"""Shows that a change to the code changes no result, on any route from a sample to its label.

    python -m benchmarks.fingerprint FILE [ROUTE...]

The first run writes a checksum of each route's results to FILE. Later runs compare theirs with it. Another processor
may round differently, so use one machine for both. Only public functions are called.
"""

import hashlib
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import signal
from spikeinterface.core import append_recordings
from spikeinterface.sorters import run_sorter

from benchmarks import everyday, hazards, labs, scenarios
from benchmarks.scenarios import Case
from benchmarks.studies.peers.workspace import as_sorting
from spikeinterface_nss import OnlineSorter, model_from_sorting, sort_waveforms

Results = Iterator[np.ndarray]


@cache
def _case(name: str) -> Case:
    if name == "tetrode":
        return scenarios.make("tetrode", 20, fs=20_000, seconds=70)
    if name == "jump":
        case = scenarios.make("probe32", 20, fs=12_000, seconds=24, units=14, snr=(6, 20), rates=(5, 15), drift_um=8)
        half = len(case.traces) // 2
        case.traces[half:] = np.roll(case.traces[half:], 4, axis=1)
        return case
    if name in labs.CASES:
        with mock.patch.multiple(labs, SECONDS=40, FS=15_000):
            return labs.make(name, 20)
    case = (everyday.CASES | hazards.CASES)[name](20)
    return case if name == "gain_step" else replace(case, traces=case.traces[: round(25 * case.fs)])


def _arrays(path: Path) -> Results:
    with np.load(path) as file:
        yield from (file[name] for name in sorted(file) if name not in ("manifest.json", "sha256.txt"))


def _sorted(folder: Path, name: str, segments: int = 1, **params: Any) -> Results:
    recording = _case(name).recording()
    if segments > 1:
        edges = np.linspace(0, recording.get_num_samples(), segments + 1).astype(int).tolist()
        recording = append_recordings([recording.frame_slice(*edge) for edge in zip(edges, edges[1:])])
    run_sorter("nss", recording, folder=folder / "sorted", progress_bar=False, **params)
    for file in "result.npz", "model.nss":
        yield from _arrays(folder / "sorted" / "sorter_output" / file)


def _from_model(folder: Path, name: str, **params: Any) -> Results:
    run_sorter("nss", _case(name).recording(), folder=folder / "first", progress_bar=False)
    yield from _sorted(folder, name, model=folder / "first", **params)


def _streamed(folder: Path, name: str, realtime: bool = False, **params: Any) -> Results:
    """Each save waits for the learner, so that a realtime run does not depend on the clock."""
    case, path = _case(name), folder / "model.nss"
    sorter = OnlineSorter(case.fs, case.traces.shape[1], case.positions, realtime=realtime, **params)
    for index, chunk in enumerate(np.array_split(case.traces[: round(20 * case.fs)], 23)):
        yield sorter.process(chunk)
        sorter.save(path)
        if index == 11 and not realtime:
            sorter = OnlineSorter.load(path)
        if index == 17:
            yield sorter.flush()
    yield sorter.verdicts
    yield from _arrays(path)


def _snippets(folder: Path, before: int, after: int, **params: Any) -> Results:
    case = _case("tetrode")
    band = signal.butter(3, [300, 5000], "bandpass", fs=case.fs, output="sos")
    frames = case.frames[2:-2]
    waveforms = signal.sosfiltfilt(band, case.traces, axis=0)[frames[:, None] + np.arange(-before, after)]
    yield sort_waveforms(waveforms, frames, case.fs, save_model=folder / "model.nss", **params)
    yield sort_waveforms(waveforms, frames, case.fs, model=folder / "model.nss", learn=False)
    yield from _arrays(folder / "model.nss")


def _adopted(folder: Path) -> Results:
    case = _case("tetrode")
    model_from_sorting(case.recording(), as_sorting(case.frames, case.units, case.fs), folder / "model.nss")
    yield from _arrays(folder / "model.nss")


_ODD = "purkinje", "shrinking_bursts", "motor_units", "chewing", "mains_harmonics"
_TROUBLE = "pulsation", "gain_step", "live_reference", "light_pulses"
ROUTES: dict[str, Callable[[Path], Results]] = {
    **{f"offline {name}": partial(_sorted, name=name) for name in ("tetrode", "jump", *_ODD, *_TROUBLE)},
    **{
        f"causal {name}": partial(_sorted, name=name, causal=True)
        for name in ("tetrode", "jump", "motor_units", "mains_harmonics", "gain_step", "live_reference")
    },
    "offline segments": partial(_sorted, name="tetrode", segments=3),
    "causal segments": partial(_sorted, name="mains_harmonics", segments=3, causal=True),
    "from a model": partial(_from_model, name="jump"),
    "frozen": partial(_from_model, name="jump", learn=False),
    "frozen causal": partial(_from_model, name="tetrode", learn=False, causal=True),
    "online jump": partial(_streamed, name="jump"),
    "online groups": partial(_streamed, name="live_reference"),
    "realtime": partial(_streamed, name="tetrode", realtime=True),
    "chip offline": partial(_sorted, name="purkinje", backend="chip"),
    "chip online": partial(_streamed, name="tetrode", backend="chip"),
    "snippets": partial(_snippets, before=24, after=36),
    "snippets short": partial(_snippets, before=6, after=18),
    "snippets causal": partial(_snippets, before=24, after=36, causal=True),
    "paper": partial(_sorted, name="chewing", preset="paper"),
    "paper online": partial(_streamed, name="chewing", preset="paper"),
    "adopted": _adopted,
}


def checksum(route: str) -> str:
    digest = hashlib.sha256()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for array in ROUTES[route](Path(folder)):
            digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:16]


def main(path: Path, routes: list[str]) -> bool:
    """Returns whether nothing has changed."""
    known = json.loads(path.read_text("utf-8")) if path.exists() else {}
    changed = []
    for route in routes or ROUTES:
        start = time.perf_counter()
        found = checksum(route)
        outcome = "recorded" if route not in known else "same" if known[route] == found else "CHANGED"
        print(f"{outcome:8} {route} ({time.perf_counter() - start:.1f} s)", flush=True)
        if known.setdefault(route, found) != found:
            changed.append(route)
    path.write_text(json.dumps(known, indent=1), "utf-8")
    return not changed


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1]), sys.argv[2:]))
