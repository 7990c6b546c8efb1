"""Ends an offline run from a saved model: a unit has one of its ids only where that is more likely than not."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from .._kernels import Array
from ..curation.reasons import Reason
from ..learning.bank import update_priors
from ..learning.links.live import SAME_IMPLANT_LIVE
from ..learning.links.pairs import Comparison, Profiles, compare
from ..learning.links.profiles import GroupProfiles
from ..learning.links.saved import SavedLink, likely_links, links_of, present_profiles
from ..learning.links.transfer import forget_saved_past, restore_unit
from ..learning.state import LearnerState
from ..presets.adaptive import Adaptive
from ..storage.learner import learner_section, read_learner
from ..storage.serialiser import from_bytes, to_bytes
from .model import Model
from .profiles import groups_of

OTHER_IMPLANT = (
    "The model seems to be of another implant, or the electrodes have moved far: its neurons are not found in this "
    "recording. Check that the model and the order of the channels are right."
)


class Renumbering(NamedTuple):
    new_ids: dict[int, int]  # by the id that spikes have so far; -1 for those that are no unit's
    warnings: list[str]

    def of(self, unit_ids: Array) -> Array:
        ids, rows = np.unique(unit_ids, return_inverse=True)
        return np.array([self.new_ids.get(unit_id, unit_id) for unit_id in ids.tolist()], np.int64)[rows]


class _Found(NamedTuple):
    saved: dict[str, GroupProfiles]
    present: dict[str, GroupProfiles]
    comparison: Comparison

    @property
    def warnings(self) -> list[str]:
        return [OTHER_IMPLANT] if self.comparison.groups and self.comparison.same_implant < 0.5 else []


class ImplantCheck:
    """Of a stream: warns once if the groups' reviews, taken together, find the saved model to be another implant's."""

    def __init__(self) -> None:
        self._log_ratios: dict[int, float] = {}  # each group's latest
        self._has_warned = False

    def take(self, log_ratios: dict[int, float], model: Model) -> list[str]:
        """It waits until half the groups that had units have been reviewed."""
        self._log_ratios |= log_ratios
        learners = [engine.learner for engine in model.engines if isinstance(engine, Adaptive)]
        num_groups = sum(learner.saved is not None for learner in learners)
        if self._has_warned or 2 * len(self._log_ratios) < num_groups:
            return []
        self._has_warned = sum(self._log_ratios.values()) + logit(SAME_IMPLANT_LIVE) < 0
        return [OTHER_IMPLANT] if self._has_warned else []


def copy_saved_learners(model: Model) -> dict[int, LearnerState]:
    """Before the run, by the group's number. Empty unless it starts from a saved model, and learns."""
    return {
        number: read_learner(model.groups[number], from_bytes(to_bytes(learner_section(learner))))
        for number, _, learner, _ in groups_of(model)
        if learner.saved is not None and model.settings.learn
    }


def doubt_model(model: Model, found_ids: Array) -> list[str]:
    """For a causal run, whose ids stand. ``found_ids`` are those that have spikes."""
    return _compare(model, found_ids).warnings if model.settings.learn else []


def settle_ids(model: Model, saved_learners: dict[int, LearnerState], found_ids: Array) -> Renumbering:
    """Renumber the model's units. A saved neuron whose id was taken in vain is in the model again, asleep."""
    found = _compare(model, found_ids)
    new_ids: dict[int, int] = {}
    for number, key, learner, _ in groups_of(model):
        learner.saved = None
        if key not in found.comparison.groups:
            continue
        links = links_of(found.saved[key], found.present[key], found.comparison, key)
        shift_um = np.nan_to_num(found.comparison.groups[key].shift_um) * (found.comparison.same_implant > 0.5)
        moves = _settle_group(learner, saved_learners[number], links, float(shift_um))
        new_ids |= {model.unit_id(number, old): model.unit_id(number, new) for old, new in moves.items()}
        engine = model.engines[number]
        assert isinstance(engine, Adaptive)
        engine.ended = [unit for unit in engine.ended if unit.unit not in moves.values()]
        engine.use_what_was_learned(model.settings)
    kept_ids = {old: new for old, new in new_ids.items() if new >= 0}
    doubts = {key: reason for key, reason in model.doubts.items() if key in kept_ids or key not in kept_ids.values()}
    model.doubts = {kept_ids.get(key, key): reason for key, reason in doubts.items()}
    return Renumbering(new_ids, found.warnings)


def settle_labels(model: Model, saved_learners: dict[int, LearnerState], labels: list[Array]) -> None:
    """``settle_ids`` for snippets, whose ids are changed in place."""
    if not saved_learners:
        return
    renumbering = settle_ids(model, saved_learners, np.unique(np.concatenate(labels)))
    for own in labels:
        own[:] = renumbering.of(own)
    for message in renumbering.warnings:
        warnings.warn(message, stacklevel=3)


def _compare(model: Model, found_ids: Array) -> _Found:
    saved = {}
    present = {}
    for number, key, learner, _ in groups_of(model):
        if learner.saved is not None:
            saved[key] = learner.saved
            units = [unit for unit in learner.units if model.unit_id(number, unit.reported_id) in found_ids]
            if profiles := present_profiles(learner, [unit for unit in units if unit.has_had_id]):
                present[key] = profiles
    return _Found(saved, present, compare(Profiles.of(saved), Profiles.of(present)))


def _settle_group(
    state: LearnerState, source: LearnerState, links: dict[int, list[SavedLink]], shift_um: float
) -> dict[int, int]:
    """Returns the new id of each unit that changes, within the group; or -1, if its spikes are not its neuron's."""
    saved = {unit.reported_id: unit for unit in source.units if unit.has_had_id and unit.owner_id < 0}
    owners = {unit.reported_id: unit for unit in state.units if unit.owner_id < 0}
    sleeping = {unit_id for unit_id, unit in owners.items() if unit.is_from_model}
    likely = {
        unit_id: link
        for unit_id, link in likely_links(links).items()
        if link.saved_id == unit_id
        or (unit_id not in sleeping and link.saved_id in saved and saved[link.saved_id].reason != Reason.MARKED)
    }
    moves = {unit_id: link.saved_id for unit_id, link in likely.items() if link.saved_id != unit_id}
    taken = set(moves.values())
    for unit_id in sorted((links.keys() | taken) & saved.keys() & owners.keys() - likely.keys() - sleeping):
        moves[unit_id] = state.next_id
        state.next_id += 1

    for unit in state.units:
        if unit.reported_id in moves and unit.reported_id in saved:
            forget_saved_past(state, unit)
    for unit_id in taken & sleeping:
        state.tails.pop(owners[unit_id].key, None)
        state.units.remove(owners[unit_id])
    for unit_id, link in likely.items():
        owners[unit_id].match_confidence = link.probability
        owners[unit_id].adopted = link.saved_id in saved and saved[link.saved_id].adopted
    rows = state.units.rows
    for name in "unit_id", "former_id", "parent_id", "owner_id", "twin_id":
        rows[name][state.units.slots] = [moves.get(old, old) for old in state.units.column(name).tolist()]

    for unit_id in sorted(moves.keys() & saved.keys() - taken):
        if restore_unit(state, source, saved[unit_id], shift_um):
            for extra in source.units.where(source.units.column("owner_id") == unit_id):
                restore_unit(state, source, extra, shift_um)
    update_priors(state)
    return moves | dict.fromkeys(sleeping - likely.keys() - taken, -1)
