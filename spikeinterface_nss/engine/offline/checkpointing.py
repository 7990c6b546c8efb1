"""Saves a sort of a recording as it goes, so that after a kill it can go on to the very same spikes."""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._version import __version__
from ...curation.verdict import Verdict
from ...frontend.blocks import TICK_S, Block
from ...frontend.conditioner import Signal
from ...frontend.excerpts import Reader, spread
from ...frontend.noise import Noise
from ...frontend.whitening import Whitener
from ...learning.history import History, Past, Snapshot, Span
from ...learning.transform import WhiteningTransform
from ...presets.parts import Event, GroupOutput
from ...storage.checkpoint import read_checkpoint, write_checkpoint
from ...storage.container import find_file
from ...storage.folder import write_json
from ...storage.model import FILE_NAME as MODEL_FILE
from ..model import Model
from ..output import Output
from ..schedule import Loop
from .first_pass import FirstLook, SecondLook, Seen
from .spool import Receipt, Spool

SOURCE_FILE, SOURCE_VERSION, CHECKPOINT_FILE, SPOOL_FILE = "source.json", 1, "checkpoint.npz", "features.tmp"
EVERY_S = 40.0  # of work; with a batch and a write, that stays under a minute
EXCERPTS, EXCERPT_SAMPLES = 64, 256  # by which a recording is known again
_CLASSES = Event, History, Noise, GroupOutput, Output, Past, Receipt, Seen, Signal, Snapshot, Span, Verdict, Whitener
_FIRST = "origin", "clock", "seen", "segment", "last_sample", "forming", "owes", "hums"
_SECOND = "trains", "segment", "start_s", "position", "matched", "waiting", "spans", "relabelled"


@dataclass
class Place:
    """How far a sort has come."""

    look: int = 0
    segment: int = 0
    sample: int = 0
    output: Output = field(default_factory=Output)
    spooled: list[Receipt] = field(default_factory=list)  # for the first of the output's spikes
    spool_bytes: int = 0


def source_of(model: Model, read: Reader, num_samples: list[int]) -> dict[str, Any]:
    """What tells one sort from another, for a ``model`` that has yet to begin."""
    samples, layout, settings = hashlib.sha256(), hashlib.sha256(), asdict(model.settings)
    for place in [*spread(num_samples, EXCERPTS, EXCERPT_SAMPLES), (len(num_samples) - 1, -1, num_samples[-1])]:
        start = place[1] if place[1] >= 0 else max(place[2] - EXCERPT_SAMPLES, 0)
        samples.update(np.ascontiguousarray(read(place[0], start, place[2])).tobytes())
    for group in model.groups:
        layout.update(repr((group.label, group.channels.tolist(), group.locations.tolist(), group.joined)).encode())
    if settings["model"]:
        settings["model"] = hashlib.sha256(find_file(settings["model"], MODEL_FILE).read_bytes()).hexdigest()[:16]
    recording = [model.sampling_frequency, model.num_channels, num_samples, samples.hexdigest()]
    settings = {name: value for name, value in settings.items() if name not in ("n_jobs", "progress_bar")}
    own = {"version": SOURCE_VERSION, "release": __version__, "recording": recording, "layout": layout.hexdigest()}
    return own | {"settings": settings}


def check_source(folder: Path, source: dict[str, Any]) -> None:
    """Raise, if the sort in ``folder`` is another one."""
    try:
        old = json.loads((folder / SOURCE_FILE).read_bytes())
        before = dict(old["settings"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder / SOURCE_FILE} is damaged ({error}), so that sort cannot be resumed.") from None
    faults = {
        "recording": "with another recording",
        "layout": "with other groups or positions of the channels",
    }
    found = [text for name, text in faults.items() if old.get(name) != source[name]]
    found += [
        f"with {key}={before.get(key)!r}" for key, value in source["settings"].items() if before.get(key) != value
    ]
    if found:
        raise ValueError(f"The sort in {folder.parent} was begun {found[0]}. Resume it as it was begun, or start anew.")


class Keeper:
    """Without a ``folder``, it keeps nothing."""

    def __init__(self, folder: Path | None, model: Model, source: dict[str, Any] | None) -> None:
        """If the folder has a checkpoint, the model becomes as it was there."""
        self.folder, self.model, self.place, self.saved_at = folder, model, Place(), time.monotonic()
        self.looks: list[dict[str, Any]] = []  # of the checkpoint, for each group
        if folder and source and (folder / SOURCE_FILE).exists():
            check_source(folder, source)
            if (folder / CHECKPOINT_FILE).exists():
                state, (self.place, self.looks) = read_checkpoint(folder / CHECKPOINT_FILE, (Place, *_CLASSES))
                vars(model).update(vars(replace(state, settings=model.settings)))
                vars(model).pop("loops", None)
        elif folder:
            write_json(folder / SOURCE_FILE, source)
        self.spool = Spool(folder and folder / SPOOL_FILE, self.place.spool_bytes)
        self.place.output.spikes = [spikes for receipt in self.place.spooled for spikes in self.spool.get(receipt)]

    def is_due(self) -> bool:
        return self.folder is not None and time.monotonic() - self.saved_at > EVERY_S

    def save(self, loops: Sequence[Loop]) -> None:
        assert self.folder
        place, done = self.place, sum(len(receipt.layouts) for receipt in self.place.spooled)
        place.spooled.append(self.spool.put(place.output.spikes[done:]))
        place.spool_bytes, looks = self.spool.sync(), [_state_of(loop) for loop in loops]
        for loop in loops:
            loop.settle()
        write_checkpoint(
            self.folder / CHECKPOINT_FILE, self.model, (replace(place, output=replace(place.output, spikes=[])), looks)
        )
        self.saved_at = time.monotonic()

    def restore(self, first: FirstLook, index: int) -> FirstLook | SecondLook:
        """The look that a group was in, from a new first one."""
        state, learner = self.looks[index], first.engine.learner
        lenses = [
            learner.transform if noise is None else WhiteningTransform(noise, learner.neighbourhoods)
            for noise in state["noises"]
        ]
        vars(first).update(state["first"], history=_with_lenses(state["history"], dict(enumerate(lenses))))
        first.notes, learner.fresh = defaultdict(GroupOutput, state["notes"]), state["fresh"]
        look = first if state["second"] is None else SecondLook(first)
        vars(look).update(state["second"] or {})
        if state["block"] is not None:
            look.block = Block.empty(len(first.context.group.channels), state["block"][0] * TICK_S)
            look.block.add(state["block"][1])
        return look


def forget_checkpoint(folder: Path) -> None:
    """Once the result is on the disk; and any file that a kill left half written."""
    for path in (folder / CHECKPOINT_FILE, folder / SPOOL_FILE, *folder.glob(".*.partial")):
        path.unlink(missing_ok=True)


def _state_of(look: Loop) -> dict[str, Any] | None:
    """Other loops keep all that they know in the model."""
    if not isinstance(look, FirstLook | SecondLook):
        return None
    first, learner = look.first if isinstance(look, SecondLook) else look, look.engine.learner
    history, block = first.history, look.block
    used = [span.transform for span in history.spans]
    used += [snapshot.transform for past in history.pasts.values() for snapshot in past.snapshots]
    numbers = {transform: number for number, transform in enumerate(dict.fromkeys(filter(None, used)))}
    return {
        "first": {name: getattr(first, name) for name in _FIRST},
        "second": None if look is first else {name: getattr(look, name) for name in _SECOND},
        "history": _with_lenses(history, numbers),
        "noises": [None if transform is learner.transform else transform.noise for transform in numbers],
        "notes": dict(first.notes),
        "fresh": learner.fresh,
        "block": block and (len(block.signal.valid), block.content()),
    }


def _with_lenses(history: History, others: dict[Any, Any]) -> History:
    """With ``others`` in place of its lenses: their numbers in a file, or the reverse."""

    def swapped(items: list[Any]) -> list[Any]:
        return [item._replace(transform=others.get(item.transform)) for item in items]

    pasts = {key: Past(past.counts, swapped(past.snapshots), past.made) for key, past in history.pasts.items()}
    return History(pasts, swapped(history.spans))
