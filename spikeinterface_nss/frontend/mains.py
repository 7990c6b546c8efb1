"""Finds the mains in filtered signal, follows its frequency, and subtracts all of its harmonics.

Any other steady tone is a harmonic of some frequency near the mains', and is cancelled as hum of that one.

Hum is one cycle for each channel, repeated at a phase that they share. A cycle is predicted from the past alone, so
cancelling adds no delay and makes no spike ring, as notches would. Until hum is heard, no sample is touched.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d

from .._kernels import LANES, Array, dot, inner, item, let_go, load, maximum, minimum, prompt_kernel, store, take_back
from .filters import BRIEF_VALUES, RATE, TICK

#: The frequencies of the world's grids.
NOMINAL_HZ = (50, 60)
#: A grid stays within this share of its frequency.
GRID_TOLERANCE = 0.01
#: Hum is listened for on this many channels.
LISTENED_CHANNELS = 4
#: Strong hum shows in this many samples at the start of a stream.
GLIMPSE = 2400
#: From then on, a listen takes this many samples.
LISTEN = 12_000
#: There is one in this many samples.
PERIOD = 24_000
MIN_SHARE = 0.1  # of a channel's variance, in a whole listen; less does no harm that whitening cannot mend
#: Hum has faded if it is under this share of the variance.
FADED_SHARE = 0.01
#: It is let go once it has stayed so for this many steps.
FADED_STEPS = 50
CLIP = 5.0  # mean absolute values, beyond which a sample is a spike's
#: A spike lasts about this long.
SPIKE_S = 3e-3
#: A cycle with this share of its power in one spike is a neuron that follows a stimulus.
SPIKE_SHARE = 0.85
#: A cycle is tabulated at this many phases.
BINS = 1024
#: It has this many harmonics, which fill the band.
HARMONICS = 112
CYCLES = 6  # in a step, after which the prediction is corrected; even, because pairs of cycles tell hum from noise
#: In a step, a harmonic may change by this share of itself, as a standard deviation.
AMPLITUDE_DRIFT = 0.003
#: It may also change by this share of its measurement's noise.
NOISE_DRIFT = 0.02
#: The frequency may change by this.
FREQUENCY_DRIFT_HZ = 0.002
#: At first it is unsure by this.
FIRST_ERROR_HZ = 0.05
SURPRISE = 3.0  # a squared error beyond this many times its variance shows that the hum itself has changed
NEIGHBOURS = 9  # harmonics over which noise is averaged
#: Lags that are tried beside the mains' cycles. A tone in the spike band is like itself at one of them, at least.
TONE_LAGS = (207, 213, 249)
#: A tone's power lies within this of its frequency, over a listen.
TONE_WIDTH_HZ = 3.0
#: Its frequency is at first unsure by this.
TONE_ERROR_HZ = 0.25
#: It keeps its size, within a factor of two, through so many parts of a listen.
STEADY_PARTS = 6
#: A tone is taken for a harmonic of a frequency near this one.
TONE_BASE_HZ = 55.0
#: Under this, a lone line at a harmonic of the mains is taken for the mains.
LONE_HARMONIC_HZ = 650.0
#: It is the mains, too, if its harmonics hold this many times the power of a tone's.
MORE_LINES = 1.15
CLOCK = np.dtype([(name, "f8") for name in ("hz", "phase", "filled", "steps", "faded", "var_phase", "cov", "var_hz")])


class Interference(NamedTuple):
    hz: float  # of the cycle that is to be cancelled
    tone_hz: float = 0.0  # one of its harmonics, if that is what was heard and not the mains

    @property
    def nominal_hz(self) -> int:
        """As the user is told."""
        nearest = min(NOMINAL_HZ, key=lambda nominal: abs(nominal - self.hz))
        is_mains = self.tone_hz < LONE_HARMONIC_HZ and abs(self.hz / nearest - 1) < GRID_TOLERANCE / 2
        return nearest if is_mains or not self.tone_hz else int(float(f"{self.tone_hz:.2g}"))


def find_interference(heard: Array) -> Interference | None:
    """The mains or a steady tone in ``heard`` (channels, samples), whichever is louder."""
    least = MIN_SHARE * math.sqrt(LISTEN / heard.shape[1])
    heard = np.ascontiguousarray(heard, np.float32)
    clipped = np.empty(heard.shape[1], np.float32)
    likeness = np.zeros((len(NOMINAL_HZ) + 1, len(heard)))
    _compare(heard, clipped, likeness)
    loudest = likeness.argmax(axis=1).tolist()
    is_alike = (likeness.max(axis=1) > 0.7 * least).tolist()  # a cycle is no whole number of samples, which costs some
    mains_share = least
    mains_hz = 0.0
    for row, nominal in enumerate(NOMINAL_HZ):  # both, since they share every multiple of 300 Hz
        if is_alike[row]:
            _compare(heard[loudest[row]][None], clipped, likeness)
            hz = _sharpest_comb(clipped, nominal)
            mains_share, mains_hz = max((mains_share, mains_hz), (_share_of_hum(clipped, hz), hz))
    if any(is_alike):
        _compare(heard[loudest[-1]][None], clipped, likeness)
        tone_share, tone_hz = _strongest_tone(clipped)
        is_mains = mains_hz and (tone_hz < LONE_HARMONIC_HZ and _is_harmonic(tone_hz, mains_hz))
        is_mains = is_mains or (mains_hz and mains_share > MORE_LINES * tone_share)
        if tone_share > least and not is_mains:
            return Interference(tone_hz / round(tone_hz / TONE_BASE_HZ), tone_hz)
    return Interference(mains_hz) if mains_hz else None


def _is_harmonic(hz: float, mains_hz: float) -> bool:
    """Of mains at nearly its nominal frequency. Any tone is a harmonic of some frequency that is further off."""
    nominal = Interference(mains_hz).nominal_hz
    return abs(hz / max(round(hz / nominal), 1) / nominal - 1) < GRID_TOLERANCE / 2


def _strongest_tone(samples: Array) -> tuple[float, float]:
    """The share of the variance in the strongest line and its overtones, and their fundamental frequency."""
    size = 1 << 16
    power = np.abs(fft.rfft(samples * np.hanning(len(samples)), size)) ** 2
    width = round(2 * TONE_WIDTH_HZ * max(1.0, LISTEN / len(samples) / 1.5) * size / RATE) | 1
    lines = (
        uniform_filter1d(power, width) - median_filter(power[::width], 15).repeat(width)[: len(power)] / math.log(2)
    ) * width
    lowest = round(2 * TONE_BASE_HZ * size / RATE)
    around = lowest + int(lines[lowest:].argmax()) + np.arange(-(width // 2), width // 2 + 1)
    around = around[around < len(power)]
    peak = float(np.average(around, weights=power[around] + 1e-30))
    found: list[tuple[float, float]] = []
    for harmonic in range(1, 4):
        if peak / harmonic >= lowest:
            overtones = np.rint(np.arange(peak / harmonic, len(power) - 1, peak / harmonic)).astype(np.int64)
            share = float(lines[overtones].clip(0).sum() / (power.sum() + 1e-30))
            if not found or share > MORE_LINES * found[-1][0]:
                found.append((share, peak / harmonic * RATE / size))
    return found[-1] if found and _is_steady(samples, peak / size) else (0.0, 0.0)


def _is_steady(samples: Array, cycles: float) -> bool:
    """Whether a line of so many ``cycles`` in a sample is there all the time, as a ripple of the brain's is not."""
    turned = samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples)))
    sizes = np.abs([part.mean() for part in np.array_split(turned, STEADY_PARTS)])
    return bool(sizes.min() > sizes.max() / 2)


@prompt_kernel
def _compare(heard: Array, clipped: Array, likeness: Array) -> None:
    """For each nominal frequency and channel, the best correlation a cycle apart; in a last row, of any sign and lag.

    ``clipped`` gets the last channel.
    """
    count = heard.shape[1]
    for c in range(len(heard)):
        size = 0.0
        for t in range(0, count, 7):
            size += abs(item(heard, c * count + t))
        scale = np.float32(1 / max(CLIP * size / ((count + 6) // 7), 1e-30))
        for t in range(0, count, LANES):
            at = min(t, count - LANES)
            store(clipped, at, minimum(maximum(load(heard, c * count + at) * scale, -1.0), 1.0))
        power = dot(clipped, 0, clipped, 0, count // LANES * LANES) + 1e-9
        for i in range(len(NOMINAL_HZ)):
            low = round(RATE / NOMINAL_HZ[i] * (1 - GRID_TOLERANCE))
            high = round(RATE / NOMINAL_HZ[i] * (1 + GRID_TOLERANCE))
            for lag in range(low, high + 1):
                alike = dot(clipped, lag, clipped, 0, (count - high) // LANES * LANES) / power
                likeness[i, c] = max(likeness[i, c], alike)
                likeness[-1, c] = max(likeness[-1, c], abs(alike))
        for lag in TONE_LAGS:
            alike = dot(clipped, lag, clipped, 0, (count - lag) // LANES * LANES) / power
            likeness[-1, c] = max(likeness[-1, c], abs(alike))


def without_hum(body: Array) -> Array:
    """For measuring noise in a short stretch: if it hums, each sample less one that is whole cycles away, over √2."""
    if body.shape[1] < GLIMPSE:
        return body
    found = find_interference(body[:: -(-len(body) // LISTENED_CHANNELS)])
    if found is None:
        return body
    lag = round(min(np.arange(1, CYCLES) * RATE / found.hz, key=lambda lag: abs(lag - round(lag))))
    return (body - np.hstack([body[:, lag : 2 * lag], body[:, :-lag]])) * np.float32(0.5**0.5)


def _sharpest_comb(samples: Array, nominal: int) -> float:
    size = 1 << 17
    power = np.abs(fft.rfft(samples, size)) ** 2
    candidates = nominal * (1 + np.linspace(-GRID_TOLERANCE, GRID_TOLERANCE, 501))
    lines = candidates[:, None] * np.arange(1, int(0.4 * RATE / nominal)) * size / RATE
    return float(candidates[np.interp(lines, np.arange(len(power)), power).sum(axis=1).argmax()])


def _share_of_hum(samples: Array, hz: float) -> float:
    """The share of the variance that odd and even cycles have in common, or 0 if it all lies in one spike."""
    size = round(RATE / hz)
    bins = (np.arange(len(samples)) * (hz / RATE) % 2 * size).astype(np.int64)
    odd, even = (np.bincount(bins, samples, 2 * size) / np.maximum(np.bincount(bins, None, 2 * size), 1)).reshape(2, -1)
    common = odd * even
    width = round(SPIKE_S * RATE)
    in_one_spike = uniform_filter1d(common, width, mode="wrap").max() * width
    return float(common.mean() / np.square(samples).mean()) if in_one_spike < SPIKE_SHARE * common.sum() else 0.0


@dataclass
class Hum:
    """Kalman filters: one for the phase and frequency, and one for each harmonic of each channel."""

    clock: Array  # (1,): CLOCK. The phase, in cycles, is that at the start of this step
    harmonics: Array  # (channels, HARMONICS): complex amplitudes
    variances: Array  # of their errors
    limits: Array  # (channels,): where the residual is clipped
    sums: Array  # (channels, 2 BINS): this step's residual, folded on a pair of cycles
    sizes: Array  # (channels, 2): the sum of its absolute values, and their count
    base_hz: float = 0.0  # for a tone, where the clock began

    @classmethod
    def at(cls, found: Interference, channels: int) -> "Hum":
        error_hz = TONE_ERROR_HZ * found.hz / found.tone_hz if found.tone_hz else FIRST_ERROR_HZ
        clock = np.array([(found.hz, 0, 0, 0, 0, 0, 0, error_hz**2)], CLOCK)
        harmonics = np.zeros((channels, HARMONICS), np.complex64)
        sums = np.zeros((channels, 2 * BINS), np.float32)
        limits = np.full(channels, np.inf, np.float32)
        variances = np.zeros(harmonics.shape, np.float32)
        base_hz = found.hz if found.tone_hz else 0.0
        return cls(clock, harmonics, variances, limits, sums, np.zeros((channels, 2)), base_hz)

    @property
    def nominal_hz(self) -> float:
        return self.base_hz or Interference(self.clock["hz"][0]).nominal_hz

    @property
    def may_be_lost(self) -> bool:
        """Whether it has had a whole listen to settle, and leaves about as much as it takes away."""
        taken = 2 * (np.abs(self._predicted) ** 2).sum()
        return bool(
            self.clock["steps"][0] * self.step > 1.5 * LISTEN and taken < 4 * np.square(self.limits / CLIP).sum()
        )

    @cached_property
    def step(self) -> int:
        return round(CYCLES * RATE / self.nominal_hz / TICK) * TICK

    @property
    def room(self) -> int:
        return self.step - int(self.clock["filled"][0])

    @cached_property
    def _predicted(self) -> Array:
        """The harmonics, without those that are mostly error."""
        return self.harmonics * np.maximum(0, 1 - 2 * self.variances / (np.abs(self.harmonics) ** 2 + 1e-37))

    @cached_property
    def _cycles(self) -> Array:
        """(channels, BINS + 1)"""
        cycles = fft.irfft(np.pad(self._predicted, ((0, 0), (1, 0))), BINS, norm="forward")
        return np.ascontiguousarray(np.hstack([cycles, cycles[:, :1]]), np.float32)

    def cycle(self, first: int) -> "Cycle":
        """For the rest of this step, from sample ``first`` on."""
        hz, phase, filled = self.clock.item()[:3]
        return Cycle(phase, hz / RATE, filled - first, self._cycles, self.limits, self.sums, self.sizes)

    def passed(self, count: int) -> bool:
        """Count samples that have been cleaned. Returns whether there is still hum to follow."""
        self.clock["filled"] += count
        if not self.room:
            self._correct()
        return bool(self.clock["faded"][0] < FADED_STEPS)

    def _correct(self) -> None:
        now = self.clock[0]
        counts = self.sizes[:, 1:].astype(np.float32)
        whole = counts > 0.9 * self.step  # a channel with a gap in this step tells nothing
        spectrum = fft.rfft(self.sums)[:, 1 : 2 * HARMONICS + 1] / np.maximum(counts, 1)
        measured = self._predicted + spectrum[:, 1::2]
        noise = uniform_filter1d(np.abs(spectrum[:, ::2]) ** 2, NEIGHBOURS)
        noise = np.maximum(noise, 1e-4 * noise.max(axis=1, keepdims=True)) + 1e-30
        measured *= np.exp(-2j * np.pi * self._follow(measured, noise, whole) * np.arange(1, HARMONICS + 1))
        errors = measured - self.harmonics
        variances = self.variances + AMPLITUDE_DRIFT**2 * np.abs(self.harmonics) ** 2 + NOISE_DRIFT**2 * noise
        excess = uniform_filter1d(np.abs(errors) ** 2, NEIGHBOURS) - SURPRISE * (variances + noise)
        excess = np.maximum(excess, np.abs(errors) ** 2 - SURPRISE**2 * (variances + noise))
        variances += np.maximum(excess, 0) if now["steps"] else 1e3 * noise + 1e3 * np.abs(errors) ** 2
        gains = whole * variances / (variances + noise)
        self.harmonics += gains * errors
        self.variances = np.where(whole, gains * noise, self.variances)
        sizes = (self.sizes[:, 0] / np.maximum(self.sizes[:, 1], 1)).astype(np.float32)
        self.limits = np.where(whole[:, 0], CLIP * sizes, self.limits)
        del self._predicted, self._cycles
        audible = 2 * (np.abs(self._predicted) ** 2).sum(axis=1) > FADED_SHARE * sizes**2
        now["faded"] = 0 if audible.any() else now["faded"] + 1
        now["steps"] = now["steps"] + whole.any()
        now["filled"] = 0
        self.sums[:] = 0
        self.sizes[:] = 0

    def _follow(self, measured: Array, noise: Array, whole: Array) -> float:
        """Move the clock to the next step. Returns the cycles by which it was behind in the middle of this one."""
        now = self.clock[0]
        seconds = self.step / RATE
        turns = 2 * np.pi * np.arange(1, HARMONICS + 1)
        # A harmonic that may have turned far says nothing yet about which way.
        weights = whole * 2 * turns / (noise + self.variances) * (turns**2 * now["var_phase"] < 0.25)
        precision = float((weights * turns * np.abs(self._predicted) ** 2).sum())
        errors = np.array([[now["var_phase"], now["cov"]], [now["cov"], now["var_hz"]]])
        behind = 0.0
        now["phase"] += now["hz"] * seconds / 2
        if precision > 0:
            lag = float((weights * (measured * self._predicted.conj()).imag).sum()) / precision
            doubt = max(lag**2 / SURPRISE**2 - errors[0, 0] - 1 / precision, 0)
            errors += doubt * np.outer([1, 1 / seconds], [1, 1 / seconds])
            gains = errors[0] / (errors[0, 0] + 1 / precision)
            behind = gains[0] * lag
            errors = errors - np.outer(gains, errors[0])
            now["hz"] = np.clip(
                now["hz"] + gains[1] * lag, *self.nominal_hz * (1 + 2 * GRID_TOLERANCE * np.array([-1, 1]))
            )
        now["phase"] = (now["phase"] + behind + now["hz"] * seconds / 2) % 2
        (phase, cov), (_, hz) = errors + np.diag([0, FREQUENCY_DRIFT_HZ**2])
        now["var_phase"] = phase + seconds * (2 * cov + seconds * hz)
        now["cov"] = cov + seconds * hz
        now["var_hz"] = hz
        return behind


class Cycle(NamedTuple):
    """What is subtracted in one step of a Hum, and its sums."""

    phase: float
    advance: float  # cycles in a sample
    done: float  # samples of the step, when the stream is at sample 0
    cycles: Array
    limits: Array
    sums: Array
    sizes: Array


class HumInput(NamedTuple):
    """What is done to each sample, until the Mains has to act."""

    heard: Array
    cycle: Cycle  # of no channels, while there is no hum
    useless: bool  # the samples hold hum that was expected and is not yet known, and are made 0


_NO_ROWS = np.zeros((0, 0), np.float32)
NO_CYCLE = Cycle(0.0, 0.0, 0.0, _NO_ROWS, _NO_ROWS.ravel(), _NO_ROWS, np.zeros((0, 2)))


@prompt_kernel
def cancel_hum(hum_input: HumInput, samples: Array, start: int, stop: int, first: int) -> None:
    """Clean columns start..stop of ``samples``, which begin at sample ``first``, and keep what is listened to."""
    token = let_go((stop - start) * len(samples) > BRIEF_VALUES)
    if len(hum_input.cycle.cycles):
        _subtract(hum_input.cycle, samples, start, stop, first)
    stride = len(samples) // len(hum_input.heard)
    count = stop - start
    listen, at = divmod(first, PERIOD)
    listen, at = (listen + 1, at - PERIOD) if at >= LISTEN else (listen, at)
    for row in range(len(hum_input.heard)):
        c = listen % (len(samples) - stride * (len(hum_input.heard) - 1)) + row * stride
        for t in range(max(-at, 0), min(count, LISTEN - at)):
            hum_input.heard[row, np.uint64(at + t)] = item(samples, c * samples.shape[1] + start + t)
    if hum_input.useless:
        for c in range(len(samples)):
            for t in range(start, stop):
                samples[c, t] = 0
    take_back(token)


@inner
def _subtract(cycle: Cycle, samples: Array, start: int, stop: int, first: int) -> None:
    phase, advance, done, cycles, limits, sums, sizes = cycle
    for c in range(len(samples)):
        size = item(sizes, 2 * c)
        count = item(sizes, 2 * c + 1)
        for t in range(start, stop):
            value = item(samples, c * samples.shape[1] + t)
            if value != 0:  # or it is in a gap
                place = (phase + (done + (first + t - start)) * advance) * BINS
                at = c * (BINS + 1) + (int(place) & BINS - 1)
                part = np.float32(place - int(place))
                hum = item(cycles, at) + part * (item(cycles, at + 1) - item(cycles, at))
                samples[np.uint64(c), np.uint64(t)] = left = value - hum
                limit = item(limits, c) + abs(hum)
                left = limit if left > limit else -limit if left < -limit else left
                sums[np.uint64(c), np.uint64(int(place + 0.5) & 2 * BINS - 1)] += left
                size = size + abs(left)
                count = count + 1
        sizes[c, 0] = size
        sizes[c, 1] = count


@dataclass
class Mains:
    """Listens now and then for hum that is not being cancelled, and cancels what it has found."""

    heard: Array  # (up to LISTENED_CHANNELS, LISTEN)
    hum: Hum | None = None
    expected: bool = False  # the stretch before this one hummed
    found_hz: int = 0  # the nominal frequency of hum that has been found, until someone has been told
    late: int = 0  # samples, by which each listen is judged later

    @classmethod
    def at_rest(cls, channels: int, expected: bool = False) -> "Mains":
        return cls(np.zeros((min(channels, LISTENED_CHANNELS), LISTEN), np.float32), None, expected)

    def clean(self, samples: Array, start: int, stop: int, first: int) -> int:
        """Change columns start..stop of ``samples`` (channels, columns), which begin at sample ``first``.

        Returns how many at the start are of no use, because they hold hum that was expected and is not yet known.
        """
        useless = 0
        while start < stop:
            count = min(stop - start, self.room(first))
            hum_input = self.hum_input(first)
            cancel_hum(hum_input, samples, start, start + count, first)
            start = start + count
            first = first + count
            useless = useless + count * hum_input.useless
            self.passed(count, first, len(samples))
        return useless

    def collect_found_hz(self) -> int:
        """The nominal frequency of hum that has been found since the last call, or 0."""
        found_hz = self.found_hz
        self.found_hz = 0
        return found_hz

    def room(self, first: int) -> int:
        """Samples from ``first`` on, until it has to act."""
        first -= self.late
        pause = GLIMPSE - first if first < GLIMPSE else PERIOD - (first - LISTEN) % PERIOD
        return min(pause, self.hum.room) if self.hum else pause

    def hum_input(self, first: int) -> HumInput:
        hum = self.hum
        glimpse = GLIMPSE + self.late
        unknown = first < glimpse or (hum is not None and first + hum.room == glimpse + hum.step)
        return HumInput(self.heard, hum.cycle(first) if hum else NO_CYCLE, bool(self.expected and unknown))

    def passed(self, count: int, end: int, channels: int) -> None:
        """Act, now that ``count`` more samples have been heard, up to sample ``end``."""
        if self.hum and not self.hum.passed(count):
            self.hum = None
        if count and (end == GLIMPSE + self.late or end % PERIOD == LISTEN + self.late):
            found = find_interference(self.heard[:, :end]) if self.hum is None or self.hum.may_be_lost else None
            if found:
                self.hum = Hum.at(found, channels)
                self.found_hz = found.nominal_hz
            if end >= LISTEN:
                self.heard[:] = 0  # which a model file stores in no room
