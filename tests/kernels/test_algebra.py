"""The kernels' own order statistics and eigenvectors, against NumPy's."""

import numpy as np
import pytest

from spikeinterface_nss._kernels import kernel
from spikeinterface_nss._kernels.algebra import diagonalise, nth_smallest


@kernel
def select(values, n):
    return nth_smallest(values, n)


@kernel
def eigenvectors(matrix, axes):
    diagonalise(matrix, axes)


@pytest.mark.parametrize("count", [1, 2, 7, 100])
def test_the_nth_smallest_is_that_of_a_sort_even_with_ties(count):
    values = np.random.default_rng(count).integers(0, 20, count).astype(float)
    for n in range(count):
        reordered = values.copy()
        assert select(reordered, n) == np.sort(values)[n]
        assert np.array_equal(np.sort(reordered[n:]), np.sort(values)[n:])


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (6, 6), (16, 16), (16, 3), (4, 0)])
def test_eigenvectors_rebuild_the_matrix(size, rank):
    factor = np.random.default_rng(size).standard_normal((size, rank))
    matrix = factor @ factor.T
    diagonal = matrix.copy()
    axes = np.empty_like(matrix)
    eigenvectors(diagonal, axes)
    assert np.allclose(axes @ axes.T, np.eye(size))
    assert np.allclose(axes.T * diagonal.diagonal() @ axes, matrix, atol=1e-4)
