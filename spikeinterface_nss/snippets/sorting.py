"""Sorts waveforms that are already detected and cut."""

from typing import Any

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..engine.saved_ids import copy_saved_learners, settle_labels
from ..frontend.ends import sign_of
from ..parameters import Settings
from ..presets.adaptive import Adaptive
from ..presets.parts import GroupContext
from ..storage.container import PathLike
from .learning import sort_snippets
from .strips import no_labels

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
    check_snippets(model, snippets.shape)
    if len(model.groups) > 1:
        raise ValueError(f"The model has {len(model.groups)} groups of channels, and sort_waveforms takes one.")
    usable = np.flatnonzero(np.isfinite(snippets).all(axis=(1, 2)) & snippets.any(axis=(1, 2)))
    labels = np.full(len(snippets), -1, np.int64)
    saved_learners = copy_saved_learners(model)
    if len(usable):
        order, times = _timed(frames.astype(np.float64), usable, sampling_frequency, model.settings)
        snippets = snippets[order].astype(np.float32)
        set_up(model, snippets.shape[1], sign_of(snippets))
        labels[order] = model.unit_ids(0, label_group(model, 0, snippets, times)["unit"])
    settle_labels(model, saved_learners, [labels])
    if save_model is not None:
        model.save(save_model)
    return labels


def check_snippets(model: Model, shape: tuple[int, ...]) -> None:
    if model.settings.backend == "chip":
        raise ValueError("backend='chip' takes a continuous signal, not snippets. For those, see loihi.export.")
    length_s = shape[1] / model.sampling_frequency
    if not SHORTEST_S <= length_s <= LONGEST_S:
        raise ValueError(
            f"waveforms of shape {shape} last {1e3 * length_s:.2g} ms, and must "
            f"last {1e3 * SHORTEST_S:g} to {1e3 * LONGEST_S:g} ms. The axes are (spikes, samples, channels)."
        )


def set_up(model: Model, num_samples: int, sign: int) -> None:
    """A new model is set up by its first snippets: by their length, and by the way that they point."""
    if all(isinstance(engine, Adaptive) and engine.learner.noise is None for engine in model.engines):
        model.intake.aligns_snippets |= num_samples < WHOLE_S * model.sampling_frequency
        model.intake.snippet_sign = sign


def label_group(model: Model, index: int, snippets: Array, times_s: Array, drawn: Array | None = None) -> Array:
    """The SNIPPET_LABEL of each of one group's snippets, which are in order of time."""
    engine = model.engines[index]
    context = GroupContext(model.settings, model.sampling_frequency, model.groups[index], index=index)
    if isinstance(engine, Adaptive):
        intake = model.intake
        return sort_snippets(engine, snippets, times_s, context, intake.aligns_snippets, intake.snippet_sign, drawn)
    labels = no_labels(len(snippets))
    labels["unit"] = engine.label_snippets(snippets, times_s, context)
    return labels


def _timed(frames: Array, usable: Array, sampling_frequency: float, settings: Settings) -> tuple[Array, Array]:
    """The ``usable`` rows in order, and their times in seconds. Unknown times are made up so that they tell nothing."""
    order = usable[np.argsort(frames[usable], kind="stable")]
    if np.ptp(frames) > len(frames):
        return order, (frames[order] - frames[order[0]]) / sampling_frequency
    rng = np.random.default_rng(settings.seed)
    times = np.cumsum(rng.uniform(*UNTIMED_S, len(order)))
    return order if settings.causal else rng.permutation(order), times  # they may have been given neuron by neuron
