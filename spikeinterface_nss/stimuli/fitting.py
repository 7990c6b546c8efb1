"""Fits an artefact's waveforms to all edges together, and each edge's time, strength and shape to those waveforms."""

import numpy as np
from scipy import linalg, sparse
from scipy.ndimage import binary_closing, uniform_filter1d

from .._kernels import Array
from .artefact import EdgeShape, Sizes
from .windows import Strip

#: Waveforms and edges are fitted in turn, this often.
ROUNDS = 4
#: From this long after its edge, a waveform is smoothed over a share of the time that has passed since.
SHARP_S = 0.3e-3
#: This share leaves evoked spikes out of it.
STIFF_SHARE = 0.25
#: This one only says whose a change is, where the starts and the stops could both explain it.
SUPPLE_SHARE = 0.005
#: A waveform's changes die away in its last stretch of this length.
TAPER_S = 3e-3
#: Before the signal is seen, the variances of an edge's strength, of its timing in samples, and of each other weight.
PRIOR_VARIANCES = (1.0, 0.25, 1e4)
#: An edge is moved if that explains this much more energy, in noise variances.
MIN_LAG_GAIN = 30.0
#: A waveform has at most this many more ways to vary.
MAX_VARIATIONS = 3
#: One is kept if new edges vary along it this many times as much as the signal does elsewhere.
MIN_VARIATION = 2.0
#: That is judged by this quantile, which a few spikes do not move.
VARIATION_QUANTILE = 0.8
#: It takes this many edges.
MIN_VARIATION_EDGES = 12
#: The spikes that lie on an edge are described by this many components.
MAX_SPIKE_COMPONENTS = 10
#: What is left is the artefact's if it is over this many noise levels, and under half of what was subtracted.
MAX_RESIDUAL = 8.0
#: Spikes stand out best among the changes over this long.
SPIKE_BAND_S = 0.2e-3


def fit_artefact(strip: Strip, sizes: Sizes, is_stiff: bool, may_vary: bool) -> list[EdgeShape]:
    """Unless it ``is_stiff``, the waveforms take all that is locked to the edges, evoked spikes too."""
    shapes: list[EdgeShape] = []
    for _ in range(ROUNDS):
        shapes = [
            _shape_of(own, sizes) for own in _fit_waveforms(strip, sizes, STIFF_SHARE if is_stiff else SUPPLE_SHARE)
        ]
        residual = fit_edges(strip, shapes, sizes)
    if strip.peeled.ndim:
        shapes = [_with_spikes(own, strip.peeled, strip.rows[strip.kinds == kind]) for kind, own in enumerate(shapes)]
    if may_vary:
        shapes = [
            _with_variations(shape, residual, strip.rows[strip.kinds == kind]) for kind, shape in enumerate(shapes)
        ]
    return shapes


def _fit_waveforms(strip: Strip, sizes: Sizes, share: float) -> Array:
    """(kinds, length, channels), by least squares with a penalty on their roughness."""
    taps = np.arange(sizes.length)
    num_kinds = int(strip.kinds.max()) + 1
    rows = (strip.rows[:, None] + taps).ravel()
    columns = (strip.kinds[:, None] * sizes.length + taps).ravel()
    values = np.repeat(strip.weights[:, 0], sizes.length) * strip.is_known[rows]
    design = sparse.csr_array((values, (rows, columns)), shape=(len(strip.changes), num_kinds * sizes.length))

    widths = share * np.maximum(taps[1:] - sizes.before - SHARP_S * sizes.rate, 0)
    steps = np.diff(np.eye(sizes.length), axis=0) * widths[:, None]
    kept = np.sin(np.pi / 2 * np.minimum((sizes.length - taps) / (TAPER_S * sizes.rate), 1)) ** 2
    penalty = steps.T @ steps + np.diag(1 / kept - 1 + 1e-4)
    counts = np.bincount(strip.kinds, strip.weights[:, 0] ** 2) + 1e-3
    normal = (design.T @ design).toarray() + np.kron(np.diag(counts), penalty)
    waveforms = linalg.solve(normal, design.T @ strip.changes, assume_a="pos")
    return waveforms.reshape(num_kinds, sizes.length, -1).astype(np.float32)


def _shape_of(waveform: Array, sizes: Sizes) -> EdgeShape:
    peak = int(uniform_filter1d(np.square(waveform).sum(axis=1), sizes.core).argmax())
    core = slice(max(peak - sizes.core, 0), min(peak + sizes.core + 1, sizes.length))
    return EdgeShape(np.array([waveform, np.gradient(waveform, axis=0)]), core, waveform[None, core][:0])


def fit_edges(strip: Strip, shapes: list[EdgeShape], sizes: Sizes) -> Array:
    """Each in turn, given the others. Returns the changes that are left."""
    count = max(len(shape.basis) for shape in shapes)
    strip.weights = np.pad(strip.weights[:, :count], ((0, 0), (0, max(count - strip.weights.shape[1], 0))))
    residual = strip.changes.copy()

    def add(edge: int, sign: int) -> None:
        basis = shapes[strip.kinds[edge]].basis
        rows = slice(strip.rows[edge], strip.rows[edge] + sizes.length)
        model = np.einsum("b,btc->tc", strip.weights[edge, : len(basis)], basis)
        residual[rows] += sign * model * strip.is_known[rows, None]

    for edge in range(len(strip.rows)):
        add(edge, -1)
    for edge, kind in enumerate(strip.kinds.tolist()):
        add(edge, 1)
        strip.rows[edge] = _best_row(residual, strip.is_known, shapes[kind], int(strip.given_rows[edge]), sizes.max_lag)
        weights = _weights_of(residual, strip.is_known, shapes[kind], int(strip.rows[edge]), sizes)
        strip.weights[edge] = np.pad(weights, (0, count - len(weights)))
        add(edge, -1)
    return residual


def _best_row(residual: Array, is_known: Array, shape: EdgeShape, given_row: int, max_lag: int) -> int:
    core = shape.basis[0, shape.core]
    first = given_row + shape.core.start - max_lag
    if not is_known[first + max_lag : first + max_lag + len(core)].all():
        return given_row  # where it saturates, the way out of the rail would pass for the way in
    stretches = np.lib.stride_tricks.sliding_window_view(
        residual[first : first + 2 * max_lag + len(core)], len(core), 0
    )
    gains = np.einsum("lct,tc->l", stretches, core).clip(0) ** 2 / (np.square(core).sum() + 1)
    return given_row + int(gains.argmax()) - max_lag if gains.max() > gains[max_lag] + MIN_LAG_GAIN else given_row


def _weights_of(residual: Array, is_known: Array, shape: EdgeShape, row: int, sizes: Sizes) -> Array:
    rows = slice(row + shape.core.start, row + shape.core.stop)
    count = len(shape.basis)
    basis = np.concatenate([shape.basis[:, shape.core], shape.spikes], dtype=np.float64) * is_known[rows, None]
    basis = _in_band(basis, sizes).reshape(len(basis), -1)
    precisions = 1 / np.r_[np.array(PRIOR_VARIANCES)[np.minimum(np.arange(count), 2)], np.ones(len(shape.spikes))]
    products = np.einsum("bv,v->b", basis, _in_band(residual[rows], sizes).ravel())
    products[0] += precisions[0]
    return np.linalg.solve(np.einsum("av,bv->ab", basis, basis) + np.diag(precisions), products)[:count]


def _with_spikes(shape: EdgeShape, peeled: Array, rows: Array) -> EdgeShape:
    """So that an edge's strength and shape are not fitted to a spike that lies on it."""
    if not len(rows):
        return shape
    cores = peeled[rows[:, None] + np.arange(shape.core.start, shape.core.stop)]
    _, sizes, axes = linalg.svd(cores.reshape(len(rows), -1), full_matrices=False)
    spreads = sizes[:MAX_SPIKE_COMPONENTS] / np.sqrt(len(rows))
    return shape._replace(spikes=(spreads[:, None] * axes[: len(spreads)]).reshape(len(spreads), *cores.shape[1:]))


def _with_variations(shape: EdgeShape, residual: Array, rows: Array) -> EdgeShape:
    """The principal components of what the edges at these ``rows`` leave, as far as they hold for other edges."""
    if len(rows) < MIN_VARIATION_EDGES:
        return shape
    taps = np.arange(shape.core.start, shape.core.stop)
    length = shape.basis.shape[1]
    cores = residual[rows[:, None] + taps].reshape(len(rows), -1)
    elsewhere = residual[rows[:, None] + (taps + length // 2) % length].reshape(len(rows), -1)
    is_trial = np.random.default_rng(0).permutation(len(rows)) % 2 == 0  # strengths may alternate
    axes = linalg.svd(cores[is_trial], full_matrices=False)[2][:MAX_VARIATIONS]
    spreads = [np.quantile(np.abs(own @ axes.T), VARIATION_QUANTILE, axis=0) for own in (cores[~is_trial], elsewhere)]
    count = int(np.count_nonzero(spreads[0] > MIN_VARIATION * spreads[1]))
    # Each is followed beyond the core, as far as the rest of the waveform varies with it.
    scores, sizes, _ = linalg.svd(cores, full_matrices=False)
    scores = scores[:, :count] / sizes[:count]
    variations = np.zeros((count, *shape.basis.shape[1:]), np.float32)
    for row, own in zip(rows.tolist(), scores):
        variations += own[:, None, None] * residual[row : row + length]
    return shape._replace(basis=np.concatenate([shape.basis, variations]))


def misfit_of(strip: Strip, shapes: list[EdgeShape], sizes: Sizes) -> float:
    """The energy that is left, in the band of spikes."""
    residual = _in_band(fit_edges(strip, shapes, sizes), sizes)
    return float(np.einsum("tc,tc->", residual, residual, dtype=np.float64))


def _in_band(changes: Array, sizes: Sizes) -> Array:
    """(..., samples, channels), smoothed so that they weigh about as they do for the sorter."""
    width = max(round(SPIKE_BAND_S * sizes.rate), 1)
    return uniform_filter1d(changes, width, axis=-2, mode="constant") * width**0.5


def gaps_of(strip: Strip, residual: Array, sizes: Sizes) -> Array:
    """(gaps, 2): the first and last key of each stretch that is saturated, or that the artefact does not predict."""
    left = np.abs(residual)
    is_bad = strip.is_saturated | ((left > MAX_RESIDUAL) & (np.abs(strip.changes - residual) > 2 * left)).any(axis=1)
    is_bad |= binary_closing(is_bad, np.ones(sizes.core, bool))
    keys = np.unique(strip.keys[is_bad])
    return np.c_[keys[np.diff(keys, prepend=-2) > 1], keys[np.diff(keys, append=1 << 62) > 1]]
