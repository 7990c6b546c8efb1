"""How far two templates differ, as a share of their energy."""

import numpy as np

from ..._kernels import Array
from ...matching.shapes import BEFORE, best_lags, energy

#: The weight of the squared log ratio of two sizes. A neuron's size changes more readily than its shape.
SIZE_WEIGHT = 0.15


def best_product(first: Array, second: Array) -> tuple[float, int]:
    """Of two templates on the same channels, and not under 0; and the advance of the first that gives it."""
    lags, products = best_lags(first, second[None])
    return max(float(products[0]), 0.0), int(lags[0])


def shape_and_size_distance(product: Array | float, energy_a: Array | float, energy_b: Array | float) -> Array:
    """Given two templates' ``best_product``, and their energies without noise."""
    return 1 - product**2 / (energy_a * energy_b) + SIZE_WEIGHT * np.log(energy_a / energy_b) ** 2 / 4


def course_distance(first: Array, second: Array) -> float:
    """Between the courses in time of two templates, whatever their patterns over the channels."""
    first = _time_course(first)
    second = _time_course(second)
    product, _ = best_product(first, second)
    return 1 - product**2 / float(energy(first) * energy(second) + 1e-9)


def _time_course(template: Array) -> Array:
    pattern = template[:, BEFORE - 1] + template[:, BEFORE]
    return np.einsum("c,ct->t", pattern, template)[None]
