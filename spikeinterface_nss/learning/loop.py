"""The one loop by which the learner takes signal: live, in the first pass of an offline sort, and for snippets.

    for part in match_block_parts(state, signal, ...):
        learn(state, part, settings, review, history)

The callers differ only in how they ``match`` a part, in when they ``review``, and in whether they keep a history.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..frontend.blocks import TICK_S
from ..frontend.conditioner import TICK, Signal
from ..frontend.whitening import RATE
from ..matching.bank import Bank
from ..matching.scanner import Evidence
from ..parameters import Settings
from .bank import build_bank, update_priors
from .history.recording import History
from .links.saved import saved_profiles
from .motion.following import apply_jump, detect_jump
from .motion.jumps import UNKNOWN_MISFIT
from .review.births import wake_units
from .state import LearnerState
from .update.block import update_units, without_twins_spikes
from .update.extraction import TimeOf
from .update.gain import find_gain_step
from .update.noise import follow_gain, follow_noise

#: A block is cut at this many jumps of the probe, at most.
MAX_JUMPS_PER_BLOCK = 3

#: Matches some signal with a bank, and keeps the residual. An earlier bank's evidence will do, if its noise model is
#: the same. Without a bank there is no evidence.
Matcher = Callable[[Signal, Bank | None], Evidence | None]


class BlockPart(NamedTuple):
    """A stretch of signal with one gain and no jump. Most blocks are one part."""

    signal: Signal
    evidence: Evidence | None
    lead_s: float = 0.0  # the next bank is made for where the tissue will be this long after the part
    time_of: TimeOf | None = None  # for a strip of snippets, which is not continuous in time

    @property
    def num_ticks(self) -> int:
        return len(self.signal.valid)


def match_block_parts(
    state: LearnerState, signal: Signal, settings: Settings, match: Matcher, lead_blocks: float, threads: int = 1
) -> Iterator[BlockPart]:
    """Cut a block where the gain steps or the probe jumps, and match each part.

    Each part must be learned before the next is asked for, because the next is matched with the updated units.
    The middle of the block that the next bank will label lies ``lead_blocks`` after the end of this one.
    """
    lead_s = len(signal.valid) * TICK_S * lead_blocks

    step = find_gain_step(signal, state.noise, partial(build_bank, state)) if state.noise else None
    if step is not None:
        if step.tick:
            before = signal.cut(0, step.tick)
            yield BlockPart(before, match(before, build_bank(state)))
        signal = signal.cut(step.tick, len(signal.valid))
        follow_gain(state, step.factor)

    follow_noise(state, signal, threads)
    if state.noise is None:
        yield BlockPart(signal, match(signal, None))
        return

    bank = build_bank(state)
    for _ in range(MAX_JUMPS_PER_BLOCK):
        jump = detect_jump(state, signal, bank) if settings.motion else None
        if jump is None:
            break
        if jump.tick:
            before = signal.cut(0, jump.tick)
            yield BlockPart(before, match(before, bank))
        signal = signal.cut(jump.tick, len(signal.valid))
        apply_jump(state, jump)
        bank = build_bank(state)
    yield BlockPart(signal, match(signal, bank), lead_s)


def learn(
    state: LearnerState,
    part: BlockPart,
    settings: Settings,
    review: Callable[[], None],
    history: History | None = None,
    threads: int = 1,
    store: Callable[[], None] = lambda: None,
) -> None:
    """Update the units with a part's spikes, and then let ``review`` split, merge, add and retire units.

    ``store`` saves the part's spikes for an offline sort's second pass. It runs beside the update, once their
    waveforms have been cut again with the overlapping spikes peeled off.
    """
    start_s = state.clock_s
    time_of = part.time_of or partial(_continuous_time, start_s)
    state.clock_s = float(time_of(np.array([part.num_ticks * TICK]))[0])

    if part.evidence is not None:
        evidence = without_twins_spikes(state, part.signal, part.evidence)
        update_units(state, evidence, time_of, settings, part.lead_s, threads, store)
        wake_units(state)
        update_priors(state)

    if history is not None:
        history.add_block(state, start_s)
    review()
    if history is not None:
        history.take_snapshots(state)


def begin_recording(state: LearnerState) -> None:
    """The units come from a saved model: the probe may have moved, and any of them may be gone."""
    state.saved = saved_profiles(state)
    state.began_s = state.clock_s
    state.links_due_s = state.clock_s
    state.usual_misfit = UNKNOWN_MISFIT
    state.shift_error_share = 1.0
    state.refit_at_s = state.clock_s
    state.pulsation_due_s = state.clock_s
    state.unassigned = {}
    state.probation = {}
    for unit in state.units:
        unit.is_from_model = max(unit.unit_id, unit.former_id) >= 0
        unit.asleep = unit.is_from_model
        unit.match_confidence = np.nan


def _continuous_time(start_s: float, columns: Array) -> Array:
    return start_s + columns / RATE
