"""What the model knows and the sorting does not hold, and why."""

from typing import NamedTuple

import numpy as np

from .._simd import Array
from ..presets.adaptive import Adaptive
from ..storage.result import Result
from ..stream.model import Model
from ..stream.offline import FEWEST_SPIKES

SHOWN_CHANNELS = 4
WIDTH, HEIGHT = 200, 60  # of a waveform's drawing


class Omission(NamedTuple):
    unit_id: int | None  # if it ever had one
    channel: int
    snr: float
    spikes: int  # that it matched while the model learned
    path: str  # of its waveform, for SVG


def omissions(model: Model | None, result: Result) -> dict[str, list[Omission]]:
    """By reason. The largest waveform comes first, within a reason and among them."""
    returned, found = set(result.units["unit_id"].tolist()), []
    for index, (group, engine) in enumerate(zip(model.groups, model.engines) if model else ()):
        assert model is not None
        if not isinstance(engine, Adaptive):
            continue
        for unit in engine.learner.units:
            if (name := int(model.unit_ids(index, unit.name))) in returned:
                continue
            quality, reason = unit.verdict[:2]
            if quality == "mua" and model.settings.min_quality == "good":
                reason = f"{reason} That is mua, and min_quality is good."
            elif unit.is_from_model:
                reason = "It comes from the saved model, and was not found in this recording."
            elif quality != "noise" or model.settings.min_quality == "noise":
                reason = f"It was given fewer than {FEWEST_SPIKES} spikes."
            shape = engine.learner.lens.in_noise_levels(unit.template, unit.site)
            named, channel = max(unit.unit_id, unit.former_id) >= 0, int(group.channels[unit.peak_channel])
            found.append(
                (reason, Omission(name if named else None, channel, abs(unit.peak), int(unit.count), _path(shape)))
            )
    reasons: dict[str, list[Omission]] = {}
    for reason, omission in sorted(found, key=lambda item: -item[1].snr):
        reasons.setdefault(reason, []).append(omission)
    return reasons


def _path(shape: Array) -> str:
    """The largest rows of ``shape`` (channels, samples), side by side."""
    heights = np.abs(shape).max(axis=1)
    rows = shape[np.sort(np.argsort(-heights, kind="stable")[:SHOWN_CHANNELS])]
    ys = np.rint(HEIGHT / 2 * (1 - 0.95 * rows / max(heights.max(), 1e-9))).astype(int)
    xs = (np.arange(len(rows))[:, None] + np.linspace(0, 0.9, shape.shape[1])) * WIDTH / len(rows)
    return "".join("M" + " ".join(f"{x:.0f},{y}" for x, y in zip(*line)) for line in zip(xs, ys))
