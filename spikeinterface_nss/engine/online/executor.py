"""Learns from one block of a stream, on another thread than the labeller's. ``process`` does it in another process."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, Protocol

import numpy as np

from ..._kernels.threads import background
from ...frontend.blocks import Block
from ...frontend.conditioner import Signal
from ...learning.links.live import review_links
from ...learning.loop import learn, match_block_parts
from ...learning.review.review import review_units
from ...learning.state import LearnerState
from ...matching.bank import Bank
from ...matching.match_buffer import MatchBuffer
from ...matching.scanner import Evidence, match_alone
from ...parameters import Settings
from ...presets.adaptive import LIVE_BLOCK_S, Adaptive, ModelUpdate, build_update, motion_during

#: For this long after a jump, the units change faster than the banks reach the labeller.
SETTLING_S = 4.0
#: An update labels the block after the next, whose middle lies this many blocks after its own block's end.
LEAD_BLOCKS = 1.5


class TrainingBlock(NamedTuple):
    """A block that the labeller is done with."""

    block: Block
    match_buffer: MatchBuffer | None
    end: int  # the tick after it
    release: Callable[[], None]  # to be called when its memory is no longer needed

    def content(self) -> tuple[Signal, Evidence | None]:
        """This copies much, so it is left to another thread than the labeller's."""
        evidence = self.match_buffer.evidence(self.block.filled) if self.match_buffer else None
        return self.block.content(), evidence


class LearnerExecutor(Protocol):
    """Has one engine's learner take its blocks, in order."""

    def submit(self, training: TrainingBlock) -> None: ...

    def collect(self) -> int:
        """Add what has been learned to the engine's ``pending_update``. Returns the submitted ticks that it lacks."""

    def settle(self) -> None:
        """Wait until the engine's ``learner`` and ``pending_update`` hold all that was submitted."""

    def end_stretch(self) -> None:
        """Ticks count from 0 again."""


def learn_block(
    learner: LearnerState,
    settings: Settings,
    signal: Signal,
    labelled: Evidence | None,
    end: int,
    seconds_left: Callable[[], float] = lambda: math.inf,
) -> ModelUpdate:
    """Learn from ``signal``, which ends at the tick ``end``. ``labelled`` is what the labeller found in it.

    ``seconds_left`` gives the time that reviews may still take.
    """

    def match(part: Signal, bank: Bank | None) -> Evidence | None:
        """A block is matched again only if the probe has just jumped, or the noise has been fitted anew."""
        if bank is None:
            return None
        has_same_noise = labelled and np.array_equal(bank.noise.whitener.weights, labelled.bank.noise.whitener.weights)
        if has_same_noise and part is signal and learner.clock_s >= learner.jumped_at_s + SETTLING_S:
            return labelled
        return match_alone(part, bank, threads=settings.num_threads)

    def review() -> None:
        review_units(learner, settings, is_live=True, seconds=seconds_left())

    motion = []
    start = end - len(signal.valid)
    for part in match_block_parts(learner, signal, settings, match, LEAD_BLOCKS):
        learn(learner, part, settings, review)
        if settings.motion:
            motion += motion_during(learner, start, part.num_ticks)
        start += part.num_ticks
    log_ratio = review_links(learner, is_late=seconds_left() < LIVE_BLOCK_S)
    return build_update(learner, settings)._replace(motion=motion, implant_log_ratio=log_ratio)


class ThreadExecutor:
    """It is always waited for."""

    def __init__(self, engine: Adaptive, settings: Settings) -> None:
        self.engine = engine
        self.settings = settings
        self.job: Future[ModelUpdate] | None = None

    def submit(self, training: TrainingBlock) -> None:
        self.job = background("nss-learner", self.settings.num_threads).submit(self._learn, training)
        self.job.add_done_callback(lambda _: training.release())

    def collect(self) -> int:
        self.settle()
        return 0

    def settle(self) -> None:
        if self.job is not None:
            self.engine.pending_update = self.job.result()
            self.job = None

    def end_stretch(self) -> None:
        """No update is left over."""

    def _learn(self, training: TrainingBlock) -> ModelUpdate:
        return learn_block(self.engine.learner, self.settings, *training.content(), training.end)
