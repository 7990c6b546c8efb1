"""One neuron or two? The same test splits a unit, and merges two.

Two neurons must score better than one in the ``mixture``. But one neuron varies in size, width and place, and along
those axes it can look like two. So the groups must also lie far apart beside their own spread there, or have a dip in
the density between them. Their spike times move that limit.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._kernels import LANES, Array, gram, padded, products, zeros
from ...curation.refractory import count_pairs, timing_odds
from ..motion.shifting import FAR_SHIFT_ERROR, SHIFT_ERROR_SCALE_UM
from ..units import USUAL_DRIFT_VARIANCE
from .axes import PLACE_AXES, SIZE_AXES, WIDTH_AXES, axes_of, free_axes
from .features import multiply
from .mixture import FROM_EARLIER, FROM_OTHERS, SHARE_S, Points, fit_mixture, mean_path, quick_split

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
#: A neuron must have this many spikes.
MIN_SPIKES = 6
#: A small second neuron is looked for among this many outliers.
MAX_OUTLIERS = 96

# Whether they can be told from one that varies.
#: The least separation of two neurons, in units of what one may vary by.
MIN_SEPARATION = 1.35
#: One neuron may vary by this share of its energy along any axis, without showing it within its halves.
SHAPE_VARIANCE = 0.012
#: It may vary by this share more as the tissue moves.
MOVING_VARIANCE = 0.025
#: It may vary by these noise variances more if it always fires just after a larger neuron.
SHADOWED_VARIANCE = 12.0
#: Along a free axis, what two groups vary by within themselves counts this many times against their distance.
EXCESS_WEIGHT = 7.0
#: Distant neurons and stray spikes add this many noise variances to that, which do not count.
HASH_VARIANCE = 0.25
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
        self.fatigue_variance = _take_out_fatigue(values, stored["fatigue"])

        # Fit one neuron.
        trials = [points_of(values, stored, self.energy, variance, dimensions) for variance in drift_variances]
        fits = [fit_mixture(points, np.zeros(len(stored)), 1, 2) for points in trials]
        best = int(np.argmax([score for score, _, _ in fits]))
        self.drift_variance = float(drift_variances[best])
        self.score, means, _ = fits[best]
        self.mean_from_earlier = means[0, FROM_EARLIER]
        self.mean = means[0, FROM_OTHERS]
        # Two neurons start with a narrow spread of sizes, or one of them would take all the spikes.
        self.points = trials[best]._replace(spread=min(trials[best].spread, 1 + 2 * USUAL_SIZE_SPREAD**2 * self.energy))

        # Measure its variance along each axis, in a way that outliers do not change.
        sextile = len(stored) // 6
        lower, upper = np.sort(values - self.mean, axis=0)[[sextile, -1 - sextile]]
        self.variances = np.square((upper - lower) / _SEXTILE_RANGE).astype(np.float64)
        self.noise = max(float(np.median(self.variances[self.free_axes.stop : dimensions])), 1.0)

        # Work out what it may vary by, unseen.
        moved = min(float(np.ptp(stored["shift_um"])) / SHIFT_ERROR_SCALE_UM, 1.0)
        disturbance = SHADOWED_VARIANCE * stored["shadowed"].mean() ** 3 + MOVING_VARIANCE * moved * self.energy
        self.min_variance = 1 + MIN_VARIANCE_SHARE * self.energy + disturbance / 4
        self.allowed_variance = 1 + SHAPE_VARIANCE * self.energy + disturbance

    def variation(self) -> tuple[float, float, float]:
        """The variances of one neuron's size, width and place, beyond the noise's and as shares of its energy."""
        count = len(self.stored)
        excess = (self.variances[self.free_axes] - self.noise - HASH_VARIANCE) / self.energy
        excess = excess * count / (count + VARIATION_PRIOR_SPIKES)
        size, width, place = (max(float(excess[axes].sum()), 0.0) for axes in (SIZE_AXES, WIDTH_AXES, PLACE_AXES))
        return size + self.fatigue_variance / self.energy, width, place

    def best_split(self) -> SplitResult:
        """Search for two neurons: take the best of a few starts, and refine it while that helps."""
        starts = [start.astype(np.float64) for start in self._starts()]
        gains = [fit_mixture(self.points, start, 2, 1)[0] - self.score for start in starts]
        p_second = starts[int(np.argmax(gains))]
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
        rarer = p_second if p_second.sum() < len(p_second) / 2 else 1 - p_second
        if rarer.sum() < MIN_SPIKES - 0.5:
            return SplitResult(-np.inf, 0.0, p_second, shares, self.drift_variance)

        groups = _TwoGroups(
            gaps=means[1, FROM_OTHERS] - means[0, FROM_OTHERS],
            gap_weights=rarer / rarer.sum(),
            residuals=self.points.values - means[:, FROM_OTHERS],
            weights=np.array([1 - p_second, p_second]),
        )
        dip = 0.0
        if _share_around_rarer(p_second, shares) < SIDE_BY_SIDE_SHARE:
            dip = self._dip(groups)
        timing = 0.0
        if self.uses_timing:
            times = self.stored["time_s"]
            close, expected, _ = count_pairs(times[p_second < 0.5], times[p_second >= 0.5])
            timing = timing_odds(close, expected)
        gain = score - self.score - UNIT_COST + timing
        return SplitResult(gain, self._separation(groups), p_second, shares, self.drift_variance, timing, dip)

    def _separation(self, groups: "_TwoGroups") -> float:
        """The root mean square of the gap between the two means, in units of what one neuron may vary by."""
        count = len(groups.gaps)
        free = groups.residuals[..., self.free_axes]
        within = np.einsum("ksd,kse->de", groups.weights[..., None] * free, free) / count
        variances, axes = np.linalg.eigh(within)
        largest_by_chance = HASH_VARIANCE + self.noise * (1 + math.sqrt(len(within) / count)) ** 2
        allowed = self.allowed_variance + EXCESS_WEIGHT * (variances - largest_by_chance).clip(0)

        free_gaps = np.einsum("sd,de->se", groups.gaps[:, self.free_axes], axes)
        along = np.einsum("s,sd->d", groups.gap_weights, np.square(free_gaps))
        across = np.einsum("s,sd->", groups.gap_weights, np.square(groups.gaps[:, self.free_axes.stop :]))
        return math.sqrt((along / allowed).sum() + across / self.allowed_variance)

    def _dip(self, groups: "_TwoGroups") -> float:
        """Over 1 if the groups are so narrow, along the line between them, that the density has a dip there."""
        line = np.einsum("s,sd->d", groups.gap_weights, groups.gaps)
        along = np.einsum("ksd,d->ks", groups.residuals, line / (np.linalg.norm(line) + 1e-9))
        variance = np.average(np.square(along), axis=1, weights=groups.weights).max()
        squared_gap = np.einsum("s,sd->", groups.gap_weights, np.square(groups.gaps))
        return math.sqrt(squared_gap / max(variance, self.min_variance)) / DIP_SPREADS

    def _starts(self) -> list[Array]:
        """Guesses of a second neuron's spikes: across a wide direction, a cluster of outliers, or a later time."""
        count, width = self.mean.shape
        usual_size_variance = 1 + USUAL_SIZE_SPREAD**2 * self.energy
        residuals = self.points.values - self.mean
        residuals[:, 0] /= usual_size_variance**0.5
        energies = np.einsum("sd,sd->s", residuals, residuals) + np.float32(1e-6)
        farthest_first = np.argsort(-energies)

        # Outliers are pulled in, so that a few of them do not decide which direction is wide.
        pulls = np.sqrt(np.minimum(1, 2 * energies[farthest_first[count // 2]] / energies))
        columns = zeros(width, padded(count))
        columns[:, :count] = (residuals * pulls[:, None]).T
        trimmed = np.ascontiguousarray(columns[:, :count].T)
        scatter = gram(columns)
        two_widest = np.linalg.eigh(scatter)[1][:, :-3:-1].T

        outliers = np.sort(farthest_first[: min(count // 2, MAX_OUTLIERS)])
        outlier_mean = _tightest_cluster(residuals[outliers], energies[outliers])
        prior = self.points.prior
        directions = (*two_widest, outlier_mean)
        tries = [quick_split(trimmed, direction.astype(np.float32), prior) for direction in directions]
        _, best_try = max(tries, key=lambda one: one[0])
        starts = [best_try, products(outlier_mean[None], residuals)[0] > 0.5 * (outlier_mean @ outlier_mean)]

        if self.variances[0] > 2 * usual_size_variance:  # then the size has drawn the best try, so try without it
            trimmed[:, 0] = 0
            widest = np.linalg.eigh(scatter[1:, 1:])[1][:, -1]
            starts.append(quick_split(trimmed, np.r_[0, widest].astype(np.float32), prior)[1])

        changes = np.square(self.mean - self.mean_from_earlier)[MIN_SPIKES:-MIN_SPIKES].sum(axis=1)
        starts.append(np.arange(count) >= MIN_SPIKES + changes.argmax())
        return starts


class _TwoGroups(NamedTuple):
    gaps: Array  # (spikes, LANES): from the first neuron's mean to the second's, at each spike's time
    gap_weights: Array  # (spikes,): they sum to 1, and stress the times when the rarer neuron fires
    residuals: Array  # (2, spikes, LANES): from each neuron's mean
    weights: Array  # (2, spikes): each spike's chance to be each neuron's


def points_of(values: Array, stored: Array, energy: float, drift_variance: float, dimensions: int) -> Points:
    intervals_s = np.diff(stored["time_s"], prepend=stored["time_s"][0])
    moves_um = np.abs(np.diff(stored["shift_um"], prepend=stored["shift_um"][0]))
    by_motion = np.minimum(FAR_SHIFT_ERROR * (moves_um / SHIFT_ERROR_SCALE_UM) ** 2 / 8, FAR_SHIFT_ERROR)
    changes = drift_variance * intervals_s + stored["jump_variance"] + by_motion
    min_spread = 1 + MIN_SIZE_SPREAD**2 * energy
    spread = float(np.square(np.diff(values[:, 0])).sum()) / (2 * len(values))
    return Points(
        values=values,
        steps=changes * (energy / dimensions),
        fading=np.exp(intervals_s / -SHARE_S),
        dimensions=dimensions,
        prior=(MEAN_PRIOR_ENERGY + MEAN_PRIOR_SHARE * energy) / dimensions,
        min_spread=min_spread,
        spread=max(min_spread, spread),
    )


def mean_paths(deviations: Array, stored: Array, energy: float, result: SplitResult) -> list[Array]:
    """The mean of all features at each spike: for one neuron, and for the first and the second of two."""
    points = points_of(deviations.reshape(len(stored), -1), stored, energy, result.drift_variance, LANES)
    points = points._replace(prior=10 * points.prior)
    weights = np.ones(len(stored)), 1 - result.p_second, result.p_second
    return [mean_path(points, each).reshape(deviations.shape) for each in weights]


def _take_out_fatigue(values: Array, fatigue: Array) -> float:
    """Correct each spike's size and width for its neuron's recent firing. Returns the variance of size by that."""
    tiredness = fatigue / (fatigue + HALF_FATIGUE)
    tiredness -= tiredness.mean()
    size_and_width = values[:, : WIDTH_AXES.stop]
    slopes = np.einsum("s,sd->d", tiredness, size_and_width) / (np.square(tiredness).sum() + 0.1)
    if slopes[0] >= 0:
        return 0.0
    size_and_width -= np.outer(tiredness, slopes)
    return float(slopes[0] ** 2 * np.square(tiredness).mean())


def _share_around_rarer(p_second: Array, shares: Array) -> float:
    """The rarer neuron's share of the spikes, at the times when it fires."""
    if p_second.mean() >= 0.5:
        p_second = 1 - p_second
        shares = 1 - shares
    return float(np.sum(p_second * shares) / (p_second.sum() + 1e-9))


def _tightest_cluster(outliers: Array, energies: Array) -> Array:
    """The mean of the MIN_SPIKES outliers that point most alike."""
    cosines = gram(outliers / np.sqrt(energies[:, None]))
    centre = np.sort(cosines, axis=1)[:, -MIN_SPIKES:].sum(axis=1).argmax()
    return outliers[np.argsort(-cosines[centre], kind="stable")[:MIN_SPIKES]].mean(axis=0)
