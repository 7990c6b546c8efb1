"""Joins far contacts whose spikes coincide, before a new model has seen a sample."""

from collections.abc import Callable, Iterable

import numpy as np

from .._simd import Array
from ..frontend.coincidence import coinciding
from ..frontend.layout import Group, describe_joined, joined_by, surveyed_sets
from ..presets import ENGINES
from ..presets.labeller import design_of
from ..presets.parts import Context
from .excerpts import Reader, in_noise_levels, spread
from .model import Model

#: A stream's first samples are surveyed for this long. No unit takes effect so early, so no spike is later for it.
WAIT_S = 3.0
STRETCHES, STRETCH_S = 24, 1.0  # of a recording that is all at hand


def join_offline(model: Model, read: Reader, num_samples: list[int]) -> list[str]:
    """Decide from all parts of a recording. Returns the warnings."""
    if model.intake.unsurveyed is None:
        return []
    places = spread(num_samples, STRETCHES, round(STRETCH_S * model.sampling_frequency))
    return _join(model, lambda: (read(*place) for place in places))


def surveyed(model: Model, chunk: Array, last: bool, warnings: list[str], ahead: bool = False) -> Array:
    """The samples that can go on now. The first ones are kept here, until the groups are known.

    With ``ahead`` they go on meanwhile, and come again if the groups change, so that the learner need not catch up.
    """
    intake, groups, needed = model.intake, model.groups, round(WAIT_S * model.sampling_frequency)
    if (waiting := intake.unsurveyed) is None:
        return chunk
    waiting.append(np.array(chunk, np.float32))
    if not model.received or (model.received < needed and not last):
        ahead &= intake.surveyed_ahead > 0 or len(waiting) == 1
        intake.surveyed_ahead += len(chunk) * ahead
        return chunk if ahead else chunk[:0]
    held, taken, intake.surveyed_ahead = np.concatenate(waiting), intake.surveyed_ahead, 0
    warnings += _join(model, lambda: [held[:needed]], only_one=True)
    return held[taken:] if model.groups is groups else held


def _join(model: Model, stretches: Callable[[], Iterable[Array]], only_one: bool = False) -> list[str]:
    model.intake.unsurveyed, rate, pairs = None, model.sampling_frequency, []
    for channels, locations in surveyed_sets(model.groups):
        design = design_of(Context(model.settings, rate, Group(0, channels, locations)))._replace(
            reference=False, mains=False
        )
        signals = (in_noise_levels(samples[:, channels], design) for samples in stretches())
        pairs += channels[coinciding(signals, locations, only_one)].tolist()
    if not pairs:
        return []
    before, model.groups = model.groups, joined_by(model.groups, pairs)
    model.engines = [ENGINES[model.settings.preset](context) for context in model.contexts()]
    vars(model).pop("loops", None)
    new = [group for group in model.groups if not any(group is old for old in before)]
    return [describe_joined(new, "their spikes coincide") + " To keep them apart, give them different groups."]
