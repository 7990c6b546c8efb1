"""Moves templates between whitened and filtered signal."""

from functools import cached_property

import numpy as np

from .._simd import Array
from ..frontend import whitening
from ..frontend.noise import Noise, smoothed
from ..matching.shapes import Sites
from .motion.carrying import Carrier


class Lens:
    """For one noise model."""

    def __init__(self, noise: Noise, sites: Sites) -> None:
        self.noise, self.sites = noise, sites
        self._inverses: dict[int, Array] = {}
        self._distances: dict[int, Array] = {}

    def forget(self) -> None:
        """Free the memory of all that can be worked out again."""
        self._distances.clear()
        self._inverses.clear()
        vars(self).pop("carrier", None)

    def distances(self, channel: int) -> Array:
        if channel not in self._distances:
            self._distances[channel] = np.linalg.norm(self.sites.locations - self.sites.locations[channel], axis=1)
        return self._distances[channel]

    @cached_property
    def carrier(self) -> Carrier:
        return Carrier.of(self.noise, self.sites)

    def converted(self, waveform: Array, site: int, old: "Lens") -> Array:
        return self.whiten(old.unwhiten(waveform, site) * np.float32(self.noise.gain / old.noise.gain), site)

    def whiten(self, waveform: Array, site: int) -> Array:
        return whitening.whiten(self.noise.whitener.on(self.sites.channels[site]), waveform)

    def unwhiten(self, template: Array, site: int) -> Array:
        if site not in self._inverses:
            self._inverses[site] = whitening.inverse(self.noise.whitener.on(self.sites.channels[site]))
        return whitening.unwhiten(self._inverses[site], template)

    def scales(self, site: int) -> Array:
        return self.noise.whitener.scales[self.sites.channels[site], None]

    def in_noise_levels(self, template: Array, site: int) -> Array:
        channels = self.sites.channels[site]
        levels = np.where(self.noise.whitener.scales[channels] > 0, self.noise.smooth_levels[channels], np.inf)
        return (smoothed(self.unwhiten(template, site)) / levels[:, None]).astype(np.float32)
