"""One neuron or two? The same comparison of scores splits a unit, and merges two.

One neuron varies in size, width and place, and along those axes it can look like two. So the groups must also be far
apart beside their own spread there, or have a dip between them. Their spike times move that limit.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._kernels import LANES, Array, gram, padded, products, zeros
from ..curation.refractory import pairs, timing_odds
from .axes import PLACE, SIZE, WIDTH, axes_of, free_axes
from .features import multiply
from .mixture import SHARE_S, Points, fit, path, sharpened
from .motion.shifting import ERROR_UM, FAR_ERROR
from .units import USUAL_WANDER

#: The standard deviation of one neuron's sizes is at least this.
LEAST_SIZE_SPREAD = 0.05
#: It is usually this, which is where the search for a split starts.
USUAL_SIZE_SPREAD = 0.08
#: A unit's variation is drawn towards none, as if by this many spikes.
PRIOR_SPIKES = 20
#: At this fatigue, a neuron has lost half the size that it will.
HALF_TIRED = 3.0
#: The squared distance that is expected of a new mean, in noise variances.
PRIOR = 4.0
#: This share of the template's energy is added to that.
PRIOR_SHARE = 0.05
WANDERS = USUAL_WANDER * 8.0 ** np.arange(-1, 2)
#: What a second neuron costs in log-probability, beyond its mean. The best of many tries gains about this in one.
UNIT_COST = 22.0
#: A start that gains less than this share of that is not followed up.
HOPELESS = 0.4
#: The spikes that a neuron must have.
FEWEST = 6
#: One neuron may vary by this share of its energy along any axis, without showing it within its halves.
SHAPE_VARIANCE = 0.012
#: It may vary by this share more as the tissue moves.
MOVING_VARIANCE = 0.025
#: It may vary by these noise variances more if it always fires in a larger neuron's wake.
WAKE_VARIANCE = 12.0
#: Along a free axis, what two groups vary by within themselves counts this many times against their distance.
EXCESS_WEIGHT = 7.0
#: Distant neurons and stray spikes add this many noise variances to that, which do not count.
HASH_VARIANCE = 0.25
#: Two groups fire side by side if the rarer has under this share around its own spikes. Only then can there be a dip.
SIDE_BY_SIDE = 0.7
#: Groups that lie this many times their own spread apart have a dip. The halves of one Gaussian have 2.7.
DIP_SPREADS = 4.3
#: No spread is under this share of the energy.
LEAST_VARIANCE = 3e-4
#: Two units stay apart at this much less gain than a split needs.
KEPT_GAIN = 10.0
#: They also stay apart at log odds that are lower by this.
KEPT_ODDS = 2.5
#: The log odds of two neurons rise by this with their separation.
STEEPNESS = 12.0
#: Spike times that prove two neurons add up to this.
MOST_TIMING_ODDS = 4.0
#: The log odds from spike times that are such a proof.
CLEAR_TIMING = 20.0


class Conditions(NamedTuple):
    """Of a group's recording."""

    whitening: Array  # (LANES, LANES): of the noise among a channel's features
    are_timed: bool = True  # the spikes' intervals can show a refractory period


class Contest(NamedTuple):
    gain: float  # the score of two neurons, less that of one
    separation: float  # between the two, beside what one neuron may vary by
    second: Array  # each spike's chance to be the second's
    shares: Array  # the second's share of the spikes, around each
    wander: float  # that suits one neuron best
    timing: float = 0.0  # the part of the gain that comes from the refractory period
    dip: float = 0.0  # their distance, over that at which there is a dip between them

    def odds(self, nearest: float) -> float:
        """The log odds that the groups are two neurons, and not one that varies, if the ``nearest`` two are even."""
        timing = self.timing
        if timing > 0:  # a few stray spikes of other neurons speak for two as well
            timing = MOST_TIMING_ODDS * min(timing / CLEAR_TIMING, 1.0)
        return max(STEEPNESS * (self.separation - nearest) + timing, STEEPNESS * (self.dip - 1))

    def hidden_share(self, nearest: float) -> float:
        """Of the spikes, those that are expected to be a second neuron's."""
        rarer = min(self.second.mean(), 1 - self.second.mean())
        return float(rarer * expit(self.gain / 4) * expit(self.odds(nearest)))

    def is_two(self, nearest: float, are_units: bool = False) -> bool:
        """Whether two neurons score better, and can be told apart. If they ``are_units`` with ids, less will do."""
        return self.gain + are_units * KEPT_GAIN > 0 and self.odds(nearest) + are_units * KEPT_ODDS > 0


def _rarity(second: Array, shares: Array) -> float:
    """The share of the rarer neuron, around its own spikes."""
    if second.mean() >= 0.5:
        second, shares = 1 - second, 1 - shares
    return float(np.sum(second * shares) / (second.sum() + 1e-9))


def points_of(values: Array, notes: Array, energy: float, wander: float, dimensions: int) -> Points:
    gaps = np.diff(notes["time"], prepend=notes["time"][0])
    moves = np.abs(np.diff(notes["shift"], prepend=notes["shift"][0]))
    changes = wander * gaps + notes["slack"] + np.minimum(FAR_ERROR * (moves / ERROR_UM) ** 2 / 8, FAR_ERROR)
    least_spread = 1 + LEAST_SIZE_SPREAD**2 * energy
    spread = max(least_spread, float(np.square(np.diff(values[:, 0])).sum()) / (2 * len(values)))
    prior = (PRIOR + PRIOR_SHARE * energy) / dimensions
    steps = changes * (energy / dimensions)
    return Points(values, steps, np.exp(gaps / -SHARE_S), dimensions, prior, least_spread, spread)


def _take_out_fatigue(values: Array, fatigue: Array) -> float:
    """Correct each spike's size and width for its neuron's recent firing. Returns the sizes' variance by that."""
    tiredness = fatigue / (fatigue + HALF_TIRED)
    tiredness -= tiredness.mean()
    slopes = np.einsum("s,sd->d", tiredness, values[:, : WIDTH.stop]) / (np.square(tiredness).sum() + 0.1)
    if slopes[0] >= 0:
        return 0.0
    values[:, : WIDTH.stop] -= np.outer(tiredness, slopes)
    return float(slopes[0] ** 2 * np.square(tiredness).mean())


class Spikes:
    """Deviations (spikes, components, LANES) from a template, in order of time, made ready for the model."""

    def __init__(
        self, deviations: Array, notes: Array, template: Array, wanders: Array, conditions: Conditions
    ) -> None:
        """Of the ``wanders``, the one that suits one neuron best is taken."""
        self.notes = notes
        self.conditions = conditions
        self.energy = float(np.square(template).sum())
        self.free = free_axes(template)
        axes = axes_of(template, conditions.whitening)
        dimensions = int(axes.any(axis=0).sum())
        values = multiply(deviations.reshape(len(notes), -1), axes)

        self.tiring = _take_out_fatigue(values, notes["fatigue"])
        trials = [points_of(values, notes, self.energy, wander, dimensions) for wander in wanders]
        fits = [fit(points, np.zeros(len(notes)), 1, 2) for points in trials]
        best = int(np.argmax([score for score, _, _ in fits]))
        self.wander = float(wanders[best])
        self.points = trials[best]
        self.tight = self.points._replace(spread=min(self.points.spread, 1 + 2 * USUAL_SIZE_SPREAD**2 * self.energy))
        self.score = fits[best][0]
        self.before, self.around = fits[best][1][0]

        lower, upper = np.sort(values - self.around, axis=0)[[len(notes) // 6, -1 - len(notes) // 6]]
        self.variances = np.square((upper - lower) / 1.935).astype(np.float64)  # from the outer sextiles
        self.noise = max(float(np.median(self.variances[self.free.stop : dimensions])), 1.0)
        moved = min(float(np.ptp(notes["shift"])) / ERROR_UM, 1.0)
        wake = WAKE_VARIANCE * notes["shadowed"].mean() ** 3
        disturbance = wake + MOVING_VARIANCE * moved * self.energy
        self.least = 1 + LEAST_VARIANCE * self.energy + disturbance / 4
        self.allowance = 1 + SHAPE_VARIANCE * self.energy + disturbance

    def variation(self) -> tuple[float, float, float]:
        """The variances of one neuron's size, width and place, beyond the noise's and as shares of its energy."""
        count = len(self.notes)
        excess = (self.variances[self.free] - self.noise - HASH_VARIANCE) / self.energy * count / (count + PRIOR_SPIKES)
        size, width, place = (max(float(excess[part].sum()), 0.0) for part in (SIZE, WIDTH, PLACE))
        return size + self.tiring / self.energy, width, place

    def contest(self, second: Array, rounds: int) -> Contest:
        """Fit two neurons, starting from each spike's chance to be the ``second``'s."""
        second = second.astype(np.float64)
        score, means, shares = fit(self.tight, second, 2, rounds)
        rarer = second if second.sum() < len(second) / 2 else 1 - second
        if rarer.sum() < FEWEST - 0.5:
            return Contest(-np.inf, 0.0, second, shares, self.wander)
        gaps = means[1, 1] - means[0, 1]
        residuals = self.points.values - means[:, 1]
        weights = np.array([1 - second, second])
        separation = self._separation(gaps, rarer / rarer.sum(), residuals, weights)
        dip = 0.0
        if _rarity(second, shares) < SIDE_BY_SIDE:
            dip = self._dip(gaps, rarer / rarer.sum(), residuals, weights)
        timing = 0.0
        if self.conditions.are_timed:
            times = self.notes["time"]
            timing = timing_odds(*pairs(times[second < 0.5], times[second >= 0.5])[:2])
        gain = score - self.score - UNIT_COST + timing
        return Contest(gain, separation, second, shares, self.wander, timing, dip)

    def _separation(self, gaps: Array, gap_weights: Array, residuals: Array, weights: Array) -> float:
        """The root mean square of the ``gaps`` between two means, in units of what one neuron may vary by."""
        free = residuals[..., self.free]
        within = np.einsum("ksd,kse->de", weights[..., None] * free, free) / len(gaps)
        variances, axes = np.linalg.eigh(within)
        by_chance = HASH_VARIANCE + self.noise * (1 + math.sqrt(len(within) / len(gaps))) ** 2  # the largest of so many
        allowances = self.allowance + EXCESS_WEIGHT * (variances - by_chance).clip(0)
        along = np.einsum("s,sd->d", gap_weights, np.square(np.einsum("sd,de->se", gaps[:, self.free], axes)))
        across = np.einsum("s,sd->", gap_weights, np.square(gaps[:, self.free.stop :]))
        return math.sqrt((along / allowances).sum() + across / self.allowance)

    def _dip(self, gaps: Array, gap_weights: Array, residuals: Array, weights: Array) -> float:
        axis = np.einsum("s,sd->d", gap_weights, gaps)
        along = np.einsum("ksd,d->ks", residuals, axis / (np.linalg.norm(axis) + 1e-9))
        spread = np.average(np.square(along), axis=1, weights=weights).max()
        squares = np.einsum("s,sd->", gap_weights, np.square(gaps))
        return math.sqrt(squares / max(spread, self.least)) / DIP_SPREADS

    def best_split(self) -> Contest:
        """The best of a few starts: a wide direction, a knot of outliers, and a sudden change."""
        starts = [start.astype(np.float64) for start in self._starts()]
        scores = [fit(self.tight, start, 2, 1)[0] - self.score for start in starts]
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


def paths_of(deviations: Array, notes: Array, energy: float, contest: Contest) -> list[Array]:
    """The mean of all features at each spike: for one neuron, and for the first and the second of two."""
    points = points_of(deviations.reshape(len(notes), -1), notes, energy, contest.wander, LANES)
    points = points._replace(prior=10 * points.prior)
    weights = np.ones(len(notes)), 1 - contest.second, contest.second
    return [path(points, each).reshape(deviations.shape) for each in weights]
