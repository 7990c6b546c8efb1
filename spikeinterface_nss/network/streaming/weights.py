"""Makes the streaming network from a whitening filter and whitened templates.

With the prior N(1, 1 / k) on its amplitude, a spike of template T gains (z² − k) / 2 − cost in log-probability, where
z = (⟨x, T⟩ + k) / r and r = √(‖T‖² + k). So z, which is linear in the signal, ranks the rivals; it is a match neuron's
potential. The best amplitude is z / r, and a spike lowers a rival's z by that times the cross-correlation of the two
templates: the LCA's DᵀD, in time. Every scale is the finest at which no input can overflow a current.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..widths import CURRENT_LIMIT, WEIGHT_LIMIT
from .circuit import (
    AMPLITUDE_BITS,
    AMPLITUDE_ONE,
    GAIN_BITS,
    LARGEST_AMPLITUDE,
    PHASES,
    TDQ_BITS,
    VETO_STEPS,
    Circuit,
)
from .filters import GROWTH, Filters, filters_of, gating_of, norms_of
from .synapses import Synapses, whole

INPUT_ONE = 16  # a sample of one noise level. Whitening amplifies the rounding, so it has to be fine
#: A match neuron looks this far past the trough. The rest of a template holds little, and would answer the next spike.
AFTER = 14
WINDOWS = (12, 4)  # steps. Layer 1 must outlast a large spike's side lobes; layer 2 sees what is left
FORESIGHT = 12  # layer 2 waits for those of layer 1's spikes that are up to this many steps later than its own
REFRACTORY = 10  # steps
FINEST_STEP = 1.0  # noise levels, of a whitening neuron's spikes: finer ones cost operations and gain no accuracy
#: A whitening neuron's range holds this many of its largest spikes.
HEADROOM = 2.0
#: It holds this many noise levels more.
NOISE_ROOM = 5.0
FINEST_BID = 128  # a bid of one noise level, unless the largest unit's would then overflow
RIVALRY = 0.7  # two units are rivals if a spike of one moves the other's z by this many noise levels
FAINT = 0.25  # noise levels. A spike does not inhibit a match neuron that it moves by less
SIZE_ERROR = 0.025  # of a spike's effect, by the rounding of its height and of the weights
CAUTION = 4.0  # standard deviations of what inhibition leaves behind, which a hidden spike has to clear
_TURN = VETO_STEPS + 2  # steps beyond its window, from a bid until its spike's inhibition can arrive
_LIMIT = CURRENT_LIMIT - 1


class Units(NamedTuple):
    """What the network is to find."""

    templates: Array  # (units, PHASES, width, samples): whitened, and delayed by −1/3, 0 and 1/3 of a sample
    channels: Array  # (units, width)
    costs: Array  # (units,): the log odds against a spike on a sample
    reported: Array  # (units,): False for those that only explain background
    trough: int  # the sample of a template
    amplitude_precision: float  # k
    own_stiffness: Array  # (units,): looser for a unit whose spikes vary. It sets the threshold alone
    lowest_amplitudes: Array  # (units,)


def build(
    neighbours: Array, whitener: Array, largest_sample: float, units: Units, bit_width: int, learn: bool = False
) -> Circuit:
    """``whitener`` (channels, K, lags) reads ``neighbours`` (channels, K). Its input is in noise levels."""
    templates = units.templates.astype(np.float64)
    count = len(units.templates)
    amplitude_precision = units.amplitude_precision
    peaks = np.zeros(len(whitener))
    np.maximum.at(peaks, units.channels, np.abs(templates).max(axis=(1, 3), initial=0))
    top = 2**bit_width - 1
    step = max(FINEST_STEP, peaks.max() / top)
    levels = np.where(whitener.any(axis=(1, 2)), np.minimum(np.ceil((HEADROOM * peaks + NOISE_ROOM) / step), top), 0)

    window = templates[..., : units.trough + AFTER + 1]
    bid = min(
        FINEST_BID, _LIMIT * AMPLITUDE_ONE / LARGEST_AMPLITUDE / norms_of(window, amplitude_precision).max(initial=1)
    )
    bid = min(bid, (_LIMIT >> GAIN_BITS) * WEIGHT_LIMIT / (GROWTH * step))  # or a filter neuron's gain would overflow
    filters = filters_of(window, levels[units.channels], amplitude_precision, step, bid, learn)
    norms = filters.norms[:, None]
    mixed = filters.mixed
    # The TDQ's error is uniform, and is differenced by the carry. A spike must stand out from that too.
    error = step**2 / 12 * (np.diff(mixed, prepend=0, append=0) ** 2).sum(axis=(2, 3))
    costs = units.costs[:, None] * (1 + error / np.maximum((mixed**2).sum(axis=(2, 3)), 1))
    handicap = (units.costs[:, None] - units.costs.min(initial=np.inf)) / norms  # to first order, in z
    own = units.own_stiffness[:, None]
    stiff = norms**2 - amplitude_precision + own
    least = np.maximum(np.sqrt(stiff * (own + 2 * costs)), units.lowest_amplitudes[:, None] * stiff) - own  # ⟨x, T⟩
    along = (least / np.sqrt(np.maximum(norms**2 - amplitude_precision, 1e-9))).min(axis=1)
    drive, gating = gating_of(filters, units.channels, along, amplitude_precision, step, bid, learn)
    gating.lesson_gain[~units.reported] = 0  # background would learn whatever the others leave, such as their lobes
    # The bias makes up for the weights' rounding, where it matters: on the neuron's own template. Learning does too.
    rounding = (norms - amplitude_precision / norms) - filters.scale * np.sqrt(
        (mixed**2).sum(axis=(2, 3)) * (norms**2 - amplitude_precision)
    )

    effects, duels = _effects(templates, units.channels, filters, len(whitener))
    cliques = _cliques(duels, count)
    lag = WINDOWS[0] + _TURN + FORESIGHT
    own1, own2 = ((window + _TURN, window) for window in WINDOWS)
    (lateral1,), gain1 = _inhibition(effects, cliques, [own1], bid)
    (forward, lateral2), gain2 = _inhibition(effects, cliques, [(-FORESIGHT, WINDOWS[0]), own2], bid)
    return Circuit(
        *whitening_of(neighbours, whitener, largest_sample, step),
        white_levels=whole(levels),
        drive=drive,
        drive_gain=np.full(count * PHASES, 1 << GAIN_BITS, np.int32),
        bias=whole(bid * (rounding * (not learn) - handicap)).ravel(),
        threshold=whole(bid * ((least + amplitude_precision) / norms - handicap)).ravel(),
        lateral1=lateral1,
        forward=forward,
        lateral2=lateral2,
        lateral_gain=np.array([gain1, gain2]),
        duels=whole(duels),
        amplitude_gain=whole(AMPLITUDE_ONE * 2**AMPLITUDE_BITS / (bid * filters.norms)).clip(max=_LIMIT),
        reported=whole(units.reported),
        windows=whole(np.array(WINDOWS)),
        lag=lag,
        latency=AFTER + 4 + lag + WINDOWS[1] + _TURN,
        gating=gating,
    )


def _gain(values: Array) -> Array:
    return whole(np.minimum(values * 2**GAIN_BITS, _LIMIT))


def whitening_of(neighbours: Array, whitener: Array, largest: float, step: float) -> tuple[int, Synapses, Array, Array]:
    """The input's limit, and the whitening neurons' synapses, gains and biases."""
    channels, _, lags = whitener.shape
    limit = math.ceil(largest * INPUT_ONE)
    units = np.maximum(np.abs(whitener).max(axis=(1, 2)).astype(np.float64), 1e-9) / WEIGHT_LIMIT
    weights = np.rint(whitener / units[:, None, None]).transpose(0, 2, 1)
    shift = max(0, math.ceil(math.log2(max(np.abs(weights).sum(axis=(1, 2)).max() * limit, 1) / (_LIMIT - lags))))
    targets = np.arange(channels)[:, None, None]
    delays = np.arange(lags)[:, None]
    gains = units * 2.0 ** (shift + TDQ_BITS) / (INPUT_ONE * step)
    lost = weights.any(axis=2).sum(axis=1) * (1 - 2.0**-shift) / 2  # on average, by rounding each delay's sum down
    return (
        limit,
        Synapses.of(neighbours[:, None], targets, delays, weights, -shift),
        _gain(gains),
        whole(gains * lost + 0.5),
    )


class _Effect(NamedTuple):
    """What a spike of one unit, of its template's size, adds to z."""

    targets: Array  # (targets,): match neurons
    values: Array  # (PHASES, lags, targets): from FORESIGHT steps before its own bid


def _effects(templates: Array, channels: Array, filters: Filters, num_channels: int) -> tuple[list[_Effect], Array]:
    """Each unit's effect, and the pairs of rivals. The sums are of whole numbers, so their order cannot matter."""
    count, _, width, length = templates.shape
    taps = filters.shape.shape[2]
    fine = 1024
    effects = []
    rivals = np.zeros((count, count), np.bool_)
    lines = np.pad(np.rint(templates * fine), [(0, 0)] * 3 + [(FORESIGHT, taps - 1)])
    rows = np.full((count, num_channels), width)  # where each unit has each channel; the last row is empty
    rows[np.arange(count)[:, None], channels] = np.arange(width)
    weights = np.pad(filters.mixed, [(0, 0), (0, 0), (0, 1), (0, 0)]).transpose(0, 2, 1, 3)
    for unit in range(count):
        near = np.flatnonzero((rows[:, channels[unit]] < width).any(axis=1))
        theirs = weights[near[:, None], rows[near][:, channels[unit]]].transpose(0, 2, 1, 3).reshape(-1, width * taps)
        shifted = np.lib.stride_tricks.sliding_window_view(lines[unit], taps, axis=2).transpose(0, 2, 1, 3)
        values = (shifted.reshape(-1, width * taps) @ theirs.T).reshape(PHASES, FORESIGHT + length, -1)
        values *= filters.scale / fine
        largest = np.abs(values).max(axis=(0, 1)).reshape(-1, PHASES).max(axis=1)
        rivals[unit, near] = largest > RIVALRY
        values += _margin(values)
        targets = (near[:, None] * PHASES + np.arange(PHASES)).ravel()
        own = targets // PHASES == unit
        values[:, : FORESIGHT + REFRACTORY, own] = values[:, :, own].max()
        kept = np.abs(values).max(axis=(0, 1)) > FAINT
        effects.append(_Effect(targets[kept], values[:, :, kept]))
    return effects, np.argwhere((rivals | rivals.T) & ~np.eye(count, dtype=np.bool_))


def _margin(values: Array) -> Array:
    """More inhibition, so that what a large spike's coarse time and size leave behind is not taken for a spike."""
    slope = (values[-1] - values[0]) * PHASES / (PHASES - 1)
    variance = (slope / PHASES) ** 2 / 12 + (SIZE_ERROR * values) ** 2
    return CAUTION * (np.sqrt(1 + variance) - 1)


def _cliques(duels: Array, count: int) -> list[list[int]]:
    """Divide the units into sets of mutual rivals, of which only one can fire within a window."""
    rivals = np.zeros((count, count), np.bool_)
    rivals[duels[:, 0], duels[:, 1]] = True
    free = np.ones(count, np.bool_)
    cliques = []
    while free.any():
        fitting = free.copy()
        clique = []
        while fitting.any():
            unit = int(fitting.argmax())
            clique.append(unit)
            fitting &= rivals[unit]
        free[clique] = False
        cliques.append(clique)
    return cliques


def _inhibition(
    effects: list[_Effect], cliques: list[list[int]], sources: list[tuple[int, int]], bid: float
) -> tuple[list[Synapses], Array]:
    """The connections into one layer, and its gains. Each of ``sources`` is a first lag, and its layer's window."""
    size = PHASES * len(effects)
    lags = effects[0].values.shape[1] if effects else 0
    largest = np.full(size, 1e-9)
    reach = np.full(size, 1e-9)
    spikes = np.zeros(size)
    for first, window in sources:
        edges = np.arange(FORESIGHT + first, lags, window + 1)
        for clique in cliques:
            most = np.zeros((len(edges), size))
            for targets, values in (effects[unit] for unit in clique):
                most[:, targets] = np.maximum(most[:, targets], np.maximum.reduceat(np.abs(values).max(axis=0), edges))
            largest = np.maximum(largest, most.max(axis=0))
            reach = reach + most.sum(axis=0)
            spikes += (most > 0).sum(axis=0)
    finest = np.minimum(WEIGHT_LIMIT / largest, np.maximum(_LIMIT // LARGEST_AMPLITUDE - spikes / 2, 1) / reach)
    connections = []
    for first, _ in sources:
        parts = [Synapses.of(*np.zeros((4, 0)))[:4]]
        for unit, (targets, values) in enumerate(effects):
            late = values[:, FORESIGHT + first :]
            neurons = unit * PHASES + np.arange(PHASES)[:, None, None]
            weights = -np.rint(late * finest[targets]) * (np.abs(late) > FAINT)
            parts.append(Synapses.of(neurons, targets, np.arange(late.shape[1])[:, None], weights)[:4])
        connections.append(Synapses._make([*map(np.concatenate, zip(*parts)), 0]))
    return connections, _gain(bid / AMPLITUDE_ONE / finest)
