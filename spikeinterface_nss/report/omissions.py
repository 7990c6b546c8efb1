"""What the model knows and the sorting does not hold, and why."""

from typing import Any

import numpy as np

from ..engine.offline.run import MIN_UNIT_SPIKES
from ..presets.adaptive import Adaptive
from .packing import figure, packed
from .run import SortedRun

SHOWN_CHANNELS = 4


def omissions(run: SortedRun) -> list[tuple[str, list[dict[str, Any]]]]:
    """By reason. The largest waveform comes first, within a reason and among them."""
    model = run.model
    returned = set(run.result.units["unit_id"].tolist())
    found = []
    if model is None:
        return []
    for index, (group, engine) in enumerate(zip(model.groups, model.engines)):
        if not isinstance(engine, Adaptive):
            continue
        for unit in engine.learner.units:
            name = int(model.unit_ids(index, unit.reported_id))
            if name in returned:
                continue
            quality, reason = model.doubted(name, unit.verdict)[:2]
            if quality == "mua" and model.settings.min_quality == "good":
                reason = f"{reason} That is mua, and min_quality is good."
            elif unit.is_from_model:
                reason = "It comes from the saved model, and was not found in this recording."
            elif quality != "noise" or model.settings.min_quality == "noise":
                reason = f"It was given fewer than {MIN_UNIT_SPIKES} spikes."
            shape = engine.learner.transform.in_noise_levels(unit.template, unit.neighbourhood)
            rows = np.sort(np.argsort(-np.abs(shape).max(axis=1), kind="stable")[:SHOWN_CHANNELS])
            omission = {
                "unit_id": name if max(unit.unit_id, unit.former_id) >= 0 else None,  # if it ever had one
                "peak_channel": int(group.channels[unit.peak_channel]),
                "snr": figure(abs(unit.peak)) or 0.0,
                "spikes": int(unit.num_spikes),  # that it matched while the model learned
                "shape": packed(shape[rows]),
            }
            found.append((abs(unit.peak), reason, omission))
    reasons: dict[str, list[dict[str, Any]]] = {}
    for _, reason, omission in sorted(found, key=lambda item: -item[0]):
        reasons.setdefault(reason, []).append(omission)
    return list(reasons.items())
