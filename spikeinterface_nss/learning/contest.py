"""One neuron or two? The same comparison of scores splits a unit, and merges two."""

import math
from typing import NamedTuple

import numpy as np

from .._simd import LANES, Array, add_scaled, dot, gram, kernel, padded, products, zeros
from ..curation.refractory import pairs, timing_odds
from ..matching.shapes import BEFORE, LENGTH, advance, best_lags
from .features import TO_FEATURES, TO_SAMPLES, multiply
from .mixture import SHARE_S, Points, fit, path, sharpened
from .motion.carrying import ERROR_UM, FAR_ERROR
from .tails import LATE
from .units import USUAL_WANDER

LEAST_SIZE_SPREAD, USUAL_SIZE_SPREAD = 0.05, 0.08  # of one neuron's amplitudes
PRIOR, PRIOR_SHARE = 4.0, 0.05  # the squared distance that is expected of a new mean: noise variances, and its energy's
WANDERS = USUAL_WANDER * 8.0 ** np.arange(-1, 2)
UNIT_COST = 22.0  # in log-probability, beyond that of its mean: the best of many tries gains about this in one neuron
HOPELESS = 0.4  # of that; a start that gains less is not followed up
FEWEST = 6  # spikes
#: One neuron's spikes vary by more than the noise, in some direction: by this share of its energy, by the second more
#: as the tissue moves, and by the third in noise variances if it always fires in a larger neuron's wake.
SHAPE_VARIANCE, MOVING_VARIANCE, WAKE_VARIANCE = 0.006, 0.02, 8.0
#: Two groups that fire side by side, with under this share for the rarer, are also apart if a dip lies between them.
#: The halves of one Gaussian are DIP times their own spread apart; and no spread is under this share of the energy.
SIDE_BY_SIDE, DIP, LEAST_VARIANCE = 0.7, 2.7, 3e-4
LEAST_MARGIN = -0.2  # standard deviations, from the rarer one's mean to where it wins; with less it loses most spikes
HYSTERESIS = 10.0, 0.15  # units stay apart at this much less gain, and less separation, than a split needs
#: The least separation is there because one neuron varies in more ways than the model knows. The refractory period is
#: proof against that, so log odds of the second size from it move the limit by up to the first.
LEEWAY, CLEAR_TIMING = 0.4, 20.0
#: The coordinates along which one neuron varies freely: its size, its width, and three ways to change its place.
SIZE, WIDTH, PLACE = slice(0, 1), slice(1, 2), slice(2, 5)
FREE = slice(0, 5)
import os

EXCESS = float(os.environ.get("EXCESS", 4))
_TIMES = np.arange(LENGTH) - BEFORE + 0.5
_SLOPE = advance(np.eye(LENGTH), 2) - advance(np.eye(LENGTH), -2)


class Contest(NamedTuple):
    gain: float  # the score of two neurons, less that of one
    separation: float  # between the two, in standard deviations
    second: Array  # each spike's chance to be the second's
    shares: Array  # the second's share of the spikes, around each
    wander: float  # that suits one neuron best
    timing: float = 0.0  # the part of the gain that comes from the refractory period

    @property
    def rarity(self) -> float:
        """The share of the rarer neuron, around its own spikes."""
        rarer, shares = (self.second, self.shares) if self.second.mean() < 0.5 else (1 - self.second, 1 - self.shares)
        return float(np.sum(rarer * shares) / (rarer.sum() + 1e-9))

    def is_two(self, nearest: float, rarity: float | None = None, benefit: float = 0.0) -> bool:
        """Whether two neurons score better, and can be told apart. Two units that have ids get a ``benefit`` of 1."""
        apart, share = self.separation + benefit * HYSTERESIS[1], min(max(rarity or self.rarity, 1e-6), 0.5)
        nearest -= LEEWAY * min(max(self.timing / CLEAR_TIMING, 0.0), 1.0)
        if self.gain + benefit * HYSTERESIS[0] <= 0 or apart < nearest:
            return False
        return apart / 2 - math.log(1 / share - 1) / apart > LEAST_MARGIN


def points_of(values: Array, notes: Array, energy: float, wander: float, dimensions: int) -> Points:
    gaps, moves = np.zeros(len(notes)), np.zeros(len(notes))
    gaps[1:], moves[1:] = np.diff(notes["time"]), np.abs(np.diff(notes["shift"]))
    changes = wander * gaps + notes["slack"] + np.minimum(FAR_ERROR * (moves / ERROR_UM) ** 2 / 8, FAR_ERROR)
    least = 1 + LEAST_SIZE_SPREAD**2 * energy
    spreads = least, max(least, float(np.square(np.diff(values[:, 0])).sum()) / (2 * len(values)))
    prior = (PRIOR + PRIOR_SHARE * energy) / dimensions
    return Points(values, changes * (energy / dimensions), np.exp(gaps / -SHARE_S), dimensions, prior, *spreads)


def _axes(template: Array, whitening: Array) -> Array:
    """(features, LANES): along the template, and then the changes of pattern and of course that are likeliest."""
    strongest = np.argsort(-np.einsum("ct,ct->c", template, template), kind="stable")
    pattern = template[:, :LATE] @ template[strongest[0], :LATE] + 1e-9
    course, each = pattern @ template, np.eye(len(template))[strongest]
    slopes = multiply(np.vstack([template, course]), _SLOPE)
    wholes = np.array([template, slopes[:-1], slopes[:-1] * _TIMES])
    kinds = [
        wholes,
        each[:, :, None] * course,
        (template * (_TIMES > 2))[None],
        multiply(slopes[None, :-1], _SLOPE),
        each[:4, :, None] * slopes[-1],
    ]
    tries, pattern = np.concatenate([*kinds, pattern[:, None] * TO_SAMPLES[:, None]]), pattern / np.linalg.norm(pattern)
    late = tries[..., LATE + 2 :]  # what differs there, off its own pattern, is another neuron's spike
    late[:] = pattern[:, None] * np.einsum("c,kct->kt", pattern, late)[:, None]
    tries = multiply(tries, TO_FEATURES @ whitening)
    axes = np.delete(_orthonormal(tries.reshape(len(tries), -1), LANES + 1), 1, axis=0)
    return multiply(axes.reshape(LANES, -1, LANES), whitening).reshape(LANES, -1).T


@kernel
def _orthonormal(tries: Array, count: int) -> Array:
    """Gram and Schmidt's: the first ``count`` rows that add a direction. Those that lack one stay 0."""
    length, found = tries.shape[1], 0
    axes = np.zeros((count, length), np.float32)
    for row in range(len(tries)):
        at, before = row * length, dot(tries, row * length, tries, row * length, length)
        for other in range(found):
            add_scaled(tries, at, axes, other * length, length, -dot(tries, at, axes, other * length, length))
        left = dot(tries, at, tries, at, length)
        if found < count and (left > 0.01 * before or found < 2):
            add_scaled(axes, found * length, tries, at, length, 1 / math.sqrt(left + 1e-20))
            found += 1
    return axes


class Spikes:
    """Deviations (spikes, channels, LANES) from a template, in order of time, made ready for the model."""

    def __init__(self, deviations: Array, notes: Array, template: Array, whitening: Array, wanders: Array) -> None:
        """Of the ``wanders``, the one that suits one neuron best is taken."""
        axes, self.notes = _axes(template, whitening), notes
        self.energy, dimensions = float(np.square(template).sum()), int(axes.any(axis=0).sum())
        values, none = multiply(deviations.reshape(len(notes), -1), axes), np.zeros(len(notes))
        trials = [points_of(values, notes, self.energy, wander, dimensions) for wander in wanders]
        fits = [fit(points, none, 1, 2) for points in trials]
        best = int(np.argmax([score for score, _, _ in fits]))
        self.wander, self.points, self.score = float(wanders[best]), trials[best], fits[best][0]
        self.before, self.around = fits[best][1][0]
        self.free = slice(0, 2 + min(len(template) - 1, 3))
        squares = np.square(values - self.around)
        sizes = squares[:, 1:].sum(axis=1)
        trust = np.minimum(1, 2 * np.median(sizes) / (sizes + 1e-9))
        self.variances = np.einsum("s,sd->d", trust, squares) / trust.sum()
        self.noise = max(float(np.median(self.variances[self.free.stop : dimensions])), 1.0)
        moved = min(float(np.ptp(notes["shift"])) / ERROR_UM, 1.0)
        self.least = 1 + LEAST_VARIANCE * self.energy + WAKE_VARIANCE / 4 * notes["shadowed"].mean() ** 3
        self.allowance = (
            1 + (SHAPE_VARIANCE + MOVING_VARIANCE * moved) * self.energy + WAKE_VARIANCE * notes["shadowed"].mean() ** 3
        )

    def shape_variances(self) -> tuple[float, float]:
        """Of one neuron's width and place, beyond the noise's and as shares of its energy."""
        excess = (self.variances[self.free] - self.noise) / self.energy
        return max(float(excess[WIDTH].sum()), 0.0), max(float(excess[PLACE].sum()), 0.0)

    def contest(self, second: Array, rounds: int) -> Contest:
        """Fit two neurons, starting from each spike's chance to be the ``second``'s."""
        score, means, shares = fit(self.points, second := second.astype(np.float64), 2, rounds)
        rarer = second if second.sum() < len(second) / 2 else 1 - second
        if (count := rarer.sum()) < FEWEST - 0.5:
            return Contest(-np.inf, 0.0, second, shares, self.wander)
        gaps = means[1, 1] - means[0, 1]
        squares = np.einsum("s,sd->d", rarer, np.square(gaps)) / count
        left = np.square(self.points.values - means[:, 1])
        within = (np.einsum("s,sd->d", 1 - second, left[0]) + np.einsum("s,sd->d", second, left[1])) / len(second)
        allowances = np.full(len(squares), self.allowance)
        allowances[self.free] += EXCESS * (within[self.free] - self.noise).clip(0)
        apart = (squares / allowances).sum()
        if Contest(0, 0, second, shares, 0).rarity < SIDE_BY_SIDE:  # then a dip between them shows that they are two
            axis = np.einsum("s,sd->d", rarer, gaps)
            along = np.einsum("ksd,d->ks", self.points.values - means[:, 1], axis / (np.linalg.norm(axis) + 1e-9)) ** 2
            spread = max(np.average(along[0], weights=1 - second), np.average(along[1], weights=second))
            apart = max(apart, squares.sum() / max(spread, self.least) / DIP**2)
        times = self.notes["time"]
        timing = timing_odds(*pairs(times[second < 0.5], times[second >= 0.5])[:2])
        return Contest(score - self.score - UNIT_COST + timing, apart**0.5, second, shares, self.wander, timing)

    def best_split(self) -> Contest:
        """The best of a few starts: a wide direction, a knot of outliers, and a sudden change."""
        starts = [start.astype(np.float64) for start in self._starts()]
        scores = [fit(self.points, start, 2, 1)[0] - self.score for start in starts]
        second = starts[int(np.argmax(scores))]
        if max(scores) < HOPELESS * UNIT_COST:
            return Contest(-np.inf, 0.0, second, second, self.wander)
        found = self.contest(second, 3)
        for _ in range(2):
            if not found.gain > -UNIT_COST / 2 or not (better := self.contest(found.second, 3)).gain > found.gain + 1:
                break
            found = better
        return found

    def _starts(self) -> list[Array]:
        count, width = self.around.shape
        left = self.points.values - self.around
        left[:, 0] /= (1 + USUAL_SIZE_SPREAD**2 * self.energy) ** 0.5
        sizes = np.einsum("sd,sd->s", left, left) + np.float32(1e-6)
        columns, order = zeros(width, padded(count)), np.argsort(-sizes)
        columns[:, :count] = (left * np.sqrt(np.minimum(1, 2 * sizes[order[count // 2]] / sizes))[:, None]).T
        widest = np.linalg.eigh(gram(columns))[1][:, :-3:-1].T
        odd = np.sort(order[: min(count // 2, 96)])
        alike = gram(left[odd] / np.sqrt(sizes[odd, None]))
        centre = np.sort(alike, axis=1)[:, -FEWEST:].sum(axis=1).argmax()
        knot = left[odd[np.argsort(-alike[centre], kind="stable")[:FEWEST]]].mean(axis=0)
        trimmed = np.ascontiguousarray(columns[:, :count].T)
        starts = [sharpened(trimmed, direction.astype(np.float32), self.points.prior) for direction in (*widest, knot)]
        starts = [max(starts, key=lambda start: start[0])[1], products(knot[None], left)[0] > 0.5 * (knot @ knot)]
        if self.variances[0] > 2 * (1 + USUAL_SIZE_SPREAD**2 * self.energy):  # then the size has drawn that start
            trimmed[:, 0] = 0
            axes = np.linalg.eigh(gram(columns)[1:, 1:])[1][:, -1]
            starts.append(sharpened(trimmed, np.r_[0, axes].astype(np.float32), self.points.prior)[1])
        changes = np.square(self.around - self.before)[FEWEST:-FEWEST].sum(axis=1)
        starts.append(np.arange(count) >= FEWEST + changes.argmax())
        return starts


def differ_by_a_lag(deviations: Array, template: Array, second: Array) -> bool:
    """Whether two groups are one waveform that was cut at two times."""
    weights = np.array([1 - second, second], np.float32)
    means = np.einsum("ks,scf->kcf", weights / weights.sum(axis=1, keepdims=True), deviations)
    first, other = multiply(means, TO_SAMPLES) + template
    apart = np.square(first - other).sum() - means[0].size * (1 / weights.sum(axis=1)).sum()
    return bool(2 * (best_lags(first, other[None])[1][0] - (first * other).sum()) > apart / 2)


def paths_of(deviations: Array, notes: Array, energy: float, contest: Contest) -> list[Array]:
    """The mean of all features at each spike: for one neuron, and for the first and the second of two."""
    points = points_of(deviations.reshape(len(notes), -1), notes, energy, contest.wander, LANES)
    points = points._replace(prior=10 * points.prior)
    weights = np.ones(len(notes)), 1 - contest.second, contest.second
    return [path(points, each).reshape(deviations.shape) for each in weights]
