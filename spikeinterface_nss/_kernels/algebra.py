"""Order statistics and eigenvectors, for kernels. Numba's own take seconds to compile, and LAPACK's hold the GIL."""

import math

from .compile import inner
from .simd import Array

#: Jacobi's method needs about six sweeps for a small matrix.
MAX_SWEEPS = 20
#: An element is 0 if it is under this share of the two on the diagonal.
NEGLIGIBLE_SHARE = 1e-7


@inner
def nth_smallest(values: Array, n: int) -> float:
    """Counting from 0. The ``values`` are reordered, so that none before it is larger, and none after it smaller."""
    low = 0
    high = len(values) - 1
    while low < high:
        pivot = values[n]
        left = low
        right = high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        if right < n:
            low = left
        if n < left:
            high = right
    return values[n]


@inner
def diagonalise(matrix: Array, axes: Array) -> None:
    """Leave a symmetric ``matrix`` with its eigenvalues on the diagonal, and ``axes`` with its eigenvectors as rows."""
    size = len(matrix)
    for p in range(size):
        for q in range(size):
            axes[p, q] = p == q
    for _ in range(MAX_SWEEPS):
        has_turned = False
        for p in range(size):
            for q in range(p):
                if abs(matrix[p, q]) > NEGLIGIBLE_SHARE * (abs(matrix[p, p]) + abs(matrix[q, q])):
                    _turn(matrix, axes, p, q)
                    has_turned = True
        if not has_turned:
            break


@inner
def _turn(matrix: Array, axes: Array, p: int, q: int) -> None:
    """The rotation that makes ``matrix[p, q]`` 0."""
    ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1))
    cosine = 1 / math.sqrt(tangent * tangent + 1)
    sine = tangent * cosine
    for k in range(len(matrix)):
        matrix[k, p], matrix[k, q] = _rotated(matrix[k, p], matrix[k, q], cosine, sine)
    for k in range(len(matrix)):
        matrix[p, k], matrix[q, k] = _rotated(matrix[p, k], matrix[q, k], cosine, sine)
        axes[p, k], axes[q, k] = _rotated(axes[p, k], axes[q, k], cosine, sine)


@inner
def _rotated(x: float, y: float, cosine: float, sine: float) -> tuple[float, float]:
    return cosine * x - sine * y, sine * x + cosine * y
