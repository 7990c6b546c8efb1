"""One neuron or two? The same test splits a unit, and merges two.

Two neurons must score better than one in the ``mixture``. But one neuron varies in size, width and place, and along
those axes it can look like two. So the groups must also lie far apart beside their own spread there, or have a dip in
the density between them. Their spike times move that limit.
"""

import math
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._kernels import LANES, Array, kernel
from ..._kernels.algebra import nth_smallest
from ...curation.refractory import count_pairs, timing_odds
from ..motion.shifting import FAR_SHIFT_ERROR, SHIFT_ERROR_SCALE_UM
from ..units import USUAL_DRIFT_VARIANCE
from .axes import PLACE_AXES, SIZE_AXES, WIDTH_AXES, axes_of, free_axes
from .features import multiply
from .mixture import FROM_EARLIER, FROM_OTHERS, SHARE_S, Points, fit_mixture, mean_path
from .separation import HASH_VARIANCE, separation_of, spread_between
from .split_starts import MIN_SPIKES, guess_splits

# The model of one neuron.
#: The standard deviation of one neuron's sizes is at least this share.
MIN_SIZE_SPREAD = 0.05
#: It is usually this, which is where the search for a split starts.
USUAL_SIZE_SPREAD = 0.08
#: A unit's variation is drawn towards none, as if by this many spikes.
VARIATION_PRIOR_SPIKES = 20
#: At this fatigue, a neuron has lost half the size that it will.
HALF_FATIGUE = 3.0
#: The squared distance that is expected of a new mean from the template, in noise variances.
MEAN_PRIOR_ENERGY = 4.0
#: This share of the template's energy is added to that.
MEAN_PRIOR_SHARE = 0.05
#: Each speed of drift has this many times the variance of the one before.
DRIFT_STEP = 8.0
#: The speeds of drift among which a unit chooses.
DRIFT_VARIANCES = USUAL_DRIFT_VARIANCE * DRIFT_STEP ** np.arange(-1, 2)

# Whether two neurons score better.
#: What a second neuron costs in log-probability, beyond its mean. The best of many tries gains about this in one.
UNIT_COST = 22.0
#: A start that gains less than this share of that cost is not followed up.
HOPELESS_SHARE = 0.4

# Whether they can be told from one that varies.
#: The least separation of two neurons, in units of what one may vary by.
MIN_SEPARATION = 1.35
#: One neuron may vary by this share of its energy along any axis, without showing it within its halves.
SHAPE_VARIANCE = 0.012
#: It may vary by this share more as the tissue moves.
MOVING_VARIANCE = 0.025
#: It may vary by these noise variances more if it always fires just after a larger neuron.
SHADOWED_VARIANCE = 12.0
#: Two groups fire side by side if the rarer has under this share around its own spikes. Only then can there be a dip.
SIDE_BY_SIDE_SHARE = 0.7
#: Groups that lie this many times their own spread apart have a dip. The halves of one Gaussian have 2.7.
DIP_SPREADS = 4.3
#: No variance is under this share of the energy.
MIN_VARIANCE_SHARE = 3e-4
#: The log odds of two neurons rise by this with their separation.
ODDS_PER_SEPARATION = 12.0
#: Spike times that prove two neurons add up to this to those odds.
MAX_TIMING_ODDS = 4.0
#: The log odds from spike times that are such a proof.
CLEAR_TIMING_ODDS = 20.0

# Two units that have ids are not merged as soon as they fail, or ids would come and go.
#: They stay apart at this much less gain than a split needs.
HYSTERESIS_GAIN = 10.0
#: They also stay apart at log odds that are lower by this.
HYSTERESIS_ODDS = 2.5

#: Spikes are less independent than the score assumes, so this much gain counts as one of log odds.
GAIN_PER_LOG_ODDS = 4.0
#: The outer sextiles of a Gaussian lie this many standard deviations apart.
_SEXTILE_RANGE = 1.935
_SIZE_AND_WIDTH_AXES = WIDTH_AXES.stop


class Variation(NamedTuple):
    """One neuron's variances, beyond the noise's and as shares of its energy."""

    size: float
    width: float
    place: float
    drift: float  # in a second


class SplitResult(NamedTuple):
    """How well two neurons describe some spikes."""

    gain: float  # the score of two neurons, less that of one
    separation: float  # between the two, in units of what one neuron may vary by
    p_second: Array  # (spikes,): each one's chance to be the second neuron's
    shares: Array  # (spikes,): the second neuron's share of the spikes around each
    drift_variance: float  # that suits one neuron best
    timing: float = 0.0  # the part of the gain that comes from the refractory period
    dip: float = 0.0  # their distance, over that at which there is a dip between them

    def is_two(self, min_separation: float, have_ids: bool = False) -> bool:
        """The decision: whether two neurons score better, and can be told from one that varies."""
        min_gain = -HYSTERESIS_GAIN if have_ids else 0.0
        min_odds = -HYSTERESIS_ODDS if have_ids else 0.0
        return self.gain > min_gain and self.odds(min_separation) > min_odds

    def odds(self, min_separation: float) -> float:
        """The log odds that the groups are two neurons, and not one that varies."""
        timing = self.timing
        if timing > 0:  # a few stray spikes of other neurons speak for two as well
            timing = MAX_TIMING_ODDS * min(timing / CLEAR_TIMING_ODDS, 1.0)
        by_separation = ODDS_PER_SEPARATION * (self.separation - min_separation) + timing
        by_dip = ODDS_PER_SEPARATION * (self.dip - 1)
        return max(by_separation, by_dip)

    def hidden_share(self, min_separation: float) -> float:
        """The share of the spikes that are expected to be a second neuron's."""
        rarer = min(self.p_second.mean(), 1 - self.p_second.mean())
        return float(rarer * expit(self.gain / GAIN_PER_LOG_ODDS) * expit(self.odds(min_separation)))


class SplitTest:
    """Some spikes, fitted as one neuron, and ready to be fitted as two.

    ``deviations`` (spikes, components, LANES) are from the ``template`` (components, LENGTH), in order of time, and
    ``stored`` holds their STORED_SPIKE. Of the ``drift_variances``, the one that suits one neuron best is taken.
    """

    def __init__(
        self,
        deviations: Array,
        stored: Array,
        template: Array,
        drift_variances: Array,
        feature_whitening: Array,
        uses_timing: bool = True,
    ) -> None:
        self.stored = stored
        self.uses_timing = uses_timing
        self.energy = float(np.square(template).sum())
        self.free_axes = free_axes(template)
        axes = axes_of(template, feature_whitening)
        dimensions = int(axes.any(axis=0).sum())
        values = multiply(deviations.reshape(len(stored), -1), axes)
        self.fatigue_variance = _take_out_fatigue(values, stored)

        # Fit one neuron.
        trials = [points_of(values, stored, self.energy, variance, dimensions) for variance in drift_variances]
        fits = [fit_mixture(points, np.zeros(len(stored)), 1, 2) for points in trials]
        best = max(range(len(fits)), key=lambda index: fits[index][0])
        self.drift_variance = float(drift_variances[best])
        self.score, means, _ = fits[best]
        self.mean_from_earlier = means[0, FROM_EARLIER]
        self.mean = means[0, FROM_OTHERS]
        # Two neurons start with a narrow spread of sizes, or one of them would take all the spikes.
        self.points = trials[best]._replace(spread=min(trials[best].spread, 1 + 2 * USUAL_SIZE_SPREAD**2 * self.energy))

        # Measure its variance along each axis, in a way that outliers do not change.
        self.variances = _robust_variances(values, self.mean)
        self.noise = max(median(self.variances[self.free_axes.stop : dimensions].tolist() or [1.0]), 1.0)

        # Work out what it may vary by, unseen.
        moved = min(float(np.ptp(stored["shift_um"])) / SHIFT_ERROR_SCALE_UM, 1.0)
        disturbance = SHADOWED_VARIANCE * stored["shadowed"].mean() ** 3 + MOVING_VARIANCE * moved * self.energy
        self.min_variance = 1 + MIN_VARIANCE_SHARE * self.energy + disturbance / 4
        self.allowed_variance = float(1 + SHAPE_VARIANCE * self.energy + disturbance)

    def variation(self) -> Variation:
        count = len(self.stored)
        excess = (self.variances[self.free_axes] - self.noise - HASH_VARIANCE) / self.energy
        excess = excess * count / (count + VARIATION_PRIOR_SPIKES)
        size, width, place = (max(float(excess[axes].sum()), 0.0) for axes in (SIZE_AXES, WIDTH_AXES, PLACE_AXES))
        return Variation(size + self.fatigue_variance / self.energy, width, place, self.drift_variance)

    def best_split(self) -> SplitResult:
        """Search for two neurons: take the best of a few starts, and refine it while that helps."""
        size_variance = 1 + USUAL_SIZE_SPREAD**2 * self.energy
        is_size_wide = bool(self.variances[0] > 2 * size_variance)
        values = self.points.values
        starts = guess_splits(values, self.mean, self.mean_from_earlier, size_variance, self.points.prior, is_size_wide)
        gains = [fit_mixture(self.points, start, 2, 1)[0] - self.score for start in starts]
        p_second = starts[gains.index(max(gains))]
        if max(gains) < HOPELESS_SHARE * UNIT_COST:
            return SplitResult(-np.inf, 0.0, p_second, p_second, self.drift_variance)

        best = self.fit_two(p_second, rounds=3)
        for _ in range(2):
            if not best.gain > -UNIT_COST / 2:
                break
            refined = self.fit_two(best.p_second, rounds=3)
            if not refined.gain > best.gain + 1:
                break
            best = refined
        return best

    def fit_two(self, p_second: Array, rounds: int) -> SplitResult:
        """Fit two neurons, starting from each spike's chance to be the second's."""
        p_second = p_second.astype(np.float64)
        score, means, shares = fit_mixture(self.points, p_second, 2, rounds)
        num_second = p_second.sum()
        rarer = 1 if num_second < len(p_second) / 2 else 0
        if min(num_second, len(p_second) - num_second) < MIN_SPIKES - 0.5:
            return SplitResult(-np.inf, 0.0, p_second, shares, self.drift_variance)

        groups = self.points.values, means, p_second, rarer
        separation = separation_of(*groups, self.free_axes.stop, self.noise, self.allowed_variance)
        dip = 0.0
        if _share_around_rarer(p_second, shares, rarer) < SIDE_BY_SIDE_SHARE:
            dip = self._dip(*groups)
        timing = 0.0
        if self.uses_timing:
            times = self.stored["time_s"]
            close, expected, _ = count_pairs(times[p_second < 0.5], times[p_second >= 0.5])
            timing = timing_odds(close, expected)
        gain = score - self.score - UNIT_COST + timing
        return SplitResult(gain, separation, p_second, shares, self.drift_variance, timing, dip)

    def _dip(self, values: Array, means: Array, p_second: Array, rarer: int) -> float:
        """Over 1 if the groups are so narrow, along the line between them, that the density has a dip there."""
        squared_gap, variance = spread_between(values, means, p_second, rarer)
        return math.sqrt(squared_gap / max(variance, self.min_variance)) / DIP_SPREADS


@kernel
def points_of(values: Array, stored: Array, energy: float, drift_variance: float, dimensions: int) -> Points:
    count = len(values)
    steps = np.empty(count)
    fading = np.empty(count)
    spread = 0.0
    for i in range(count):
        before = max(i - 1, 0)
        interval_s = stored[i].time_s - stored[before].time_s
        moved = (stored[i].shift_um - stored[before].shift_um) / SHIFT_ERROR_SCALE_UM
        by_motion = FAR_SHIFT_ERROR * min(moved * moved / 8, 1.0)
        steps[i] = (drift_variance * interval_s + stored[i].jump_variance + by_motion) * energy / dimensions
        fading[i] = math.exp(-interval_s / SHARE_S)
        change = values[i, 0] - values[before, 0]
        spread += change * change / (2 * count)
    prior = (MEAN_PRIOR_ENERGY + MEAN_PRIOR_SHARE * energy) / dimensions
    min_spread = 1 + MIN_SIZE_SPREAD * MIN_SIZE_SPREAD * energy
    return Points(values, steps, fading, dimensions, prior, min_spread, max(min_spread, spread))


def mean_paths(deviations: Array, stored: Array, energy: float, result: SplitResult) -> list[Array]:
    """The mean of all features at each spike: for one neuron, and for the first and the second of two."""
    points = points_of(deviations.reshape(len(stored), -1), stored, float(energy), result.drift_variance, LANES)
    points = points._replace(prior=10 * points.prior)
    weights = np.ones(len(stored)), 1 - result.p_second, result.p_second
    return [mean_path(points, each).reshape(deviations.shape) for each in weights]


@kernel
def _take_out_fatigue(values: Array, stored: Array) -> float:
    """Correct each spike's size and width for its neuron's recent firing. Returns the variance of size by that."""
    count = len(values)
    tiredness = np.empty(count)
    mean = 0.0
    for i in range(count):
        tiredness[i] = stored[i].fatigue / (stored[i].fatigue + HALF_FATIGUE)
        mean += tiredness[i] / count
    squares = 0.0
    for i in range(count):
        tiredness[i] -= mean
        squares += tiredness[i] * tiredness[i]

    size_variance = 0.0
    for axis in range(_SIZE_AND_WIDTH_AXES):
        slope = 0.0
        for i in range(count):
            slope += tiredness[i] * values[i, axis] / (squares + 0.1)
        if axis == 0:
            if slope >= 0:  # a tired neuron's spikes are smaller
                break
            size_variance = slope * slope * squares / count
        for i in range(count):
            values[i, axis] -= slope * tiredness[i]
    return size_variance


@kernel
def _robust_variances(values: Array, mean: Array) -> Array:
    """Along each axis, from the outer sextiles."""
    count, width = values.shape
    variances = np.empty(width)
    residuals = np.empty(count)
    for axis in range(width):
        for i in range(count):
            residuals[i] = values[i, axis] - mean[i, axis]
        lower = nth_smallest(residuals, count // 6)
        deviation = (nth_smallest(residuals, count - 1 - count // 6) - lower) / _SEXTILE_RANGE
        variances[axis] = deviation * deviation
    return variances


def _share_around_rarer(p_second: Array, shares: Array, rarer: int) -> float:
    """The rarer neuron's share of the spikes, at the times when it fires."""
    if not rarer:
        p_second = 1 - p_second
        shares = 1 - shares
    return float((p_second * shares).sum() / (p_second.sum() + 1e-9))
