"""What a pass over a recording knows beyond its engine, as a tree that can be written: to a file, or a process."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...curation.verdict import Verdict
from ...frontend.blocks import TICK_S, Block
from ...frontend.conditioner import Signal
from ...frontend.noise import Noise
from ...frontend.whitening import Whitener
from ...learning.history.recording import BlockSpan, History, Snapshot, UnitHistory
from ...learning.state import NewEvents
from ...learning.transform import WhiteningTransform
from ...presets.parts import Event, GroupOutput
from ..schedule import Schedule
from .first_pass import BlockRecord, FirstPass, FirstPassProgress
from .second_pass import SecondPass, SecondPassProgress
from .spool import Spool, SpoolEntry


@dataclass
class SavedPass:
    """One group's pass. The history's transforms are numbers here, which count through ``noises``."""

    first: FirstPassProgress
    second: SecondPassProgress | None
    noises: list[Noise | None]  # None stands for the learner's own
    new_events: dict[int, NewEvents]  # the learner's, which a model file does not hold
    block_ticks: int  # the length of the block that is being filled
    block: Signal | None  # what it holds


#: All that such a tree holds.
PASS_CLASSES = [
    *(SavedPass, FirstPassProgress, SecondPassProgress, BlockRecord, SpoolEntry),
    *(History, UnitHistory, BlockSpan, NewEvents, Noise, Whitener, Signal),
    *(GroupOutput, Event, Verdict),
]


def saved_pass(schedule: Schedule) -> SavedPass | None:
    """Other schedules keep all that they know in the model."""
    if isinstance(schedule, FirstPass):
        first = schedule.progress
        second = None
    elif isinstance(schedule, SecondPass):
        first = schedule.first
        second = schedule.progress
    else:
        return None
    learner = schedule.engine.learner
    used = [span.transform for span in first.history.spans]
    used += [snapshot.transform for own in first.history.units.values() for snapshot in own.snapshots]
    numbers = {transform: number for number, transform in enumerate(dict.fromkeys(filter(None, used)))}
    return SavedPass(
        first=replace(first, history=_as_columns(first.history, numbers)),
        second=second,
        noises=[None if transform is learner.transform else transform.noise for transform in numbers],
        new_events=learner.new_events,
        block_ticks=len(schedule.block.signal.valid) if schedule.block else 0,
        block=schedule.block.content() if schedule.block else None,
    )


def restored_pass(saved: SavedPass, first: FirstPass, spool: Spool | None = None) -> FirstPass | SecondPass:
    """``first`` has the engine as it was then, and is restored in place. Only a second pass needs the ``spool``."""
    learner = first.engine.learner
    learner.new_events = saved.new_events
    transforms = {
        number: learner.transform if noise is None else WhiteningTransform(noise, learner.neighbourhoods)
        for number, noise in enumerate(saved.noises)
    }
    first.progress = replace(saved.first, history=_from_columns(saved.first.history, transforms))

    restored: FirstPass | SecondPass = first
    if saved.second is not None:
        assert spool
        restored = SecondPass(first, spool)
        restored.progress = saved.second
    if saved.block is not None:
        restored.block = Block.empty(len(first.context.group.channels), saved.block_ticks * TICK_S)
        restored.block.add(saved.block)
    return restored


def _as_columns(history: History, numbers: dict[Any, int]) -> History:
    """A probe has thousands of snapshots, so each unit's become one list for each field, and one array of templates."""

    def columns(snapshots: list[Snapshot]) -> list[Any]:
        if not snapshots:
            return []
        *figures, templates, transforms = zip(*snapshots)
        return [*map(list, figures), np.array(templates), [numbers[transform] for transform in transforms]]

    units = {key: replace(own, snapshots=columns(own.snapshots)) for key, own in history.units.items()}
    return History(units, _with_transforms(history.spans, numbers))


def _from_columns(history: History, transforms: dict[int, WhiteningTransform]) -> History:
    def snapshots(columns: list[Any]) -> list[Snapshot]:
        return _with_transforms([Snapshot(*fields) for fields in zip(*columns)], transforms)

    units = {key: replace(own, snapshots=snapshots(own.snapshots)) for key, own in history.units.items()}
    return History(units, _with_transforms(history.spans, transforms))


def _with_transforms(items: list[Any], others: dict[Any, Any]) -> list[Any]:
    """With ``others`` in place of their transforms: their numbers in a file, or the reverse."""
    return [item._replace(transform=others.get(item.transform)) for item in items]
