"""Joins the groups' outputs: from their own units, channels and times to those of the recording."""

from collections.abc import Mapping

import numpy as np

from ..matching.classification import FIT
from ..presets.parts import Event, GroupOutput
from .model import Model
from .output import LABELLED, Output

#: The filters need this long at each end of a stream, which is not worth calling a gap.
EDGE_S = 5e-3


def join_outputs(model: Model, groups: Mapping[int, GroupOutput], received: int, output: Output) -> None:
    """Add to ``output`` what the ``groups``, by index, have made of the first ``received`` samples."""
    length = received - model.origin
    in_order = sorted(groups.items())
    events = [
        Event(kind, model.origin + sample, model.unit_id(index, unit), model.unit_id(index, other))
        for index, own in in_order
        for kind, sample, unit, other in own.events
    ]
    output.events += sorted(events, key=lambda event: event.sample_index)
    for index, own in in_order:
        _add_findings(model, index, own, length, output)
    _add_spikes(model, [(index, own) for index, own in in_order if len(own.spikes)], length, output)


def _add_findings(model: Model, index: int, own: GroupOutput, length: int, output: Output) -> None:
    origin = model.origin
    if model.intake.unsurveyed is None:  # otherwise the groups may still change
        for sample, displacement in own.motion:
            output.motion.append((origin + min(sample, length - 1), index, displacement))
    for sample, unit, verdict in own.verdicts:
        unit_id = model.unit_id(index, unit)
        output.verdicts.append((origin + sample, unit_id, model.doubted(unit_id, verdict)))
    for sample, factor in own.gain_steps:
        output.gain_steps.append(((origin + sample) / model.sampling_frequency, factor))
    for sample, channel, factor in own.changed_channels:
        seconds = (origin + sample) / model.sampling_frequency
        output.changed_channels.append((seconds, int(model.groups[index].channels[channel]), factor))
    edge = EDGE_S * model.sampling_frequency
    for start, stop in own.gaps:
        if stop > edge and start < length - edge:
            output.gaps.append((index, origin + start, origin + min(stop, length)))
    if own.implant_log_ratio is not None:
        output.implant_log_ratios[index] = own.implant_log_ratio
    if own.mains_hz:
        output.mains_hz.add(own.mains_hz)
    for channel, fault in own.bad_channels:
        output.bad_channels.append((int(model.groups[index].channels[channel]), fault))


def _add_spikes(model: Model, groups: list[tuple[int, GroupOutput]], length: int, output: Output) -> None:
    if not groups:
        return
    # These may be a long recording's millions of spikes, so they are copied as seldom as can be.
    found = groups[0][1].spikes if len(groups) == 1 else np.concatenate([own.spikes for _, own in groups])
    ids = np.concatenate([model.ids_of(own.spikes["unit"] * len(model.groups) + index) for index, own in groups])
    order = np.argsort(found["time"], kind="stable")
    spikes = np.empty(len(found), LABELLED)
    spikes["sample_index"] = model.origin + np.clip(np.rint(found["time"][order]), 0, length - 1)
    spikes["unit_id"] = ids[order]
    spikes["amplitude"] = found["amplitude"][order]
    spikes["network_spikes"] = found["cost"][order]
    for name, _ in FIT:
        spikes[name] = found[name][order]
    output.spikes.append(spikes)

    inputs = [(index, *item) for index, own in groups for item in own.inputs]
    if inputs:
        output.inputs += [inputs[row] for row in order]
