"""Raw chunks in; filtered signal at a fixed working rate out, in whole ticks, with the gaps in it marked."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels import (
    LANES,
    Array,
    above,
    absolute,
    empty,
    fill,
    fma,
    gather8,
    inlined,
    inner,
    item,
    let_go,
    load,
    maximum,
    minimum,
    padded,
    prompt_kernel,
    rotate4,
    rotate8,
    store,
    take_back,
    total,
    where_above,
    zeros,
)
from .filters import BRIEF_VALUES, RESAMPLING_PHASES, TICK
from .mains import GLIMPSE, Mains

LEAD = TICK  # columns of earlier signal before the new ones, for filters that look back
SPARE_COLUMNS = LANES  # spare columns after the new ones, so that a vector may run over the end
EQUAL_VALUES_IN_GAP = 12  # this many repeated values, over all channels, do not happen in live noise
COARSE_SHARE = 0.25  # unless this share of the values around them are repeated too
LARGEST_SAMPLE = 1e30  # anything beyond counts as not a number
PART_VALUES = 1 << 18  # of a chunk, that are made float32 at a time; they stay in the cache
TILE = 8 * TICK  # frames that are filtered and turned into rows together, so that whole cache lines are written
_X1, _X2, _Y1, _Y2, _LIVE = range(5)
_TILE_ROW = 1  # of a conditioner's ``work``


class Design(NamedTuple):
    """What a conditioner does."""

    taps: Array  # (phases, taps) of the resampling FIR
    step: float  # input samples for each working sample
    high_pass: tuple[float, float, float]  # see high_pass_section; a gain of 0 leaves it out
    reference: bool  # remove what all channels have in common
    tetrode_taps: Array = zeros(0, 0)  # a faster route for four channels: each tap four times
    mains: bool = False  # cancel hum; only at the working rate RATE
    stagger: int = 0  # ticks; see Context

    def ticks(self, received: int) -> int:
        """How many can be computed from so many samples."""
        return (int((received - self.taps.shape[1] // 2 - 1) / self.step) + 1) // TICK

    def oldest(self, produced: int) -> int:
        """The first input sample that is still needed after so many working samples."""
        return int(produced * self.step) - self.taps.shape[1] // 2


class Signal(NamedTuple):
    """A stretch of filtered signal."""

    samples: Array  # (channels, LEAD + ticks × TICK + SPARE_COLUMNS)
    valid: Array  # (ticks,): False in gaps

    @property
    def body(self) -> Array:
        return self.samples[:, LEAD : LEAD + len(self.valid) * TICK]

    @classmethod
    def blank(cls, channels: int, ticks: int) -> "Signal":
        return cls(zeros(channels, LEAD + ticks * TICK + SPARE_COLUMNS), np.zeros(ticks, np.bool_))

    def cut(self, start: int, stop: int) -> "Signal":
        """Ticks start..stop."""
        if stop - start == len(self.valid):
            return self
        return Signal(
            self.samples[:, start * TICK : LEAD + stop * TICK + SPARE_COLUMNS].copy(), self.valid[start:stop].copy()
        )


@inner
def _has_gap(raw: Array, start: int, stop: int, channels: int, needed: int) -> bool:
    """Whether frames start..stop hold a run of ``needed`` repeated frames, as blanking and saturation leave."""
    probe = start
    while probe + needed < stop:
        probe += needed
        if item(raw, probe * channels) != item(raw, (probe - 1) * channels):
            continue
        run = 0
        for frame in range(max(start + 1, probe - needed), min(stop, probe + needed)):
            run += 1
            for i in range(frame * channels, (frame + 1) * channels):
                if raw[i] != raw[i - channels]:
                    run = 0
                    break
            if run >= needed:
                return True
    return False


@inner
def _is_coarse(raw: Array, start: int, stop: int, channels: int) -> bool:
    """Whether values also repeat outside the longest run of equal frames, as they do in noise of under a step."""
    longest = run = equal = changing = 0
    for frame in range(start + 1, stop):
        run += 1
        for i in range(frame * channels, (frame + 1) * channels):
            run *= item(raw, i) == item(raw, i - channels)
        longest = max(longest, run)
    for c in range(channels):
        own = 0
        for frame in range(start + 1, stop):
            own += item(raw, frame * channels + c) == item(raw, (frame - 1) * channels + c)
        if own < stop - start - 1:  # a flat channel tells nothing
            equal = equal + own - longest
            changing = changing + 1
    return equal > COARSE_SHARE * changing * (stop - start - 1 - longest)


@inner
def _resample(raw: Array, first: int, start: int, num_frames: int, channels: int, design: Design, work: Array) -> None:
    """Fill the tile with the frames from working sample ``start``, where a tick begins. A gap becomes NaN."""
    count = design.taps.shape[1]
    needed = min(max(2, (EQUAL_VALUES_IN_GAP + channels - 1) // channels), count - 1)
    suspect = False
    for frame in range(num_frames):
        place = int((start + frame) * design.step * RESAMPLING_PHASES + 0.5)
        oldest = place // RESAMPLING_PHASES - count // 2 + 1 - first
        phase = place % RESAMPLING_PHASES
        if frame % TICK == 0:  # one look at all that the tick reads spares a look for each sample
            end = int((start + frame + TICK - 1) * design.step * RESAMPLING_PHASES + 0.5) // RESAMPLING_PHASES
            suspect = _has_gap(raw, oldest, end + count // 2 + 1 - first, channels, needed)
        gap = suspect and _has_gap(raw, oldest, oldest + count, channels, needed)
        gap = gap and not _is_coarse(raw, oldest, oldest + count, channels)
        for c in range(0, channels, LANES):
            even = odd = fill(0.0)
            at = oldest * channels + c
            if gap:
                x = fill(np.nan)
            elif design.tetrode_taps.size:  # four frames fill a vector
                for k in range(0, 4 * count, LANES):
                    even = fma(load(raw, at + k), load(design.tetrode_taps, phase * 4 * count + k), even)
                even = even + rotate8(even)
                x = even + rotate4(even)
            else:
                middle = load(raw, at + count // 2 * channels)  # taken out first, so that an offset costs no precision
                for k in range(0, count, 2):
                    even = fma(load(raw, at + k * channels) - middle, item(design.taps, phase * count + k), even)
                    odd = fma(
                        load(raw, at + (k + 1) * channels) - middle, item(design.taps, phase * count + k + 1), odd
                    )
                x = even + odd + middle if design.high_pass[0] else even + odd
            store(work, (_TILE_ROW + frame) * work.shape[1] + c, x)


@inlined
def _high_pass(work: Array, at: int, design: Design, memory: Array) -> bool:
    """Filter the frame that begins ``at``. What is not a number becomes 0. Returns whether any channel is live."""
    width = memory.shape[1]
    gain, a1, a2 = design.high_pass
    alive = 0
    for c in range(0, width, LANES):
        x = load(work, at + c)
        live = where_above(LARGEST_SAMPLE, absolute(x), load(work, c), 0.0)
        y = x = where_above(live, 0.0, x, 0.0)
        if gain:  # After a gap the filter starts at rest on the new level, so the step does not ring.
            settled = live * load(memory, _LIVE * width + c)
            x1 = where_above(settled, 0.0, load(memory, _X1 * width + c), x)
            x2 = where_above(settled, 0.0, load(memory, _X2 * width + c), x)
            y1 = settled * load(memory, _Y1 * width + c)
            y2 = settled * load(memory, _Y2 * width + c)
            y = fma(y1, -a1, fma(y2, -a2, ((x - x1) - (x1 - x2)) * gain))
            y = where_above(absolute(y), 1 / LARGEST_SAMPLE, y, 0.0)  # denormal numbers are slow
            store(memory, _X1 * width + c, x)
            store(memory, _X2 * width + c, x1)
            store(memory, _Y1 * width + c, y)
            store(memory, _Y2 * width + c, y1)
            store(memory, _LIVE * width + c, live)
        alive |= above(live, 0.0)
        store(work, at + c, y)
    return alive != 0


@inner
def _remove_common(work: Array, at: int, channels: int) -> None:
    """Subtract from the frame that begins ``at`` a Huber mean: nearly the median, at a fraction of its cost."""
    centre = np.float32(0)
    for attempt in range(3):
        spread = pull = fill(0.0)
        for c in range(0, channels, LANES):
            spread = fma(absolute(load(work, at + c) - centre), load(work, c), spread)
        limit = total(spread) / channels if attempt else LARGEST_SAMPLE
        for c in range(0, channels, LANES):
            pull = fma(maximum(minimum(load(work, at + c) - centre, limit), -limit), load(work, c), pull)
        centre += total(pull) * np.float32((1.5 if attempt else 1.0) / channels)
    for c in range(0, channels, LANES):
        value = load(work, at + c)
        store(work, at + c, where_above(absolute(value), 0.0, value - centre, 0.0))


@prompt_kernel
def condition(
    raw: Array, first: int, start: int, done: int, stop: int, design: Design, memory: Array, work: Array, out: Signal
) -> None:
    """Fill columns done..stop of ``out``, which are whole ticks. It begins at working sample ``start``.

    ``raw`` holds flat frames from input sample ``first`` on. Each step takes a whole tile before the next, because
    one frame's steps all wait for each other.
    """
    channels = len(out.samples)
    width = memory.shape[1]
    token = let_go((stop - done) * channels > BRIEF_VALUES)
    for column in range(done, stop, TILE):
        num_frames = min(TILE, stop - column)
        _resample(raw, first, start + column, num_frames, channels, design, work)
        for tick_start in range(0, num_frames, TICK):
            is_valid = True
            for frame in range(tick_start, tick_start + TICK):
                is_valid &= _high_pass(work, (_TILE_ROW + frame) * width, design, memory)
            out.valid[(column + tick_start) // TICK] = is_valid
        for frame in range(num_frames if design.reference else 0):
            _remove_common(work, (_TILE_ROW + frame) * width, channels)
        for c in range(channels):
            at = c * out.samples.shape[1] + LEAD + column
            for frame in range(0, num_frames, TICK):
                store(out.samples, at + frame, gather8(work, (_TILE_ROW + frame) * width + c, width))
    take_back(token)


def _compact(frames: Array) -> Array:
    """NumPy is slow to copy a few columns out of many, unless each frame's values are taken as one item."""
    if frames.flags.c_contiguous or frames.strides[1] != frames.itemsize:
        return frames
    return frames.view((np.void, frames.shape[1] * frames.itemsize)).copy().view(frames.dtype)


@dataclass
class Conditioner:
    """Filters one group of channels. Working sample n lies at input sample n × step: the filters add no delay."""

    held: Array  # (frames, channels): input that later outputs still need
    memory: Array  # (5, padded channels): the high-pass filter's state
    lead: Array  # (channels, LEAD): the last outputs
    received: int = 0
    produced: int = 0
    mains: Mains | None = None

    @classmethod
    def at_rest(cls, channels: int, design: Design) -> "Conditioner":
        before_start = np.full((design.taps.shape[1], channels), np.nan, np.float32)
        return cls(before_start, zeros(5, padded(channels)), zeros(channels, LEAD))

    def restarted(self, design: Design) -> "Conditioner":
        """For the next stretch of the same rig's signal."""
        fresh = self.at_rest(len(self.lead), design)
        mains = self.mains
        if mains and (mains.hum or (mains.expected and self.produced < GLIMPSE + mains.late)):
            fresh.mains = Mains.at_rest(len(self.lead), expected=True)
        return fresh

    @cached_property
    def work(self) -> Array:
        """A row that is 1 for each real channel, and then a tile of frames."""
        work = zeros(_TILE_ROW + TILE, self.memory.shape[1])
        work[0, : len(self.lead)] = 1
        return work

    def filter(self, chunk: Array, design: Design) -> Signal:
        """Take ``chunk`` (samples, channels), and return every whole tick that can now be computed."""
        channels = self.held.shape[1]
        reach = design.taps.shape[1] // 2
        ticks = self._ticks(self.received + len(chunk), design)
        out = Signal(empty(channels, LEAD + ticks * TICK + SPARE_COLUMNS), np.empty(ticks, np.bool_))
        out.samples[:, :LEAD] = self.lead
        out.samples[:, -SPARE_COLUMNS:] = 0
        step = max(PART_VALUES // channels, 8 * reach)
        origin = self.produced
        for start in range(0, len(chunk), step):
            part = chunk[start : start + step]
            held = len(self.held)
            raw = np.empty((held + len(part)) * channels + LANES, np.float32)
            raw[-LANES:] = 0
            table = raw[:-LANES].reshape(-1, channels)
            table[:held] = self.held
            table[held:] = _compact(part)
            first = self.received - held
            done = self.produced - origin
            self.received += len(part)
            self.produced += self._ticks(self.received, design) * TICK
            condition(raw, first, origin, done, self.produced - origin, design, self.memory, self.work, out)
            self.held = table[max(0, design.oldest(self.produced) - first) :].copy()
        if design.mains:
            out.valid[: self.mains_of(design).clean(out.samples, LEAD, LEAD + ticks * TICK, origin) // TICK] = False
        self.lead = out.samples[:, ticks * TICK : ticks * TICK + LEAD].copy()
        return out

    def mains_of(self, design: Design) -> Mains:
        self.mains = mains = self.mains or Mains.at_rest(len(self.lead))
        mains.late = design.stagger * TICK % (GLIMPSE // 2)
        return mains

    def _ticks(self, received: int, design: Design) -> int:
        """How many more can be computed once so many samples have come."""
        return max(0, design.ticks(received) - self.produced // TICK)

    def drain(self, design: Design, ticks: int) -> Signal:
        """End the stream: what is left of the input, and then a gap of at least ``ticks``."""
        frames = design.taps.shape[1] + int((ticks + 1) * TICK * design.step)
        return self.filter(np.full((frames, self.held.shape[1]), np.nan, np.float32), design)
