"""A trained network with all that is needed to run it elsewhere."""

from dataclasses import dataclass

from .._kernels import Array
from .lca import Dynamics, Weights


@dataclass(frozen=True, kw_only=True)
class FrozenNetwork:
    """Its inputs have unit norm, so no drive and no activation is much above 1."""

    weights: Weights  # padded with zeros
    dynamics: Dynamics
    sizes: tuple[int, int, int]  # inputs, layer 1 and layer 2, without padding
    unit_ids: Array  # (layer 2,): the unit that each winner names, or -1 for background
    channels: Array  # the channels that it sees
    front_end: dict[str, Array]  # the constants of the host's part; see frontend.inputs
