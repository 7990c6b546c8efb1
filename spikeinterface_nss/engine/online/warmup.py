"""Loads the kernels before a live stream starts, or compiles them on the first run, so that it never waits for them."""

from functools import cache

import numpy as np

from ..._kernels import Array
from ..._kernels.ahead import compiling_ahead
from ...curation.groups import AllSpikes, reasons_across
from ...curation.refractory import count_pairs, timing_odds
from ...frontend.intake import Sampling
from ...learning.model.mixture import mean_path
from ...learning.model.split_test import points_of
from ...learning.motion.shifting import shift_error_share
from ...learning.units import STORED_SPIKE
from ...matching.shapes import LENGTH, best_lags
from ...parameters import Settings
from ..model import Model
from ..output import Output
from ..process.parent import LearnerProcess
from ..runner import Runner

#: The made-up recording's rate, in Hz.
RATE = 12_000
#: It is long enough for units to get ids.
SECONDS = 10
#: Its probe jumps once they have.
JUMP_S = 7.7
JUMP_UM = 20.0
TETRODE = np.array([[0, 0], [20, 0], [0, 20], [20, 20]])
PROBE = np.c_[np.arange(24) % 2, np.arange(24) // 2] * 20


def get_ready(settings: Settings, dense: bool, realtime: bool) -> LearnerProcess | None:
    """Load the kernels; and start the learner's process, if a ``realtime`` stream with these settings needs one."""
    if not (realtime and settings.learn and settings.preset == "adaptive"):
        warm_up(settings.preset, settings.backend, dense)
        return None
    learner = LearnerProcess()
    try:
        warm_up(settings.preset, settings.backend, dense)  # first, so that only one of the two ever compiles
        learner.warm_up(settings.backend, dense)
    except BaseException:
        learner.close()
        raise
    return learner


@cache
def warm_up(preset: str, backend: str = "host", dense: bool = True) -> None:
    """Sort a few seconds of all that a stream can hold: neurons, hum and, on a ``dense`` probe, a jump."""
    is_probe = dense and preset == "adaptive"
    is_listed = preset == "adaptive"
    with compiling_ahead(["live probe" if is_probe else "live bundle"] if is_listed else []):
        _sort_made_up_stream(preset, backend, PROBE if is_probe else TETRODE)


def _sort_made_up_stream(preset: str, backend: str, places: Array) -> None:
    sampling = Sampling(None, np.arange(len(places)) % 2 / 4)
    params = {"preset": preset, "backend": backend, "n_jobs": 1}
    runner = Runner(Model.start(RATE, len(places), places, None, params, sampling))
    traces = made_up_traces(places)
    runner.feed(traces[:RATE].astype(np.int16), Output())
    runner.feed(traces[RATE:], Output())
    runner.flush(Output())
    # A flush labels group by group, and there may have been no spike in that one.
    runner = Runner(runner.model, schedules=runner.schedules)
    runner.feed(traces[-RATE:], Output())
    runner.flush(Output())
    if preset == "adaptive":
        load_rare_kernels()


def load_rare_kernels() -> None:
    """Those that only a split, a silent unit or several groups need."""
    times = np.arange(2.0)
    templates = np.ones((1, 4, LENGTH), np.float32)
    best_lags(templates[0], templates)
    shift_error_share(1.0)
    timing_odds(*count_pairs(times, times)[:2])
    mean_path(points_of(templates[0, :2], np.zeros(2, STORED_SPIKE), 1.0, 1.0, LENGTH), times)
    reasons_across(AllSpikes(times, np.arange(2), times), np.arange(2), np.ones((2, 2), np.bool_))


def made_up_traces(places: Array) -> Array:
    rng = np.random.default_rng(0)
    depth = places[:, 1].max()
    traces = 10 * rng.standard_normal((RATE * SECONDS, len(places)), np.float32)
    traces += np.tile(np.float32(20) * np.sin(np.arange(40, dtype=np.float32) * np.pi / 20), len(traces) // 40)[:, None]
    for index, y in enumerate(np.linspace(0, depth, len(places) // 2)):
        times = rng.integers(10, len(traces) - 10, 15 * SECONDS)
        shifts = np.outer(times > JUMP_S * RATE, [0, JUMP_UM * (places is PROBE)])
        sizes = np.exp(-np.linalg.norm(places - [20 * (index % 2), y] - shifts[:, None], axis=2) / 25)
        for lag, height in enumerate([-50, -150, -200, -100, 50]):
            traces[times + lag] += height * sizes
    return traces
