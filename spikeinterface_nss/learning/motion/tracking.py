"""Follows slow motion: a Kalman filter of displacement and speed, at knots along the probe."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels import Array
from ...matching.shapes import Neighbourhoods
from .shifting import axis_of

KNOT_UM = 300.0  # tissue bends over about this distance, and a stretch this long has dozens of neurons to tell
BENDING, BENDING_UM = 0.1, 1000.0  # the share of motion that is not rigid, and how far along the probe it is alike
STEP_UM2_S, SPEED_UM2_S3 = 0.02, 0.004  # variance that displacement and speed gain each second
SPEED_S = 30.0  # a drift keeps its direction for about this long
FLOOR_UM = 0.5  # no unit's measure is better, however large it is: its derivative is interpolated
OUTLIER = 2.5  # standard deviations, at which a unit's measure counts half
JUMP_UM = 4.0  # what is still unknown after a jump has been found
FEWEST_UNITS = 3  # fewer cannot tell motion from their own changes


@dataclass
class Track:
    axis: int
    depths: Array  # (channels,): µm along the axis
    knots: Array  # (knots,): likewise
    state: Array  # (2 × knots,): the tissue's displacement in µm, and then its speed
    covariance: Array
    placed: Array  # (knots,): the displacement for which the templates stand
    time: float = 0.0  # of the state, in seconds

    @classmethod
    def along(cls, neighbourhoods: Neighbourhoods) -> "Track | None":
        if (axis := axis_of(neighbourhoods)) is None:
            return None
        low, high = neighbourhoods.locations[:, axis].min(), neighbourhoods.locations[:, axis].max()
        count = 1 + round((high - low) / KNOT_UM)
        knots = np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])
        return cls(
            axis,
            neighbourhoods.locations[:, axis],
            knots,
            np.zeros(2 * count),
            np.zeros((2 * count, 2 * count)),
            np.zeros(count),
        )

    @property
    def displacement(self) -> Array:
        return self.state[: len(self.knots)]

    def at(self, channels: Any, at_knots: Array) -> Array:
        return np.interp(self.depths[channels], self.knots, at_knots)

    def ahead(self, channels: Any, times: Array) -> Array:
        """How far the tissue at these channels was, at these times, beyond where the templates stand."""
        speed = self.at(channels, self.state[len(self.knots) :])
        return self.at(channels, self.displacement - self.placed) + speed * (times - self.time)

    def expected(self, time: float) -> Array:
        return self.displacement + self.state[len(self.knots) :] * (time - self.time)

    def jump(self, steps: Array) -> None:
        count = len(self.knots)
        self.state = np.concatenate([self.displacement + steps, self.state[count:]])
        self.covariance[:count, :count] += JUMP_UM**2 * (self._likeness() + BENDING * np.eye(count))

    def predict(self, time: float) -> None:
        step, count = max(time - self.time, 0.0), len(self.knots)
        onward = np.kron([[1, step], [0, np.exp(-step / SPEED_S)]], np.eye(count))
        gained = SPEED_UM2_S3 * np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]]) + [
            [STEP_UM2_S * step, 0],
            [0, 0],
        ]
        self.covariance = onward @ self.covariance @ onward.T + np.kron(gained, self._likeness())
        self.state, self.time = onward @ self.state, time

    def observe(self, channels: Any, offsets: Array, variances: Array) -> None:
        """Units on ``channels`` were seen ``offsets`` µm beyond where their templates stand."""
        if len(channels) < FEWEST_UNITS:
            return
        count = len(self.knots)
        shares = np.array([self.at(channels, row) for row in np.eye(count)]).T
        surprises, variances = offsets + shares @ (self.placed - self.displacement), variances + FLOOR_UM**2
        errors, across = surprises - np.median(surprises), self.covariance[:, :count]
        for _ in range(3):
            precisions = 1 / (variances + errors**2 / OUTLIER**2)
            information = np.einsum("uk,u,ul->kl", shares, precisions, shares)
            gain = across @ np.linalg.inv(np.eye(count) + information @ across[:count])
            change = gain @ np.einsum("uk,u->k", shares, precisions * surprises)
            errors = surprises - shares @ change[:count]
        covariance = self.covariance - gain @ information @ across.T
        self.state, self.covariance = self.state + change, (covariance + covariance.T) / 2

    def _likeness(self) -> Array:
        return 1 - BENDING + BENDING * np.exp(-np.abs(self.knots[:, None] - self.knots) / BENDING_UM)
