"""What the learner hands to the fast path."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._simd import Array
from ..frontend.noise import Noise
from .shapes import Sites
from .table import Table, touching_of
from .wiring import Wiring, wire

#: ``unit_id`` is -1 for a template that only explains background. A spike's amplitude has the prior N(m, 1 / k):
#: at a time t after the entry's own last spike, m = 1 − ``shrinkage`` × exp(−t / 15 ms), and
#: 1 / k = 1 / ``stiffness`` + ((1 − m) / 2)². Amplitudes under 0.55 m² are refused. ``shrinkage`` is from 0 to under 1,
#: and a ``stiffness`` of 0 stands for STIFFNESS. ``variation`` is the energy by which a spike usually differs from the
#: template in width and place. A match under ``least_size`` × m is more likely the background's, and is not reported.
ENTRY = np.dtype(
    [
        ("unit_id", "i8"),
        ("site", "i8"),
        ("cost", "f4"),
        ("peak_channel", "i8"),
        ("snr", "f8"),
        ("isolation", "f8"),
        ("stiffness", "f4"),
        ("shrinkage", "f4"),
        ("variation", "f4"),
        ("least_size", "f4"),
    ]
)


@dataclass(frozen=True)
class Bank:
    """All that is needed to find and name spikes. It never changes: the learner makes the next one."""

    noise: Noise
    sites: Sites
    entries: Array  # ENTRY
    templates: Array  # (entries, width, LENGTH), whitened, each on the channels of its site
    #: By row of the entries, for a few long spikes: (width, up to LONGEST_TAIL) whitened columns that follow the
    #: template's. Once such a spike is accepted, its tail is taken from the signal, and so from the trail.
    tails: Mapping[int, Array] = field(default_factory=dict)

    @cached_property
    def touching(self) -> Array:
        """The table has it too, but a bank that only names spikes needs no table."""
        return touching_of(self.templates, self.sites.channels[self.entries["site"]])

    @cached_property
    def table(self) -> Table:
        channels = self.sites.channels[self.entries["site"]]
        return Table.of(self.templates, channels, self.entries, self.tails, self.touching)

    @cached_property
    def energies(self) -> Array:
        return np.einsum("uct,uct->u", self.templates, self.templates) + np.float32(1e-6)

    @cached_property
    def wiring(self) -> Wiring:
        return wire(self.templates, self.entries["site"], self.entries["cost"], self.sites, self.touching)

    def prepared(self) -> "Bank":
        """Lay out the table and wire the networks now, so that the fast path need not."""
        _ = self.table, len(self.entries) and self.wiring
        return self
