"""An offline sort from start to end: a model and a recording in, a result with its warnings out."""

import warnings
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._kernels import Array
from ._kernels.ahead import compiling_ahead
from .diagnostics.channel_map import doubt_map
from .diagnostics.explanations import explain, explain_unexplained
from .diagnostics.unexplained import note_unexplained
from .engine.clipping_monitor import clipped_in_recording
from .engine.model import Model
from .engine.offline.run import NO_CLEANING, Cleaning, feed_recording
from .engine.output import Output, warn_of
from .engine.saved_ids import Renumbering, copy_saved_learners, doubt_model, settle_ids
from .frontend.excerpts import Reader
from .frontend.layout import Group
from .matching.shapes import BUNDLE_CHANNELS
from .stimuli.artefact import Artefact
from .stimuli.cleaning import NO_SPANS, CleanReader, GroupCleaner
from .stimuli.learning import GroupSignal, learn_artefact
from .stimuli.responses import measure_responses
from .storage.journal import RECORD, SPIKE
from .storage.result import EVENT, Result, gap_dtype


class Protocol(NamedTuple):
    """What the experimenter did during a recording. Each array has rows of a segment, a start and a stop."""

    stimuli: Array = NO_SPANS  # whose artefact is subtracted
    blanks: Array = NO_SPANS  # which are left out

    def description(self) -> dict[str, str | None]:
        return {
            name: f"{len(spans)} with the checksum {zlib.crc32(spans.astype('<i8').tobytes()):08x}"
            if len(spans)
            else None
            for name, spans in self._asdict().items()
        }


NO_PROTOCOL = Protocol()


def sort_recording(
    model: Model,
    read: Reader,
    num_samples: list[int],
    channel_names: Sequence[Any],
    folder: Path | None = None,
    protocol: Protocol = NO_PROTOCOL,
) -> Result:
    """With a ``folder``, the run is saved there as it goes, or goes on from there."""
    saved_learners = {} if model.settings.causal else copy_saved_learners(model)
    with compiling_ahead(_kernel_uses(model)):
        cleaning = _cleaning_of(protocol, model, read, num_samples)
        output = feed_recording(model, read, num_samples, folder=folder, cleaning=cleaning)
    if saved_learners:
        _renumber(model, output, settle_ids(model, saved_learners, np.unique(output.all_spikes()["unit_id"])))
    elif model.settings.model:
        output.warnings += doubt_model(model, np.unique(output.all_spikes()["unit_id"]))
    read = cleaning.around(read)
    output.clipped = clipped_in_recording(read, num_samples, model.sampling_frequency)
    result = _result_of(model, num_samples, output, warn_of(output, channel_names))

    if len(protocol.stimuli):
        result.stimulation = measure_responses(
            model, result, lambda *at: model.intake.scaled(read(*at)), protocol.stimuli
        )

    counts = note_unexplained(model, result, read, bool(output.mains_hz))
    messages = [*cleaning.warnings]
    messages += doubt_map(model, read, num_samples, channel_names)
    messages += explain(model, result, read)
    messages += explain_unexplained(model, result, counts)
    for message in messages:
        result.warnings.append(message)
        warnings.warn(message, stacklevel=2)
    return result


def _renumber(model: Model, output: Output, renumbering: Renumbering) -> None:
    spikes = output.all_spikes()
    spikes["unit_id"] = renumbering.of(spikes["unit_id"])
    output.spikes = [spikes[spikes["unit_id"] >= 0]]
    output.warnings += renumbering.warnings
    new_ids = {old: new for old, new in renumbering.new_ids.items() if new >= 0}
    for events in output.events, model.events:
        events[:] = [
            event._replace(
                unit_id=new_ids.get(event.unit_id, event.unit_id), other_id=new_ids.get(event.other_id, event.other_id)
            )
            for event in list(events)
        ]


def _kernel_uses(model: Model) -> set[str]:
    if model.settings.preset != "adaptive":
        return set()
    way = "live" if model.settings.causal else "offline"
    return {f"{way} {'probe' if len(group.channels) > BUNDLE_CHANNELS else 'bundle'}" for group in model.groups}


def _cleaning_of(protocol: Protocol, model: Model, read: Reader, num_samples: list[int]) -> Cleaning:
    """Each group has an artefact of its own, so that one which saturates costs the others nothing."""
    if not any(map(len, protocol)):
        return NO_CLEANING._replace(description=protocol.description())
    groups = model.groups if len(protocol.stimuli) else []
    artefacts = []
    for group in groups:
        own = CleanReader(partial(_read_channels, read, group.channels), None, protocol.blanks)
        signal = GroupSignal(own, num_samples, len(group.channels))
        new_model = partial(model.blank_model_of, group)
        artefacts.append(learn_artefact(signal, model.sampling_frequency, protocol.stimuli, new_model))
    messages = [_describe_gaps(group, own, model, protocol) for group, own in zip(groups, artefacts) if own]
    channels = [group.channels for group in groups]
    around = partial(GroupCleaner, artefacts=list(zip(channels, artefacts)), blanks=protocol.blanks)
    return Cleaning(protocol.description(), around, [message for message in messages if message])


def _read_channels(read: Reader, channels: Array, segment: int, start: int, stop: int) -> Array:
    return read(segment, start, stop)[:, channels]


def _describe_gaps(group: Group, artefact: Artefact, model: Model, protocol: Protocol) -> str:
    if len(artefact.gaps) < len(protocol.stimuli) / 2:
        return ""
    length_ms = 1e3 * np.ptp(artefact.gaps[:, 1:], axis=1).sum() / len(protocol.stimuli) / model.sampling_frequency
    return (
        f"In group {group.label}, about {length_ms:.1f} ms of each stimulus saturates or cannot be subtracted. "
        "Spikes in that stretch, and in the 2 ms after it, are missing."
    )


def _result_of(model: Model, num_samples: list[int], output: Output, messages: list[str]) -> Result:
    """Divide into segments the ``output`` of a model that took them one after another."""
    starts = np.cumsum([0, *num_samples[:-1]], dtype=np.int64)

    def locate(samples: Any) -> tuple[Any, Any]:
        segments = np.searchsorted(starts, samples, side="right") - 1
        return segments, samples - starts[segments]

    found = output.all_spikes()
    spikes = np.empty(len(found), RECORD)
    stored = list(SPIKE.names or ())
    spikes[stored] = found[stored]
    spikes["segment_index"], spikes["sample_index"] = locate(found["sample_index"])

    units = model.units(ended=True)
    gaps = np.zeros(len(output.gaps), gap_dtype(units))
    for row, (group, start, stop) in enumerate(sorted(output.gaps, key=lambda gap: (gap[1], gap[0]))):
        segment, first = locate(start)
        gaps[row] = segment, model.groups[group].label, first, first + stop - start
    events = [(*locate(sample), kind, unit_id, other_id) for kind, sample, unit_id, other_id in output.events]
    motion = [(*locate(sample), group, displacement) for sample, group, displacement in output.motion]
    return Result(
        model.sampling_frequency,
        num_samples,
        spikes,
        units[np.isin(units["unit_id"], spikes["unit_id"])],
        np.array(events, EVENT),
        gaps,
        messages,
        [0] * len(num_samples),
        model.motion(motion),
    )
