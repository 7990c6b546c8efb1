"""Finds the factor from new data to the scale of a saved model, from declared gains and from the noise."""

import warnings

import numpy as np

from .._kernels import Array
from ..frontend.conditioner import Conditioner
from ..frontend.intake import Intake
from ..frontend.mains import without_hum
from ..frontend.noise import FLAT, NOISY_CHANNEL_RATIO, measure_levels, valid_columns
from ..presets.adaptive import Adaptive
from .model import Model

#: The scale is tried on this much of the first signal, in turn. Only the last try may go by the noise alone.
TRIES_S = (0.02, 0.1, 0.3)
#: The noise may differ from the model's by this factor, and still be taken for a change of noise and not of gain.
TOLERANCE = 1.4
#: Where both sides declare their gain, it may differ by this factor.
DECLARED_TOLERANCE = 3.0
#: This share of a try's samples must lie outside gaps.
MIN_VALID_SHARE = 0.25


def on_the_models_scale(model: Model, chunk: Array, last: bool = False) -> Array:
    """The samples that can go on now. The first ones wait here, until their scale is known."""
    intake = model.intake
    chunk = intake.aligned(chunk, last)
    if intake.unscaled is None:
        return intake.scaled(chunk)
    sizes = [round(seconds * model.sampling_frequency) for seconds in TRIES_S]
    held = np.concatenate([intake.unscaled, chunk], dtype=np.float32)
    num_tried = len(intake.unscaled)
    start = 0
    while True:
        num_left = len(held) - start
        tries = [(size, size == sizes[-1]) for size in sizes if num_tried < size <= num_left]
        if last and sizes[0] <= num_left < sizes[-1]:
            tries.append((num_left, True))
        if any(_try_scales(model, held[start : start + size], is_final) for size, is_final in tries):
            intake.unscaled = None
            return np.concatenate([held[:start], intake.scaled(held[start:])])
        if num_left < sizes[-1]:
            if last:
                start = len(held)
            intake.unscaled = held[start:].copy()
            return held[:start]
        # These samples are a gap, which is the same on any scale.
        num_tried = 0
        start += sizes[-1]


def is_other_gain(ratio: float, tolerance: float = TOLERANCE) -> bool:
    return not 1 / tolerance <= ratio <= tolerance


def _try_scales(model: Model, samples: Array, is_final: bool) -> bool:
    """Set the scales, if these samples tell them."""
    intake = model.intake
    known = _model_levels(model)
    if not known.any():
        intake.model_uv = intake.data_uv
        return True
    found = _data_levels(model, samples)
    is_usable = (known > FLAT * np.median(known)) & (found > FLAT * np.median(found))
    if not is_usable.any():
        return False
    ratios = known[is_usable] / found[is_usable]

    # Where only one side declares its gain, the other is likely to be in µV, or else on the same scale.
    ones = np.ones(model.num_channels)
    data_uv = ones if intake.data_uv is None else intake.data_uv
    declared = data_uv / (ones if intake.model_uv is None else intake.model_uv)
    guesses = [(declared, TOLERANCE), (ones, TOLERANCE)]
    guesses.sort(key=lambda guess: abs(np.log(np.median(ratios / guess[0][is_usable]))))
    if _both_declare(intake):
        guesses.insert(0, (declared, DECLARED_TOLERANCE))
    for scales, tolerance in guesses:
        if not is_other_gain(float(np.median(ratios / scales[is_usable])), tolerance):
            intake.scales = None if np.allclose(scales, 1) else scales.astype(np.float32)
            return True
    if not is_final:
        return False

    scales = min((declared, ones), key=lambda guess: np.std(np.log(ratios / guess[is_usable]))).copy()
    factor = float(np.median(ratios / scales[is_usable]))
    # A channel may have a gain of its own. One that is far from the rest is faulty, and is left to look so.
    own_factors = ratios / scales[is_usable] / factor
    has_own_gain = [is_other_gain(own) and not is_other_gain(own, NOISY_CHANNEL_RATIO) for own in own_factors]
    scales[is_usable] *= np.where(has_own_gain, own_factors, 1.0)
    intake.scales = (factor * scales).astype(np.float32)
    warnings.warn(
        f"The noise is {1 / np.median(ratios):.3g} times that of the model's data. That was taken for another "
        "gain, and the samples were scaled to the model.",
        stacklevel=2,
    )
    return True


def _both_declare(intake: Intake) -> bool:
    """Gains of 1 are often a default that nobody set."""
    if intake.data_uv is None or intake.model_uv is None:
        return False
    return not np.allclose([intake.data_uv, intake.model_uv], 1)


def _model_levels(model: Model) -> Array:
    """Each channel's noise level as the model knows it, or 0."""
    levels = np.zeros(model.num_channels)
    for group, engine in zip(model.groups, model.engines):
        if not isinstance(engine, Adaptive):
            levels[group.channels] = engine.detector.levels[: len(group.channels)]
        elif engine.learner.noise is not None:
            levels[group.channels] = engine.learner.noise.levels
    return np.nan_to_num(levels, posinf=0)


def _data_levels(model: Model, samples: Array) -> Array:
    levels = np.zeros(model.num_channels)
    for engine, context in zip(model.engines, model.contexts()):
        channels = context.group.channels
        design = engine.design(context)
        signal = Conditioner.at_rest(len(channels), design).filter(samples[:, channels], design._replace(mains=False))
        columns = valid_columns(signal)
        if len(columns) > MIN_VALID_SHARE * signal.body.shape[1]:
            levels[channels] = measure_levels(without_hum(signal.body) if design.mains else signal.body, columns)
    return levels
