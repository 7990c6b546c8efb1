"""Follows slow motion: a Kalman filter of displacement and speed, at knots along the probe."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels import Array
from ...matching.shapes import Neighbourhoods
from .shifting import motion_axis

#: Between knots. Tissue bends over about this distance, and a stretch this long has dozens of neurons to show it.
KNOT_UM = 300.0
#: The share of the motion that is not rigid.
BENDING_SHARE = 0.1
#: That share is alike over this distance along the probe.
BENDING_UM = 1000.0
#: The variance that the displacement gains each second.
STEP_UM2_PER_S = 0.02
#: The variance that the speed gains each second.
SPEED_UM2_PER_S3 = 0.004
#: A drift keeps its direction for about this long.
SPEED_MEMORY_S = 30.0
#: No unit measures the displacement better, however large it is, because its derivative is interpolated.
MIN_ERROR_UM = 0.5
#: A unit's measure counts half when it is off by this many standard deviations.
OUTLIER_DEVIATIONS = 2.5
#: What is still unknown after a jump has been found.
JUMP_ERROR_UM = 4.0
#: Fewer units cannot tell motion from their own changes.
MIN_UNITS = 3


@dataclass
class MotionTracker:
    axis: int
    depths_um: Array  # (channels,): along the axis
    knots_um: Array  # (knots,): likewise
    estimate: Array  # (2 × knots,): the tissue's displacement in µm, and then its speed
    covariance: Array
    applied_um: Array  # (knots,): the displacement for which the templates stand
    time_s: float = 0.0  # of the estimate

    @classmethod
    def along(cls, neighbourhoods: Neighbourhoods) -> "MotionTracker | None":
        """None where the contacts cannot show motion."""
        axis = motion_axis(neighbourhoods)
        if axis is None:
            return None
        depths_um = neighbourhoods.locations[:, axis]
        low = depths_um.min()
        high = depths_um.max()
        count = 1 + round((high - low) / KNOT_UM)
        knots_um = np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])
        return cls(axis, depths_um, knots_um, np.zeros(2 * count), np.zeros((2 * count, 2 * count)), np.zeros(count))

    @property
    def displacement_um(self) -> Array:
        return self.estimate[: len(self.knots_um)]

    @property
    def speed_um_per_s(self) -> Array:
        return self.estimate[len(self.knots_um) :]

    def at(self, channels: Any, at_knots: Array) -> Array:
        return np.interp(self.depths_um[channels], self.knots_um, at_knots)

    def beyond_templates(self, channels: Any, times_s: Array) -> Array:
        """How far the tissue at these channels was, at these times, beyond where the templates stand."""
        now_um = self.at(channels, self.displacement_um - self.applied_um)
        return now_um + self.at(channels, self.speed_um_per_s) * (times_s - self.time_s)

    def expected(self, time_s: float) -> Array:
        """The displacement at the knots."""
        return self.displacement_um + self.speed_um_per_s * (time_s - self.time_s)

    def jump(self, steps_um: Array) -> None:
        count = len(self.knots_um)
        self.estimate = np.concatenate([self.displacement_um + steps_um, self.speed_um_per_s])
        self.covariance[:count, :count] += JUMP_ERROR_UM**2 * (self._correlations() + BENDING_SHARE * np.eye(count))

    def predict(self, time_s: float) -> None:
        step_s = max(time_s - self.time_s, 0.0)
        transition = np.kron([[1, step_s], [0, np.exp(-step_s / SPEED_MEMORY_S)]], np.eye(len(self.knots_um)))
        gained = SPEED_UM2_PER_S3 * np.array([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]])
        gained[0, 0] += STEP_UM2_PER_S * step_s
        self.covariance = transition @ self.covariance @ transition.T + np.kron(gained, self._correlations())
        self.estimate = transition @ self.estimate
        self.time_s = time_s

    def observe(self, channels: Any, offsets_um: Array, variances: Array) -> None:
        """Units on ``channels`` were seen ``offsets_um`` beyond where their templates stand."""
        if len(channels) < MIN_UNITS:
            return
        count = len(self.knots_um)
        shares = np.array([self.at(channels, row) for row in np.eye(count)]).T
        innovations = offsets_um + shares @ (self.applied_um - self.displacement_um)
        variances = variances + MIN_ERROR_UM**2
        across = self.covariance[:, :count]

        # The update is repeated, each time with less weight on the units that it left far off.
        errors = innovations - np.median(innovations)
        for _ in range(3):
            precisions = 1 / (variances + errors**2 / OUTLIER_DEVIATIONS**2)
            information = np.einsum("uk,u,ul->kl", shares, precisions, shares)
            gain = across @ np.linalg.inv(np.eye(count) + information @ across[:count])
            change = gain @ np.einsum("uk,u->k", shares, precisions * innovations)
            errors = innovations - shares @ change[:count]

        covariance = self.covariance - gain @ information @ across.T
        self.covariance = (covariance + covariance.T) / 2
        self.estimate = self.estimate + change

    def _correlations(self) -> Array:
        apart_um = np.abs(self.knots_um[:, None] - self.knots_um)
        return 1 - BENDING_SHARE + BENDING_SHARE * np.exp(-apart_um / BENDING_UM)
