"""Each stage's share of the time, beside the least that its arithmetic could take on this machine."""

import time
import timeit
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import tables
from benchmarks.store import Row, Store
from benchmarks.studies.speed.timing import case_for, run, warm
from benchmarks.study import Context
from spikeinterface_nss.engine.offline import first_pass, second_pass
from spikeinterface_nss.frontend.conditioner import Conditioner
from spikeinterface_nss.frontend.filters import RATE, low_pass_taps
from spikeinterface_nss.frontend.noise import NEIGHBOURS
from spikeinterface_nss.frontend.whitening import LAGS
from spikeinterface_nss.learning import loop
from spikeinterface_nss.learning.history.smoothing import SmoothedTemplates
from spikeinterface_nss.matching import bank
from spikeinterface_nss.matching.networks import RIVALS
from spikeinterface_nss.matching.scanner import Scanner
from spikeinterface_nss.matching.shapes import LENGTH, NEIGHBOURHOOD_CHANNELS
from spikeinterface_nss.matching.table import COARSE_TAPS, Table
from spikeinterface_nss.presets import labeller

DATASETS = ("tetrode", "probe32", "static", "zigzag")
STAGES = ("reading", "filtering", "matching", "classifying", "making banks", "learning", "the rest")
PASSES_OVER_A_SPIKE = 6  # four correlations, a subtraction, and cutting it out


class _Watch:
    """Gives time to the outermost stage that is running; only a bank that is made on demand interrupts another."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self.running: list[str] = []

    def timed(self, stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            if self.running and (stage != "making banks" or self.running[-1] in ("learning", stage)):
                return function(*args, **kwargs)
            self.running.append(stage)
            began = time.perf_counter()
            try:
                return function(*args, **kwargs)
            finally:
                self.seconds[self.running.pop()] += (spent := time.perf_counter() - began)
                self.seconds.subtract(dict.fromkeys(self.running[-1:], spent))

        return call


def stages(context: Context, dataset: str) -> Row:
    from spikeinterface.core import BaseRecording

    warm(context, dataset)
    saved, watch = case_for(context, dataset), _Watch()
    places = {
        "reading": [(BaseRecording, "get_traces")],
        "filtering": [(Conditioner, "filter")],
        "matching": [(Scanner, "match")],
        "classifying": [
            (labeller, "classify_matches"),
            (first_pass, "store_matches"),
            (second_pass, "find_successors"),
            (second_pass, "relabel"),
        ],
        "making banks": [(Table, "of"), (bank, "build_networks"), (SmoothedTemplates, "bank")],
        "learning": [
            *((first_pass, name) for name in ("learn", "review_units", "finish_units")),
            *((loop, name) for name in ("follow_noise", "detect_jump", "apply_jump", "build_bank")),
        ],
    }
    with ExitStack() as stack:
        for stage, owners in places.items():
            for owner, name in owners:
                stack.enter_context(mock.patch.object(owner, name, watch.timed(stage, getattr(owner, name))))
        total = run(context, saved.recording)["wall_s"]
    watch.seconds["the rest"] = total - watch.seconds.total()  # type: ignore[assignment]
    floors = _floors(saved.case)
    return {"total_s": total} | {stage: [watch.seconds[stage], floors.get(stage)] for stage in STAGES}


def _floors(case: Any) -> dict[str, float]:
    """Multiply-adds for the true neurons and their spikes, at the pace of a large matrix product."""
    square = np.ones((1000, 1000), np.float32)
    pace = len(square) ** 3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=5))
    channels, columns = case.traces.shape[1], len(case.traces) * RATE / case.fs
    values = len(case.frames) * min(channels, NEIGHBOURHOOD_CHANNELS) * LENGTH
    scanning = columns * (channels * min(channels, NEIGHBOURS) * LAGS + len(np.unique(case.units)) * COARSE_TAPS)
    work = {
        "filtering": columns * channels * (low_pass_taps(case.fs, labeller.FREQ_MAX_HZ).shape[1] + 4),
        "matching": scanning + PASSES_OVER_A_SPIKE * values,
        "classifying": RIVALS * values,
        "learning": values,
    }
    return {stage: count / pace for stage, count in work.items()}


def table(results: Path) -> str | None:
    rows = [row for name in DATASETS for row in Store(results, "speed-stages").rows(dataset=name) if "total_s" in row]

    def cell(seconds: float, floor: float | None, total: float) -> str:
        return f"{seconds / total:.0%}" + ("" if floor is None else f" ({floor / total:.1%})")

    lines = [
        [row["dataset"], f"{row['total_s']:.1f}", *(cell(*row[stage], row["total_s"]) for stage in STAGES)]  # type: ignore[call-arg]
        for row in rows
    ]
    return tables.markdown(["dataset", "total (s)", *STAGES], lines) if lines else None
