"""Moves templates between whitened and filtered signal."""

from functools import cached_property

import numpy as np

from .._kernels import Array
from ..frontend import whitening
from ..frontend.noise import Noise, smoothed
from ..matching.shapes import Neighbourhoods
from .motion.shifting import Carrier


class WhiteningTransform:
    """For one noise model."""

    def __init__(self, noise: Noise, neighbourhoods: Neighbourhoods) -> None:
        self.noise, self.neighbourhoods = noise, neighbourhoods
        self._inverses: dict[int, Array] = {}
        self._distances: dict[int, Array] = {}

    def forget(self) -> None:
        """Free the memory of all that can be worked out again."""
        self._distances.clear()
        self._inverses.clear()
        vars(self).pop("carrier", None)

    def distances(self, channel: int) -> Array:
        if channel not in self._distances:
            self._distances[channel] = np.linalg.norm(
                self.neighbourhoods.locations - self.neighbourhoods.locations[channel], axis=1
            )
        return self._distances[channel]

    @cached_property
    def carrier(self) -> Carrier:
        return Carrier.of(self.noise, self.neighbourhoods)

    def converted(self, waveform: Array, neighbourhood: int, old: "WhiteningTransform") -> Array:
        return self.whiten(
            old.unwhiten(waveform, neighbourhood) * np.float32(self.noise.gain / old.noise.gain), neighbourhood
        )

    def whiten(self, waveform: Array, neighbourhood: int) -> Array:
        return whitening.whiten(self.noise.whitener.on(self.neighbourhoods.channels[neighbourhood]), waveform)

    def unwhiten(self, template: Array, neighbourhood: int) -> Array:
        if neighbourhood not in self._inverses:
            self._inverses[neighbourhood] = whitening.inverse(
                self.noise.whitener.on(self.neighbourhoods.channels[neighbourhood])
            )
        return whitening.unwhiten(self._inverses[neighbourhood], template)

    def scales(self, neighbourhood: int) -> Array:
        return self.noise.whitener.scales[self.neighbourhoods.channels[neighbourhood], None]

    def in_noise_levels(self, template: Array, neighbourhood: int) -> Array:
        channels = self.neighbourhoods.channels[neighbourhood]
        levels = np.where(self.noise.whitener.scales[channels] > 0, self.noise.smooth_levels[channels], np.inf)
        return (smoothed(self.unwhiten(template, neighbourhood)) / levels[:, None]).astype(np.float32)
