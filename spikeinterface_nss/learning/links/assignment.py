"""The chance of each pair in a one-to-one assignment, in which any row or column may stay alone."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import xlogy

from ..._kernels import Array

#: Belief propagation has settled by then.
ROUNDS = 15
#: A pair with lower odds is left out.
MIN_ODDS = 1e-3


class Assignment(NamedTuple):
    chances: Array  # (pairs, cases)
    log_totals: Array  # (cases,): of the sum over all assignments of the product of their odds


def chances_of(odds: Array) -> Array:
    """``odds`` (rows, columns) are those of a pair against both staying alone."""
    rows, columns = np.nonzero(odds > MIN_ODDS)
    chances = np.zeros(odds.shape)
    chances[rows, columns] = assign(rows, columns, odds[rows, columns, None]).chances[:, 0]
    return chances


def assign(rows: Array, columns: Array, odds: Array) -> Assignment:
    """By belief propagation and Bethe's approximation. ``odds`` (pairs, cases) are of these rows with these columns."""
    by_row = _summing(rows)
    by_column = _summing(columns)
    from_columns = np.ones_like(odds)
    for _ in range(ROUNDS):
        offers = odds * from_columns
        from_rows = odds / (1 + ((by_row @ offers)[rows] - offers).clip(0))
        from_columns = 1 / (1 + ((by_column @ from_rows)[columns] - from_rows).clip(0))
    offers = odds * from_columns
    chances = offers / (1 + (by_row @ offers)[rows])
    chances /= np.maximum((by_column @ chances)[columns], 1)
    pairs = xlogy(chances, odds) - xlogy(chances, chances) + xlogy(1 - chances, 1 - chances)
    alone = [(1 - summing @ chances).clip(0) for summing in (by_row, by_column)]
    return Assignment(chances, pairs.sum(axis=0) - sum(xlogy(own, own).sum(axis=0) for own in alone))


def _summing(indices: Array) -> csr_matrix:
    """The matrix that adds up the pairs of each index."""
    count = len(indices)
    return csr_matrix((np.ones(count), (indices, np.arange(count))), shape=(indices.max(initial=0) + 1, count))
