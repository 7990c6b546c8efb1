"""The odds that two units are one neuron, for every two recordings that lie near each other in the order."""

from collections.abc import Sequence

import numpy as np

from .._kernels import Array
from ..learning.links.pairs import Comparison, compare
from .folders import SortedFolder
from .held import UnitKey

#: A recording is compared with this many before it, and as many after it.
REACH = 12
#: A comparison counts for this much less with each recording between the two.
FADING = 0.7
#: The odds are this much lower for a neuron that the neighbouring recording lacks.
ABSENT_ODDS = 0.3


class Evidence:
    def __init__(self, days: Sequence[SortedFolder]) -> None:
        self.days = days
        self.comparisons: dict[tuple[int, int], Comparison] = {
            (early, late): compare(days[early].profiles, days[late].profiles)
            for late in range(len(days))
            for early in range(max(late - REACH, 0), late)
        }
        #: Each unit's group and its row there, unless it has no profile.
        self.places = {
            (day, unit_id): (group_key, row)
            for day, folder in enumerate(days)
            for group_key, group in folder.profiles.groups.items()
            for row, unit_id in enumerate(group.unit_ids.tolist())
        }

    def odds(self, group_key: str, firsts: list[list[UnitKey]], seconds: list[list[UnitKey]]) -> tuple[Array, Array]:
        """For each two chains of a group's units: the odds that they are one neuron, if they are of one implant; and
        the probability of that.

        A neuron's days are far from independent, so their log odds are averaged, and not summed. Recordings that
        differ little count most.
        """
        first_rows, second_rows = self._rows(group_key, firsts), self._rows(group_key, seconds)
        shape = len(firsts), len(seconds)
        logs = np.zeros(shape)
        weights = np.zeros(shape)
        implants = np.zeros(shape)
        apart = np.full(shape, REACH)
        for first, (first_chains, first_units) in first_rows.items():
            for second, (second_chains, second_units) in second_rows.items():
                comparison = self.comparisons.get((min(first, second), max(first, second)))
                if comparison is None or group_key not in comparison.groups:
                    continue
                group = comparison.groups[group_key]
                log_odds = group.log_odds if first < second else group.log_odds.T
                weight = (comparison.same_implant + 1e-9) * FADING ** abs(first - second) / group.change
                cells = np.ix_(first_chains, second_chains)
                logs[cells] += weight * log_odds[np.ix_(first_units, second_units)]
                weights[cells] += weight
                implants[cells] += weight * comparison.same_implant
                apart[cells] = np.minimum(apart[cells], abs(first - second))
        is_known = weights > 0
        weights[~is_known] = 1
        return np.exp(logs / weights) * is_known * np.where(apart > 1, ABSENT_ODDS, 1), implants / weights

    def _rows(self, group_key: str, chains: list[list[UnitKey]]) -> dict[int, tuple[list[int], list[int]]]:
        """By recording: the chains that have a unit of this group there, and that unit's row."""
        found: dict[int, tuple[list[int], list[int]]] = {}
        for index, chain in enumerate(chains):
            for key in chain:
                if key in self.places and self.places[key][0] == group_key:
                    indices, rows = found.setdefault(key[0], ([], []))
                    indices.append(index)
                    rows.append(self.places[key][1])
        return found

    def same_implant(self, day: int) -> float:
        return max((own.same_implant for pair, own in self.comparisons.items() if day in pair), default=1.0)

    def shifts_um(self) -> list[float]:
        """Of each recording since the first, by way of the last one before it that shares its neurons."""
        shifts_um = [np.nan] * len(self.days)
        for (early, late), comparison in self.comparisons.items():
            steps_um = [group.shift_um for group in comparison.groups.values() if np.isfinite(group.shift_um)]
            if steps_um and comparison.same_implant > 0.5:
                if np.isnan(shifts_um).all():
                    shifts_um[early] = 0.0
                if np.isfinite(shifts_um[early]):
                    shifts_um[late] = shifts_um[early] + float(np.median(steps_um))
        return shifts_um
