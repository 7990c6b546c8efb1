"""A connection between two populations."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..widths import LONGEST_DELAY, WEIGHT_LIMIT


class Synapses(NamedTuple):
    """One connection, as int32 columns. A message that is sent on step t arrives on step t + 1 + delay."""

    source: Array
    target: Array
    delay: Array
    weight: Array
    exponent: int = 0  # on each step, the sum for each target and delay is scaled by 2 to this power; at most 0

    @classmethod
    def of(cls, source: Array, target: Array, delay: Array, weight: Array, exponent: int = 0) -> "Synapses":
        """Broadcast the columns, and leave out weights of 0."""
        columns = np.broadcast_arrays(source, target, delay, weight)
        kept = columns[3] != 0
        source, target, delay, weight = (column[kept].astype(np.int32) for column in columns)
        return cls(source, target, delay, weight, exponent)

    def reach(self, largest: Array, targets: int) -> Array:
        """(targets,): a bound on every sum, whole or in part, if no source sends more than its ``largest``."""
        sums = np.bincount(self.target, np.abs(self.weight) * largest[self.source].astype(np.float64), targets)
        return sums * 2.0**self.exponent + (int(self.delay.max(initial=0)) + 1 if self.exponent else 0)

    def check(self, name: str, sources: int, targets: int, order: Array, least_exponent: int = 0) -> None:
        """The rows must be sorted by ``order``."""
        source, target, delay, weight, exponent = self
        if not source.shape == target.shape == delay.shape == weight.shape == (source.size,):
            raise ValueError(f"the columns of {name} differ in shape")
        if not (within(source, 0, sources - 1) and within(target, 0, targets - 1)):
            raise ValueError(f"{name} joins neurons that do not exist")
        if (np.diff(order) < 0).any() or not least_exponent <= exponent <= 0:
            raise ValueError(f"{name} is out of order, or has the exponent {exponent}")
        if not (within(delay, 0, LONGEST_DELAY) and within(weight, -WEIGHT_LIMIT, WEIGHT_LIMIT)):
            raise OverflowError(f"{name} has a weight beyond 8 bits, or a delay beyond {LONGEST_DELAY} steps")


def within(values: Array, lowest: int, highest: int) -> bool:
    return not values.size or bool(lowest <= values.min() and values.max() <= highest)


def whole(values: Array) -> Array:
    return np.rint(values).astype(np.int32)
