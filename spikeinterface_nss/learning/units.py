"""A group's units, as rows of arrays."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._kernels import LANES, Array
from ..curation.reasons import QUALITIES, REASONS, Reason
from ..curation.verdict import TALLY, Verdict
from ..matching.shapes import AMPLITUDE_PRECISION, BUNDLE_CHANNELS, LENGTH, Neighbourhoods
from .background import MOST_SCORE
from .footprint import COMPONENTS

MOST_AT_NEIGHBOURHOOD, MOST_UNITS = 32, 2048  # which bound time and memory, whatever the signal
#: Spikes whose features a unit keeps: more on a bundle of wires, where neurons are harder to tell apart.
BUNDLE_MEMORY, PROBE_MEMORY = 1536, 384
FIRING_KEPT = 512  # spike times
MOST_ANCHORS = 14
PROVEN_SPIKES = 40  # with an id and this many, a unit is kept through any silence
FIRST_NOISE_ID = 100_000  # far beyond any id
USUAL_WANDER = 3e-5  # the share of its energy by which a template changes in a second, until its spikes say otherwise

#: Fading sums over a unit's matches of x = exp(−interval / 15 ms) and y, the size relative to the template.
SIZES = np.dtype([(name, "f8") for name in ("n", "x", "xx", "y", "xy", "yy")])
#: A mean of the unit's spikes on one site, at one displacement. ``weight`` counts them as far as they still hold, and
#: ``spread`` is the variance of each value, for noise of variance 1.
ANCHOR = np.dtype([("neighbourhood", "i8"), *((name, "f8") for name in ("shift", "time", "weight", "spread"))])
#: ``slack`` is a change that the mean may have made just before this spike, as a share of its energy.
#: ``thinned`` counts the times that it might have been let go. A ``shadowed`` one lay in a larger one's wake.
#: ``fatigue`` is the unit's when the spike came.
NOTE = np.dtype(
    [("time", "f8"), *((name, "f4") for name in ("shift", "slack", "thinned", "fatigue")), ("shadowed", "?")],
    align=True,
)
_FIELDS: dict[str, tuple[Any, Any]] = {
    # Who it is. ``key`` is private, and -1 in a free row; ``unit_id`` is given once the unit has proved itself.
    "key": ("i8", -1),
    "unit_id": ("i8", -1),
    "former_id": ("i8", -1),  # that it gets back, if it stands out again
    "parent_id": ("i8", -1),  # that it was split from
    "owner_id": ("i8", -1),  # under which it is reported, as a second template of that neuron
    "twin_id": ("i8", -1),  # begins alike and has no such tail; it gets the matches that lack one
    "sways": ("?", False),  # its neuron has other templates, for other stretches of the tissue's sway
    "adopted": ("?", False),  # it is a user's unit, which is never merged, split or retired
    "born": ("f8", 0),  # seconds
    "asleep": ("?", False),  # it has fallen silent, or comes from a saved model; its matches do not teach it
    "is_from_model": ("?", False),  # and has not been recognised yet
    # Its template.
    "neighbourhood": ("i8", 0),
    "peak_channel": ("i8", 0),
    "peak": ("f8", 0),  # the filtered spike's extreme, in noise levels and with its sign
    "energy": ("f8", 0),
    "error": ("f8", 0),  # the part of ``energy`` that is noise
    "doubt": ("f8", 0),  # the squared error that carrying it to the present displacement may have left
    "support": ("f8", 0),  # spikes that it rests on
    "duration": ("i8", LENGTH),  # its columns that are the unit's own
    "late_excess": ("f8", 0),  # the energy, beyond the noise's, by which the late columns vary
    "wander": ("f8", USUAL_WANDER),
    "shift": ("f8", 0),  # µm that the tissue around it has moved
    "made_shift": ("f8", 0),  # its shift and count when the template was made
    "made_count": ("i8", 0),
    "tail_count": ("i8", 0),  # its count at which to look for a tail again
    # Its firing.
    "score": ("f8", MOST_SCORE),  # what it adds to the log-probability of recent spikes
    "stray_hz": ("f8", 0),  # of its neighbours, that pass for its own
    "count": ("i8", 0),  # spikes that have taught it
    "rate": ("f8", 1),  # Hz, of late
    "usual_rate": ("f8", 1),  # while it is awake
    "awake_s": ("f8", 1),  # that this rests on
    "fatigue": ("f8", 0),  # a fading count of its recent spikes
    "sizes": (SIZES, 0),
    "tally": (TALLY, 0),
    "anchored": ("i8", 0),  # rows in use: of its anchors, its features and its firing
    "remembered": ("i8", 0),
    "fired": ("i8", 0),
    # What the last lesson concluded, for the bank and the user.
    "reviewed_count": ("i8", 0),
    "reviewed_at": ("f8", 0),
    "cost": ("f8", 0),
    "amplitude_precision": ("f8", AMPLITUDE_PRECISION),
    "shrinkage": ("f8", 0),
    "width_variance": ("f8", 0),  # of its spikes beyond the noise's, as a share of its energy: as they widen
    "place_variance": ("f8", 0),  # and as their pattern over the channels changes
    "variation": ("f8", 0),  # the energy by which those two make a spike differ from its template
    "least_size": ("f8", 0),  # as a share of the template's: a smaller match is more likely the background's
    "separation": ("f8", np.inf),  # from its nearest rival, in noise levels
    "isolation": ("f8", 0),
    "hidden": ("f8", 0),  # the share of its spikes that are expected to be of a neuron that is not yet split off
    "marks": ("i8", 0),  # of an artefact
    "quality": ("i8", 0),  # in QUALITIES
    "reason": ("i8", Reason.ON_TRIAL),  # in REASONS
    "false_positive_rate": ("f8", np.nan),
    "miss_rate": ("f8", np.nan),
    "match_confidence": ("f8", np.nan),
}
ROW = np.dtype([(name, kind) for name, (kind, _) in _FIELDS.items()], align=True)
BLANK = np.array([tuple(default for _, default in _FIELDS.values())], ROW)


class Arrays(NamedTuple):
    """Each has a row for every unit that there is room for. Rows that were never used take no memory."""

    rows: Array  # ROW
    templates: Array  # (width, LENGTH), whitened, on the channels of its site
    anchors: Array  # (anchors,): ANCHOR
    means: Array  # (anchors, width, LENGTH)
    components: Array  # (components, width): orthonormal patterns over its site's channels
    features: Array  # (memory, components, LANES): of spikes from the whole run; int16
    offsets: Array  # (components, LANES): added to those, it makes them as they would be now
    notes: Array  # (memory,): NOTE
    firing: Array  # (FIRING_KEPT,): rising times of its last matches that cannot be hash


class Unit:
    """One row, whose fields are its attributes."""

    __slots__ = ("arrays", "row", "slot")

    def __init__(self, arrays: Arrays, slot: int) -> None:
        self.arrays, self.row, self.slot = arrays, arrays.rows[slot], slot

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

    @property
    def template(self) -> Array:
        return self.arrays.templates[self.slot]

    @property
    def components(self) -> Array:
        return self.arrays.components[self.slot]

    @property
    def notes(self) -> Array:
        return self.arrays.notes[self.slot, : self.remembered]

    @property
    def times(self) -> Array:
        return self.arrays.firing[self.slot, : self.fired]

    def set_times(self, times: Array) -> None:
        self.fired = count = min(len(times), FIRING_KEPT)
        self.arrays.firing[self.slot, :count] = times[len(times) - count :]

    @property
    def size(self) -> float:
        """Its energy without the noise."""
        return max(self.energy - self.error, 1.0)

    @property
    def is_proven(self) -> bool:
        return bool(self.asleep or (self.name < FIRST_NOISE_ID and self.count > PROVEN_SPIKES))

    @property
    def is_part(self) -> bool:
        return bool(self.reason == Reason.PART)

    @property
    def name(self) -> int:
        """Its id; or, for one that is taken for noise, the number under which it can be asked for."""
        own = self.owner_id if self.owner_id >= 0 else max(self.unit_id, self.former_id)
        return int(own if own >= 0 else FIRST_NOISE_ID + self.key)

    @property
    def seniority(self) -> tuple[int, bool, int]:
        """The lowest comes first."""
        return self.name, self.owner_id >= 0, self.key

    @property
    def verdict(self) -> Verdict:
        rates = float(self.false_positive_rate), float(self.miss_rate), float(self.match_confidence)
        return Verdict(QUALITIES[self.quality], REASONS[self.reason].sentence, *rates)


def _field(name: str) -> property:
    return property(lambda unit: unit.row[name], lambda unit, value: unit.row.__setitem__(name, value))


for _name in _FIELDS:
    setattr(Unit, _name, _field(_name))


class Units:
    """The rows in use, oldest first."""

    def __init__(self, neighbourhoods: Neighbourhoods) -> None:
        count, width = neighbourhoods.channels.shape
        most, kept = min(MOST_AT_NEIGHBOURHOOD * count, MOST_UNITS) + 1, min(width, COMPONENTS)
        memory, anchors = (
            (BUNDLE_MEMORY, 1) if len(neighbourhoods.nearest) <= BUNDLE_CHANNELS else (PROBE_MEMORY, MOST_ANCHORS)
        )
        self.arrays = Arrays(
            np.repeat(BLANK, most),
            np.zeros((most, width, LENGTH), np.float32),
            np.zeros((most, anchors), ANCHOR),
            np.zeros((most, anchors, width, LENGTH), np.float32),
            np.zeros((most, kept, width), np.float32),
            np.zeros((most, memory, kept, LANES), np.int16),
            np.zeros((most, kept, LANES), np.float32),
            np.zeros((most, memory), NOTE),
            np.zeros((most, FIRING_KEPT)),
        )
        self.rows, self.slots, self._views = self.arrays.rows, np.zeros(0, np.int64), dict[int, Unit]()

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Unit]:
        return iter(list(self._views.values()))

    def __contains__(self, unit: Unit) -> bool:
        return self._views.get(unit.slot) is unit

    def __getitem__(self, slot: int) -> Unit:
        return self._views[slot]

    def at(self, slots: Array) -> list[Unit]:
        return [self._views[slot] for slot in slots.tolist()]

    def column(self, name: str) -> Array:
        return self.rows[name][self.slots]

    def names(self) -> Array:
        """``Unit.name`` of every row, in use or not."""
        rows = self.rows
        own = np.where(rows["owner_id"] >= 0, rows["owner_id"], np.maximum(rows["unit_id"], rows["former_id"]))
        return np.where(own >= 0, own, FIRST_NOISE_ID + rows["key"])

    def has_room(self, neighbourhood: int) -> bool:
        """One row stays free, for a unit that is only being considered."""
        return (
            len(self) < len(self.rows) - 1
            and int((self.column("neighbourhood") == neighbourhood).sum()) < MOST_AT_NEIGHBOURHOOD
        )

    def add(self, key: int) -> Unit:
        slot = int((self.rows["key"] < 0).argmax())
        self.rows[slot], self.arrays.offsets[slot], self.slots = BLANK[0], 0, np.append(self.slots, slot)
        unit = self._views[slot] = Unit(self.arrays, slot)
        unit.key = key
        unit.components[:] = np.eye(*unit.components.shape)
        return unit

    def remove(self, unit: Unit) -> None:
        unit.key, self.slots = -1, self.slots[self.slots != unit.slot]
        del self._views[unit.slot]
