"""Joins far contacts whose spikes coincide, before a new model has any units."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future

import numpy as np

from .._kernels import Array
from .._kernels.threads import background
from ..frontend.coincidence import coinciding
from ..frontend.excerpts import Reader, in_noise_levels, spread
from ..frontend.layout import describe_joined, joined_by, surveyed_sets
from ..presets.labeller import plain_design
from .model import Model

#: This much of a stream's start is surveyed, in the background.
SURVEY_S = 3.0
#: The answer is needed by this time. No unit takes effect so early, so no spike is later for it.
SURVEY_DUE_S = 3.5
#: Of a recording that is all at hand, this many stretches are surveyed.
NUM_STRETCHES = 24
#: The length of each.
STRETCH_S = 1.0


def join_offline(model: Model, read: Reader, num_samples: list[int]) -> list[str]:
    """Decide from all parts of a recording. Returns the warnings."""
    if model.intake.unsurveyed is None:
        return []
    places = spread(num_samples, NUM_STRETCHES, round(STRETCH_S * model.sampling_frequency))
    return _join(model, _coinciding_pairs(model, lambda: (read(*place) for place in places)))


class Survey:
    """Of the start of a stream."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.job: Future[list[list[int]]] | None = None

    def let_through(self, chunk: Array, last: bool, warnings: list[str], meanwhile: bool) -> Array:
        """The samples that can go on now. The first ones are kept here, until the groups are known.

        With ``meanwhile`` they go on at once, so that the learner need not catch up; and again if the groups change.
        """
        model = self.model
        intake = model.intake
        waiting = intake.unsurveyed
        if waiting is None:
            return chunk
        waiting.append(np.array(chunk, np.int16 if chunk.dtype == np.int16 else np.float32))
        seconds = model.received / model.sampling_frequency
        if seconds and not self.job and (seconds >= SURVEY_S or last):
            self.job = background("nss-survey").submit(self._survey, list(waiting))

        if not self.job or (seconds < SURVEY_DUE_S and not last):
            has_held_none_back = intake.surveyed_ahead > 0 or len(waiting) == 1
            if meanwhile and has_held_none_back:
                intake.surveyed_ahead += len(chunk)
                return chunk
            return chunk[:0]

        num_passed = intake.surveyed_ahead
        intake.surveyed_ahead = 0
        groups = model.groups
        warnings += _join(model, self.job.result())
        if model.groups is groups and num_passed:
            return np.concatenate(_after(waiting, num_passed))
        return np.concatenate(waiting)

    def _survey(self, chunks: list[Array]) -> list[list[int]]:
        first = np.concatenate(chunks, dtype=np.float32)[: round(SURVEY_S * self.model.sampling_frequency)]
        return _coinciding_pairs(self.model, lambda: [first], only_one=True)


def _after(chunks: list[Array], num_frames: int) -> list[Array]:
    """All but so many, which fill whole chunks."""
    ends = np.cumsum([len(chunk) for chunk in chunks])
    return chunks[min(int(np.searchsorted(ends, num_frames, "right")), len(chunks) - 1) :]


def _coinciding_pairs(
    model: Model, stretches: Callable[[], Iterable[Array]], only_one: bool = False
) -> list[list[int]]:
    pairs = []
    for channels, locations in surveyed_sets(model.groups):
        design = plain_design(model.settings, model.sampling_frequency, len(channels))
        columns = slice(None) if np.array_equal(channels, np.arange(model.num_channels)) else channels
        signals = (in_noise_levels(samples[:, columns], design) for samples in stretches())
        pairs += channels[coinciding(signals, locations, only_one)].tolist()
    return pairs


def _join(model: Model, pairs: list[list[int]]) -> list[str]:
    model.intake.unsurveyed = None
    if not pairs:
        return []
    before = model.groups
    model.use_groups(joined_by(before, pairs))
    new = [group for group in model.groups if not any(group is old for old in before)]
    return [describe_joined(new, "their spikes coincide") + " To keep them apart, give them different groups."]
