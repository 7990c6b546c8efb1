"""Curates units across a model's groups, each of whose learners sees only its own channels."""

from itertools import compress

import numpy as np
from scipy.spatial import KDTree

from .._kernels import Array
from ..curation.groups import AllSpikes, reasons_across
from ..curation.reasons import Reason
from ..frontend.layout import INDEPENDENT_UM, Group
from ..presets.parts import Event
from ..storage.journal import SPIKE
from .model import Model
from .output import LABELLED, Output

#: A stream's units are checked this often.
EVERY_S = 3.0
#: A check looks at the spikes of this long.
WINDOW_S = 30.0
#: It looks at no more spikes than this, so that it holds up no label.
MAX_SPIKES = 1 << 14
#: A group of this many wires tells a neuron's field from a leak into one of them.
BUNDLE_WIRES = 3
_STORED_PART = LABELLED[list(SPIKE.names or ())]


def is_needed(model: Model) -> bool:
    return len(model.groups) > 1 and model.settings.preset == "adaptive"


def distant_groups(groups: list[Group]) -> Array:
    """(groups, groups): which are bundles of wires that are known to lie far apart."""
    are_placed = np.array([len(g.channels) >= BUNDLE_WIRES and np.ptp(g.locations, axis=0).any() for g in groups])
    owners = np.repeat(np.arange(len(groups)), [len(group.channels) for group in groups])
    locations = np.concatenate([group.locations for group in groups])
    close = KDTree(locations).query_pairs(INDEPENDENT_UM, output_type="ndarray")
    are_distant = np.outer(are_placed, are_placed)
    are_distant[owners[close[:, 0]], owners[close[:, 1]]] = False
    return are_distant & are_distant.T


def reasons_in(model: Model, spikes: Array, are_distant: Array) -> dict[int, Reason | None]:
    """By id, for the units that have enough of these SPIKE."""
    spikes = spikes[np.argsort(spikes["sample_index"], kind="stable")]
    ids, units = np.unique(spikes["unit_id"], return_inverse=True)
    groups = np.array([model.home_of(unit_id)[0] for unit_id in ids.tolist()], np.int64)
    trains = AllSpikes(spikes["sample_index"] / model.sampling_frequency, units, spikes["amplitude"].astype(np.float64))
    found = reasons_across(trains, groups, are_distant)
    return {int(ids[unit]): reason for unit, reason in found.items() if not model.is_adopted(int(ids[unit]))}


def check_recording(model: Model, spikes: Array) -> None:
    for unit_id, reason in reasons_in(model, spikes, distant_groups(model.groups)).items():
        model.set_doubt(unit_id, reason)


class StreamCheck:
    """Checks at fixed samples, so that results do not depend on the chunks."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.period = round(EVERY_S * model.sampling_frequency)
        self.are_distant = distant_groups(model.groups)
        self.hidden = self._hidden()
        self.buffer = np.empty(2 * MAX_SPIKES, SPIKE)
        self._keep(model.recent_spikes)

    def let_through(self, output: Output, num_known: int) -> None:
        """Note the spikes beyond the first ``num_known`` arrays, and take out those of units that are not shown."""
        if self.model.settings.learn:
            for spikes in output.spikes[num_known:]:
                self._add(spikes.view(_STORED_PART))
        if not self.hidden:
            return
        spikes = np.concatenate(output.spikes[num_known:])
        is_shown = [unit_id not in self.hidden for unit_id in spikes["unit_id"].tolist()]
        output.spikes[num_known:] = [spikes[is_shown]] if any(is_shown) else []
        if output.inputs:
            output.inputs[-len(spikes) :] = compress(output.inputs[-len(spikes) :], is_shown)

    def check(self, sample: int, output: Output) -> None:
        model = self.model
        if not model.settings.learn:
            return
        spikes = model.recent_spikes[-MAX_SPIKES:]
        self._keep(spikes[spikes["sample_index"] > sample - WINDOW_S * model.sampling_frequency])
        for unit_id, reason in reasons_in(model, model.recent_spikes, self.are_distant).items():
            before = model.verdict_of(unit_id)
            if reason is model.doubts.get(unit_id) or before is None:
                continue
            model.set_doubt(unit_id, reason)
            verdict = model.verdict_of(unit_id) or before
            if verdict.quality != before.quality:
                output.verdicts.append((sample, unit_id, verdict))
            if (verdict.quality == "noise") != (before.quality == "noise"):
                kind = "retirement" if verdict.quality == "noise" else "birth"
                output.events.append(Event(kind, sample, unit_id, -1))
        self.hidden = self._hidden()

    def _hidden(self) -> set[int]:
        return {unit_id for unit_id in self.model.doubts if self.model.is_hidden(unit_id)}

    def _add(self, spikes: Array) -> None:
        count = len(self.model.recent_spikes)
        if count + len(spikes) > len(self.buffer):
            self._keep(np.concatenate([self.model.recent_spikes, spikes.astype(SPIKE)]))
        else:
            self.buffer[count : count + len(spikes)] = spikes
            self.model.recent_spikes = self.buffer[: count + len(spikes)]

    def _keep(self, spikes: Array) -> None:
        spikes = spikes[-MAX_SPIKES:]
        self.buffer[: len(spikes)] = spikes
        self.model.recent_spikes = self.buffer[: len(spikes)]
