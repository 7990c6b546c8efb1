"""The published network: two dictionaries that learn by equation 3, in batches."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._kernels import LANES, Array, add_scaled, dot, kernel, load, maximum, padded, rescale, store, zeros
from .lca import Dynamics, Response, Weights, respond

BATCH = 16
NOISE_SD = 0.03  # of E in equation 3, before the learning rate scales it
LAYER2_GAIN = 1.25  # on the spikes that layer 2 receives
START_SPREAD = 0.05  # layer 2's atoms start equal but for this relative noise
NOISE_TABLE = 1 << 16  # E is read from random places in a table: drawing it afresh costs as much as inference


@kernel
def update(
    atoms: Array, inputs: Array, codes: Array, rate: float, noise: Array, starts: Array, used: int, positive: bool
) -> None:
    """Equation 3, summed over a batch: D += η ((x − Da) ⊗ a + E); then atoms return to unit norm.

    Atom i < len(starts) takes ``used`` values of E from ``noise[starts[i]:]``. The rest is padding, and stays zero.
    """
    length = atoms.shape[1]
    errors = inputs.copy()
    for row in range(len(inputs)):
        for i in range(len(starts)):
            if codes[row, i] > 0:
                add_scaled(errors, row * length, atoms, i * length, length, -codes[row, i])
    for i in range(len(starts)):
        for row in range(len(inputs)):
            if codes[row, i] > 0:
                add_scaled(atoms, i * length, errors, row * length, length, rate * codes[row, i])
        add_scaled(atoms, i * length, noise, starts[i], length, rate)
        for j in range(used, length):
            atoms[i, j] = 0
        if positive:
            for j in range(i * length, (i + 1) * length, LANES):
                store(atoms, j, maximum(load(atoms, j), 0.0))
        energy = dot(atoms, i * length, atoms, i * length, length)
        if energy > 0:
            rescale(atoms, i * length, length, 1 / np.sqrt(energy))


@kernel
def inhibition(atoms: Array) -> Array:
    """W = DᵀD − I with its negative entries at 0, so that lateral weights only inhibit."""
    count, length = atoms.shape
    weights = np.zeros((count, count), np.float32)
    for i in range(count):
        for j in range(i):
            weights[i, j] = weights[j, i] = max(dot(atoms, i * length, atoms, j * length, length), 0)
    return weights


def _unit_rows(values: Array) -> Array:
    rows = zeros(padded(values.shape[0]), padded(values.shape[1]))
    rows[: values.shape[0], : values.shape[1]] = values / np.linalg.norm(values, axis=1, keepdims=True)
    return rows


@dataclass
class DictionaryNetwork:
    """Labels each waveform at once, and learns whenever it has seen BATCH more."""

    sizes: list[int]  # inputs, layer 1, layer 2, without padding
    seed: list[int]
    atoms1: Array  # (layer 1, inputs)
    atoms2: Array  # (layer 2, layer 1), non-negative
    batch: Array  # (BATCH, inputs), of which seen % BATCH rows are filled; likewise their codes
    codes1: Array
    codes2: Array
    seen: int = 0

    @classmethod
    def random(cls, inputs: int, size1: int, size2: int, seed: list[int]) -> "DictionaryNetwork":
        rng = np.random.default_rng(seed)
        atoms1 = _unit_rows(rng.standard_normal((size1, inputs)))
        atoms2 = _unit_rows(np.abs(1 + START_SPREAD * rng.standard_normal((size2, size1))))
        batch, codes1, codes2 = (zeros(BATCH, padded(size)) for size in (inputs, size1, size2))
        return cls([inputs, size1, size2], seed, atoms1, atoms2, batch, codes1, codes2)

    @cached_property
    def weights(self) -> Weights:
        forward = np.ascontiguousarray(np.float32(LAYER2_GAIN) * self.atoms2.T)
        return Weights(self.atoms1, inhibition(self.atoms1), forward, inhibition(self.atoms2))

    @cached_property
    def _noise(self) -> tuple[Array, Array]:
        rng = np.random.default_rng([*self.seed, 1])
        values = rng.normal(0, NOISE_SD, NOISE_TABLE + max(self.atoms1.shape)).astype(np.float32)
        return values, rng.integers(NOISE_TABLE, size=NOISE_TABLE)

    def infer(self, inputs: Array, dynamics: Dynamics) -> Response:
        """Respond to unit-norm ``inputs`` (waveforms, padded inputs) without learning."""
        return respond(self.weights, dynamics, inputs, self.sizes[2])

    def learn(self, inputs: Array, dynamics: Dynamics, rate: float) -> Response:
        """Respond to at least one input, each with the dictionaries as they were when it came."""
        responses = []
        while len(inputs):
            filled = self.seen % BATCH
            now = inputs[: BATCH - filled]
            inputs = inputs[BATCH - filled :]
            response = self.infer(now, dynamics)
            responses.append(response)
            rows = slice(filled, filled + len(now))
            self.batch[rows] = now
            self.codes1[rows] = response.codes1
            self.codes2[rows] = response.codes2
            self.seen += len(now)
            if self.seen % BATCH == 0:
                self._update(rate)
        return responses[0] if len(responses) == 1 else Response(*map(np.concatenate, zip(*responses)))

    def _update(self, rate: float) -> None:
        inputs, size1, size2 = self.sizes
        noise, places = self._noise
        first = self.seen // BATCH * (size1 + size2) % (NOISE_TABLE - size1 - size2)
        starts = places[first : first + size1 + size2]
        update(self.atoms1, self.batch, self.codes1, rate, noise, starts[:size1], inputs, False)
        update(
            self.atoms2, np.float32(LAYER2_GAIN) * self.codes1, self.codes2, rate, noise, starts[size1:], size1, True
        )
        del self.weights
