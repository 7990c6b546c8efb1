"""Finds the factor from new data to the scale of a saved model, from declared gains and from the noise."""

import warnings

import numpy as np

from .._kernels import Array
from ..frontend.conditioner import Conditioner
from ..frontend.mains import without_hum
from ..frontend.noise import FLAT, NOISY, measure_levels, valid_columns
from ..presets.adaptive import Adaptive
from .model import Model

#: Seconds at which the first samples are looked at. Only the last look may go by the noise alone.
LOOKS_S = (0.02, 0.1, 0.3)
#: Factors by which the noise may differ from the model's, and still be taken for a change of noise and not of gain.
TOLERANCE, DECLARED_TOLERANCE = 1.4, 3.0
FEWEST_SHARE = 0.25  # of the samples of a look, that must lie outside gaps


def admitted(model: Model, chunk: Array, last: bool = False) -> Array:
    """The samples that the loops can take now. The first ones wait here, until their scale is known."""
    intake = model.intake
    chunk = intake.aligned(chunk, last)
    if intake.unscaled is None:
        return intake.scaled(chunk)
    looks = [round(seconds * model.sampling_frequency) for seconds in LOOKS_S]
    seen, held, start = len(intake.unscaled), np.concatenate([intake.unscaled, chunk], dtype=np.float32), 0
    while True:
        left = len(held) - start
        due = [(size, size == looks[-1]) for size in looks if seen < size <= left]
        due += [(left, True)] if last and looks[0] <= left < looks[-1] else []
        if any(_decide(model, held[start : start + size], final) for size, final in due):
            intake.unscaled = None
            return np.concatenate([held[:start], intake.scaled(held[start:])])
        if left < looks[-1]:
            start = len(held) if last else start
            intake.unscaled = held[start:].copy()
            return held[:start]
        seen, start = 0, start + looks[-1]  # a gap, which is the same on any scale


def is_other_gain(ratio: float, tolerance: float = TOLERANCE) -> bool:
    return not 1 / tolerance <= ratio <= tolerance


def _decide(model: Model, samples: Array, final: bool) -> bool:
    """Set the scales, if these samples tell them."""
    intake, ones, known = model.intake, np.ones(model.num_channels), _model_levels(model)
    if not known.any():
        intake.model_uv = intake.data_uv
        return True
    found = _data_levels(model, samples)
    if not (usable := (known > FLAT * np.median(known)) & (found > FLAT * np.median(found))).any():
        return False
    ratios = known[usable] / found[usable]
    # Where only one side declares its gain, the other is likely to be in µV, or else on the same scale.
    declared = (ones if intake.data_uv is None else intake.data_uv) / (
        ones if intake.model_uv is None else intake.model_uv
    )
    guesses = [(declared, TOLERANCE), (ones, TOLERANCE)]
    guesses.sort(key=lambda guess: abs(np.log(np.median(ratios / guess[0][usable]))))
    gains = [item for item in (intake.data_uv, intake.model_uv) if item is not None]
    if len(gains) == 2 and not np.allclose(gains, 1):  # gains of 1 are often a default that nobody set
        guesses.insert(0, (declared, DECLARED_TOLERANCE))
    for scales, tolerance in guesses:
        if not is_other_gain(float(np.median(ratios / scales[usable])), tolerance):
            intake.scales = None if np.allclose(scales, 1) else scales.astype(np.float32)
            return True
    if final:
        scales = min((declared, ones), key=lambda guess: np.std(np.log(ratios / guess[usable]))).copy()
        factor = float(np.median(ratios / scales[usable]))
        own = ratios / scales[usable] / factor  # a channel far from the rest is faulty, and is left to look so
        scales[usable] *= [r if is_other_gain(r) and not is_other_gain(r, NOISY) else 1.0 for r in own]
        intake.scales = (factor * scales).astype(np.float32)
        warnings.warn(
            f"The noise is {1 / np.median(ratios):.3g} times that of the model's data. That was taken for another "
            "gain, and the samples were scaled to the model.",
            stacklevel=2,
        )
    return final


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
        channels, design = context.group.channels, engine.design(context)
        signal = Conditioner.at_rest(len(channels), design).filter(samples[:, channels], design._replace(mains=False))
        if len(columns := valid_columns(signal)) > FEWEST_SHARE * signal.body.shape[1]:
            levels[channels] = measure_levels(without_hum(signal.body) if design.mains else signal.body, columns)
    return levels
