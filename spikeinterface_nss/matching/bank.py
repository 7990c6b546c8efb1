"""What the learner hands to the fast path."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._kernels import Array
from ..frontend.noise import Noise
from .networks import BankNetworks, build_networks
from .shapes import Neighbourhoods
from .table import Table, touching_of

#: What the matcher is told of each template.
#:
#: A spike's amplitude has the prior N(m, 1 / k). At a time t after the entry's own last spike,
#:
#:     m = 1 − shrinkage × exp(−t / 15 ms)
#:     1 / k = 1 / amplitude_precision + ((1 − m) / 2)²
#:
#: Amplitudes under 0.55 m² are refused.
ENTRY = np.dtype(
    [
        ("unit_id", "i8"),  # -1 for a template that is peeled, and not reported
        ("neighbourhood", "i8"),
        ("cost", "f4"),  # the log odds against a spike at any one sample
        ("peak_channel", "i8"),
        ("snr", "f8"),
        ("isolation", "f8"),
        ("amplitude_precision", "f4"),  # 0 stands for AMPLITUDE_PRECISION
        ("shrinkage", "f4"),  # from 0 to under 1
        ("variation", "f4"),  # the energy by which a spike usually differs from the template in width and place
        ("least_size", "f4"),  # a match under this × m is more likely the background's, and is not reported
    ]
)


@dataclass
class Derived:
    """What follows from a bank's templates. Each part is made when it is first needed."""

    touching: Array | None = None
    table: Table | None = None
    energies: Array | None = None
    networks: BankNetworks | None = None
    chips: dict[int, Any] = field(default_factory=dict)  # its streaming network, by bit width
    maker: tuple[Any, int] | None = None  # the learner's process that made it, and has it still under this number


@dataclass(frozen=True)
class Bank:
    """All that is needed to find and classify spikes. It never changes: the learner makes the next one."""

    noise: Noise
    neighbourhoods: Neighbourhoods
    entries: Array  # ENTRY
    templates: Array  # (entries, width, LENGTH), whitened, each on the channels of its neighbourhood
    #: By row of the entries, for a few long spikes: (width, up to LONGEST_TAIL) whitened columns that follow the
    #: template's. Once such a spike is accepted, its tail is taken from the signal, and so from the residual.
    tails: Mapping[int, Array] = field(default_factory=dict)
    derived: Derived = field(default_factory=Derived, init=False, repr=False, compare=False)

    @property
    def channels(self) -> Array:
        """(entries, width): the channel of each row of each template."""
        return self.neighbourhoods.channels[self.entries["neighbourhood"]]

    @property
    def touching(self) -> Array:
        """The table has it too, but a bank that only classifies spikes needs no table."""
        if self.derived.touching is None:
            self.derived.touching = touching_of(self.templates, self.channels)
        return self.derived.touching

    @property
    def table(self) -> Table:
        if self.derived.table is None:
            self.derived.table = Table.of(self.templates, self.channels, self.entries, self.tails, self.touching)
        return self.derived.table

    @property
    def energies(self) -> Array:
        if self.derived.energies is None:
            self.derived.energies = np.einsum("uct,uct->u", self.templates, self.templates) + np.float32(1e-6)
        return self.derived.energies

    @property
    def networks(self) -> BankNetworks:
        if self.derived.networks is None:
            self.derived.networks = build_networks(
                self.templates, self.entries["neighbourhood"], self.entries["cost"], self.neighbourhoods, self.touching
            )
        return self.derived.networks

    def prepared(self) -> "Bank":
        """Make the table and the networks now, so that the fast path need not."""
        _ = self.table
        if len(self.entries):
            _ = self.networks
        return self
