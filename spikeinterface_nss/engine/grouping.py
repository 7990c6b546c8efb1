"""Joins far contacts whose spikes coincide, before a new model has seen a sample."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future

import numpy as np

from .._kernels import Array
from .._kernels.threads import background
from ..frontend.coincidence import coinciding
from ..frontend.excerpts import Reader, in_noise_levels, spread
from ..frontend.layout import describe_joined, joined_by, surveyed_sets
from ..presets import ENGINES
from ..presets.labeller import plain_design
from .model import Model

#: A stream's first SURVEY_S are surveyed, in the background, by DUE_S. No unit takes effect so early, so no
#: spike is later for it.
SURVEY_S, DUE_S = 3.0, 3.5
STRETCHES, STRETCH_S = 24, 1.0  # of a recording that is all at hand


def join_offline(model: Model, read: Reader, num_samples: list[int]) -> list[str]:
    """Decide from all parts of a recording. Returns the warnings."""
    if model.intake.unsurveyed is None:
        return []
    places = spread(num_samples, STRETCHES, round(STRETCH_S * model.sampling_frequency))
    return _join(model, _pairs(model, lambda: (read(*place) for place in places)))


class Survey:
    """Of the start of a stream."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.job: Future[list[list[int]]] | None = None

    def let_through(self, chunk: Array, last: bool, warnings: list[str], ahead: bool) -> Array:
        """The samples that can go on now. The first ones are kept here, until the groups are known.

        With ``ahead`` they go on meanwhile, and come again if the groups change, so that the learner need not catch up.
        """
        model, intake, groups = self.model, self.model.intake, self.model.groups
        if (waiting := intake.unsurveyed) is None:
            return chunk
        waiting.append(np.array(chunk, np.int16 if chunk.dtype == np.int16 else np.float32))
        seconds = model.received / model.sampling_frequency
        if seconds and not self.job and (seconds >= SURVEY_S or last):
            self.job = background("nss-survey").submit(self._pairs, list(waiting))
        if not self.job or (seconds < DUE_S and not last):
            ahead &= intake.surveyed_ahead > 0 or len(waiting) == 1
            intake.surveyed_ahead += len(chunk) * ahead
            return chunk if ahead else chunk[:0]
        taken, intake.surveyed_ahead = intake.surveyed_ahead, 0
        warnings += _join(model, self.job.result())
        if model.groups is groups and taken:
            return np.concatenate(_after(waiting, taken))
        return np.concatenate(waiting)

    def _pairs(self, chunks: list[Array]) -> list[list[int]]:
        first = np.concatenate(chunks, dtype=np.float32)[: round(SURVEY_S * self.model.sampling_frequency)]
        return _pairs(self.model, lambda: [first], only_one=True)


def _after(chunks: list[Array], frames: int) -> list[Array]:
    """All but so many, which fill whole chunks."""
    ends = np.cumsum([len(chunk) for chunk in chunks])
    return chunks[min(int(np.searchsorted(ends, frames, "right")), len(chunks) - 1) :]


def _pairs(model: Model, stretches: Callable[[], Iterable[Array]], only_one: bool = False) -> list[list[int]]:
    rate, pairs = model.sampling_frequency, []
    for channels, locations in surveyed_sets(model.groups):
        design = plain_design(model.settings, rate, len(channels))
        columns = slice(None) if np.array_equal(channels, np.arange(model.num_channels)) else channels
        signals = (in_noise_levels(samples[:, columns], design) for samples in stretches())
        pairs += channels[coinciding(signals, locations, only_one)].tolist()
    return pairs


def _join(model: Model, pairs: list[list[int]]) -> list[str]:
    model.intake.unsurveyed = None
    if not pairs:
        return []
    before, model.groups = model.groups, joined_by(model.groups, pairs)
    model.engines = [ENGINES[model.settings.preset](context) for context in model.contexts()]
    vars(model).pop("loops", None)
    new = [group for group in model.groups if not any(group is old for old in before)]
    return [describe_joined(new, "their spikes coincide") + " To keep them apart, give them different groups."]
