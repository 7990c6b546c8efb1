"""Says why a run found no spikes, or left out much of a recording or many of its large events."""

import numpy as np

from .._kernels import Array
from ..curation.reasons import ARTEFACTS, BY_SENTENCE
from ..engine.model import Model
from ..frontend.excerpts import Reader
from ..learning.bank import verdicts_of
from ..presets.adaptive import Adaptive
from ..storage.result import Result
from .unexplained import LARGE, Count

#: The user is told if more than this share of a group's samples was left out.
NOTABLE_SHARE = 0.05
#: More than this share explains why there are no units.
MOST_SHARE = 0.5
SHORT_S = 0.25  # in a shorter segment, the noise can hardly be measured, let alone a unit
LEARNING_S = 6.0  # a unit of a few Hz needs about this long to be born, and a causal run to use it
#: The cause is looked for at this many places.
EXAMINED_GAPS = 16
#: The length of each.
EXAMINED_S = 0.05
#: The user is told if this share of the large events is in no unit. Overlaps and rare neurons leave a few in a hundred.
HIGH_SHARE = 0.15
#: There must be this many of them.
MIN_UNEXPLAINED = 20
NAMED_GROUPS = 8


def explain(model: Model, result: Result, read: Reader) -> list[str]:
    """A sentence for each thing that the user would not expect of this ``result``."""
    lengths = np.array(result.num_samples)
    rate = model.sampling_frequency
    messages = []
    causes: dict[str, list[tuple[str, float]]] = {}
    for label in dict.fromkeys(group.label for group in model.groups):
        parts = [g for g in model.groups if g.label == label]
        gaps = result.gaps[result.gaps["group"] == label]
        share = (gaps["stop"] - gaps["start"]).sum() / lengths.sum() / len(parts)
        if share > NOTABLE_SHARE:
            cause = _cause(gaps, np.concatenate([part.channels for part in parts]), read, round(EXAMINED_S * rate))
            causes.setdefault(cause, []).append((str(label), share))
    for cause, found in causes.items():
        labels, shares = zip(*found)
        where = "the recording" if len(model.groups) == 1 else f"group {', '.join(labels)}"
        messages.append(f"{np.mean(shares):.0%} of {where} was left out, because {cause}.")
    if len(lengths) > 1 and lengths[lengths < SHORT_S * rate].sum() > MOST_SHARE * lengths.sum():
        messages.append(
            f"The recording is cut into {len(lengths)} segments, of {1e3 * np.median(lengths) / rate:.0f} ms at the "
            "median, which are too short to learn from. If they follow one another, concatenate them."
        )
    if not len(result.spikes):
        lost = any(share > MOST_SHARE for found in causes.values() for _, share in found) or len(messages) > len(causes)
        reason = "Too little of the recording could be used." if lost else explain_silence(model, lengths.sum() / rate)
        messages.append(f"No units were found. {reason}")
    return messages


def explain_unexplained(model: Model, result: Result, counts: list[Count]) -> list[str]:
    """A warning if the share is high, in all or in some groups, whose ``counts`` these are."""

    def is_high(large: int, unexplained: int) -> bool:
        return unexplained >= max(MIN_UNEXPLAINED, HIGH_SHARE * large)

    high = {index: count for index, count in enumerate(counts) if is_high(*count)}
    large, unexplained = np.sum(counts, axis=0)
    where = ""
    if not len(result.spikes) or not (high or is_high(large, unexplained)):
        return []
    if high and not is_high(large, unexplained):
        labels = [str(label) for label in dict.fromkeys(model.groups[index].label for index in high)]
        where = f" in group {', '.join(labels[:NAMED_GROUPS])}" + " and others" * (len(labels) > NAMED_GROUPS)
        large, unexplained = np.sum(list(high.values()), axis=0)
    return [
        f"{unexplained / large:.0%} of the events over {LARGE:g} noise levels{where} are in no returned unit "
        f"({unexplained} of {large} in a sample). They are artefacts, or neurons that were missed or are below "
        "min_quality: the report lists what was left out."
    ]


def _cause(gaps: Array, channels: Array, read: Reader, length: int) -> str:
    """What the raw samples look like, at even steps through the time that was left out."""
    ends = np.cumsum(gaps["stop"] - gaps["start"])
    causes = []
    for place in (np.arange(EXAMINED_GAPS) + 0.5) * ends[-1] / EXAMINED_GAPS:
        row = np.searchsorted(ends, place)
        gap = gaps[row]
        start = int(gap["stop"] - (ends[row] - place))
        samples = read(int(gap["segment_index"]), max(start - length, int(gap["start"])), start + 1)[:, channels]
        if not np.isfinite(samples).any(axis=1).all():
            causes.append("its samples are not numbers (NaN or infinite)")
        elif (samples[1:] == samples[:-1]).all(axis=1).sum() > len(samples) / 4:
            causes.append("its samples do not change: they are flat, blanked or saturated")
        else:
            causes.append("it is far above the noise level, as artefacts are")
    return max(dict.fromkeys(causes), key=causes.count)


def explain_silence(model: Model, seconds: float) -> str:
    settings = model.settings
    if not settings.learn and not len(model.units()):
        return "The frozen model has none."
    if not settings.learn:
        return "Nothing matches the frozen model's units: check that the channels and their order are the model's."
    if seconds < LEARNING_S:
        return f"The recording lasts only {seconds:.2g} s, which may be too short to learn a unit."
    verdicts = [v for e in model.engines if isinstance(e, Adaptive) for v in verdicts_of(e.learner).values()]
    reasons = [verdict.reason for verdict in verdicts if BY_SENTENCE[verdict.reason] in ARTEFACTS]
    if reasons:
        return f"What recurs was taken for an artefact: {max(reasons, key=reasons.count)} min_quality='noise' keeps it."
    sign = f" with peak_sign={settings.peak_sign!r}" * (settings.peak_sign in ("neg", "pos"))
    return (
        f"No waveform recurs above {settings.detect_threshold:g} noise levels{sign}. Either the recording holds only "
        "noise, or its count of channels, sample type or rate is not what was given."
    )
