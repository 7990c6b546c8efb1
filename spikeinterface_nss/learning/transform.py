"""Converts templates between whitened and filtered signal."""

import numpy as np

from .._kernels import Array
from ..frontend import whitening
from ..frontend.noise import Noise, smoothed
from ..matching.shapes import LENGTH, Neighbourhoods
from .model.features import multiply
from .motion.kriging import coefficients, covariances
from .motion.shifting import ShiftModel

#: A waveform times this is ``smoothed``.
_SMOOTHING = smoothed(np.eye(LENGTH, dtype=np.float32))


class WhiteningTransform:
    """One noise model, with the tables that follow from it. Each table is made when it is first needed."""

    def __init__(self, noise: Noise, neighbourhoods: Neighbourhoods) -> None:
        self.noise = noise
        self.neighbourhoods = neighbourhoods
        self._levels = np.where(noise.whitener.scales > 0, noise.smooth_levels, np.inf).astype(np.float32)[:, None]
        self._forwards: dict[int, Array] = {}  # by neighbourhood: the filters that whiten
        self._inverses: dict[int, Array] = {}  # likewise, those that undo it
        self._distances: dict[int, Array] = {}  # by channel
        self._shift_model: ShiftModel | None = None

    def free_tables(self) -> None:
        self._forwards.clear()
        self._inverses.clear()
        self._distances.clear()
        self._shift_model = None

    def distances_um(self, channel: int) -> Array:
        """From one channel to each."""
        if channel not in self._distances:
            locations = self.neighbourhoods.locations
            self._distances[channel] = np.linalg.norm(locations - locations[channel], axis=1)
        return self._distances[channel]

    @property
    def shift_model(self) -> ShiftModel:
        if self._shift_model is None:
            self._shift_model = ShiftModel.of(self.noise, self.neighbourhoods)
        return self._shift_model

    def whiten(self, waveform: Array, neighbourhood: int) -> Array:
        if neighbourhood not in self._forwards:
            self._forwards[neighbourhood] = self._filters(neighbourhood)
        return whitening.whiten(self._forwards[neighbourhood], waveform)

    def unwhiten(self, template: Array, neighbourhood: int) -> Array:
        if neighbourhood not in self._inverses:
            self._inverses[neighbourhood] = whitening.inverse(self._filters(neighbourhood))
        return whitening.unwhiten(self._inverses[neighbourhood], template)

    def converted(self, template: Array, neighbourhood: int, old: "WhiteningTransform") -> Array:
        """A template that was whitened by an ``old`` transform, as this one would whiten it."""
        gain = np.float32(self.noise.gain / old.noise.gain)
        filtered = old.unwhiten(template, neighbourhood) * gain
        channels = self.neighbourhoods.channels[neighbourhood]
        were_good = old.noise.whitener.scales[channels] > 0
        are_back = ~were_good & (self.noise.whitener.scales[channels] > 0)
        if are_back.any() and were_good.any():  # zeros there would make a stranger of the neuron
            places = self.neighbourhoods.locations[channels]
            weights = coefficients(places[were_good], filtered[were_good])
            filtered[are_back] = covariances(places[are_back], places[were_good]) @ weights
        return self.whiten(filtered, neighbourhood)

    def in_noise_levels(self, template: Array, neighbourhood: int) -> Array:
        """The filtered spike that a template stands for. It is 0 on bad channels."""
        channels = self.neighbourhoods.channels[neighbourhood]
        return multiply(self.unwhiten(template, neighbourhood), _SMOOTHING) / self._levels[channels]

    def _filters(self, neighbourhood: int) -> Array:
        return self.noise.whitener.on(self.neighbourhoods.channels[neighbourhood])
