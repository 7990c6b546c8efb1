"""Sorts waveforms that are already detected and cut."""

from typing import Any

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..frontend.ends import sign_of
from ..parameters import Settings
from ..presets.adaptive import Adaptive
from ..storage.container import PathLike
from .learning import sort_snippets

#: A shorter snippet holds no whole trough.
SHORTEST_S = 0.5e-3
#: A longer one is taken for a mix-up of the axes.
LONGEST_S = 20e-3
#: Snippets without times are given intervals in this range: too long for a burst or an echo, and irregular.
UNTIMED_S = (0.03, 0.06)
#: A shorter snippet ends within its spike.
WHOLE_S = 2.5e-3


def sort_waveforms(
    waveforms: Any, sample_indices: Any, sampling_frequency: float, *, save_model: PathLike | None = None, **params: Any
) -> Array:
    """Label band-passed snippets from one group of channels, such as a tetrode.

    Parameters
    ----------
    waveforms : array (spikes, samples, channels)
        From 1 ms long, and aligned on their peaks or on a threshold crossing, which may be at any sample.
    sample_indices : array (spikes,) or None
        When each occurred. None, equal values, or a mere count from 0 or 1, say that the times are unknown.
    sampling_frequency : float
        In Hz.
    save_model : path, optional
        Where to write the learned model.
    **params
        Those of ``run_sorter("nss", ...)``, among them ``model`` and ``learn``.

    Returns
    -------
    array (spikes,)
        The unit of each, in the order given; -1 is no unit.
    """
    snippets = np.asarray(waveforms)
    frames = np.zeros(snippets.shape[:1]) if sample_indices is None else np.asarray(sample_indices)
    if snippets.ndim != 3 or snippets.dtype.kind not in "iuf":
        raise ValueError(
            f"waveforms must be numbers of shape (spikes, samples, channels), not {snippets.dtype} {snippets.shape}."
        )
    if frames.shape != snippets.shape[:1] or frames.dtype.kind not in "iuf" or not np.isfinite(frames).all():
        raise ValueError(f"sample_indices must be {len(snippets)} finite numbers, not {frames.dtype} {frames.shape}.")
    channels = snippets.shape[2]
    bundle = np.linspace(0, 1, channels)  # positions so close that every channel sees every neuron
    model = Model.start(sampling_frequency, channels, bundle, None, params)
    if model.settings.backend == "chip":
        raise ValueError("backend='chip' takes a continuous signal, not snippets. For those, see loihi.export.")
    if not SHORTEST_S <= snippets.shape[1] / sampling_frequency <= LONGEST_S:
        raise ValueError(
            f"waveforms of shape {snippets.shape} last {1e3 * snippets.shape[1] / sampling_frequency:.2g} ms, and must "
            f"last {1e3 * SHORTEST_S:g} to {1e3 * LONGEST_S:g} ms. The axes are (spikes, samples, channels)."
        )
    if len(model.groups) > 1:
        raise ValueError(f"The model has {len(model.groups)} groups of channels, and sort_waveforms takes one.")
    usable = np.flatnonzero(np.isfinite(snippets).all(axis=(1, 2)) & snippets.any(axis=(1, 2)))
    labels = np.full(len(snippets), -1, np.int64)
    if len(usable):
        order, times = _timed(frames.astype(np.float64), usable, sampling_frequency, model.settings)
        labels[order] = _label(model, snippets[order].astype(np.float32), times, sampling_frequency)
    if save_model is not None:
        model.save(save_model)
    return model.unit_ids(0, labels)


def _label(model: Model, snippets: Array, times_s: Array, sampling_frequency: float) -> Array:
    engine = model.engines[0]
    context = model.contexts()[0]
    if not isinstance(engine, Adaptive):
        return engine.label_snippets(snippets, times_s, context)
    intake = model.intake
    if engine.learner.noise is None:  # a new model is set up by its first snippets
        intake.aligns_snippets |= snippets.shape[1] < WHOLE_S * sampling_frequency
        intake.snippet_sign = sign_of(snippets)
    return sort_snippets(engine, snippets, times_s, context, intake.aligns_snippets, intake.snippet_sign)


def _timed(frames: Array, usable: Array, sampling_frequency: float, settings: Settings) -> tuple[Array, Array]:
    """The ``usable`` rows in order, and their times in seconds. Unknown times are made up so that they tell nothing."""
    order = usable[np.argsort(frames[usable], kind="stable")]
    if np.ptp(frames) > len(frames):
        return order, (frames[order] - frames[order[0]]) / sampling_frequency
    rng = np.random.default_rng(settings.seed)
    times = np.cumsum(rng.uniform(*UNTIMED_S, len(order)))
    return order if settings.causal else rng.permutation(order), times  # they may have been given neuron by neuron
