"""A group's units, as rows of arrays. Kernels take the arrays; Python code takes a ``Unit``, which views one row."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._kernels import LANES, Array
from ..curation.reasons import QUALITIES, REASONS, Reason
from ..curation.verdict import TALLY, Verdict
from ..matching.shapes import AMPLITUDE_PRECISION, BUNDLE_CHANNELS, LENGTH, Neighbourhoods
from .model.background import MAX_SCORE
from .model.footprint import NUM_COMPONENTS

#: A neighbourhood holds at most this many units. That bounds time and memory, whatever the signal.
MAX_UNITS_PER_NEIGHBOURHOOD = 32
#: A group holds at most this many, for the same reason.
MAX_UNITS = 2048
#: On a bundle of wires, a unit stores the features of this many spikes. Neurons are hard to tell apart there.
BUNDLE_STORED_SPIKES = 1536
#: On a probe, fewer will do.
PROBE_STORED_SPIKES = 384
#: A unit keeps the times of its last spikes, up to this many.
MAX_SPIKE_TIMES = 512
#: On a probe, a unit has up to this many anchors. On a bundle, which cannot show motion, it has one.
MAX_ANCHORS = 14
#: A unit that has an id and more spikes than this is kept through any silence.
ESTABLISHED_SPIKES = 40
#: With more spikes than this, a unit has passed each test several times, and gets the benefit of the doubt.
SETTLED_SPIKES = 100
#: A unit without an id is reported as this number plus its key. It lies far beyond any id.
FIRST_NOISE_ID = 100_000
#: The share of its energy by which a template changes in a second, until its spikes say otherwise.
USUAL_DRIFT_VARIANCE = 3e-5

#: Fading sums for a regression of y, a spike's size relative to the template, on x = exp(−interval / 15 ms).
SIZE_SUMS = np.dtype([(name, "f8") for name in ("n", "x", "xx", "y", "xy", "yy")])
#: An anchor is a running mean of a unit's spikes at one displacement of the tissue. The template is made from those.
ANCHOR = np.dtype(
    [
        ("neighbourhood", "i8"),  # whose channels the mean lies on
        ("shift_um", "f8"),  # the tissue's displacement
        ("time_s", "f8"),  # of its last update
        ("weight", "f8"),  # its spikes, as far as they still describe the neuron
        ("variance", "f8"),  # of each value of the mean, for noise of variance 1
    ]
)
#: What is stored of a spike beside its features.
STORED_SPIKE = np.dtype(
    [
        ("time_s", "f8"),
        ("shift_um", "f4"),  # the tissue's displacement
        ("jump_variance", "f4"),  # the share of its energy by which the mean may have changed just before this spike
        ("thinned", "f4"),  # how often it might have been dropped to make room
        ("fatigue", "f4"),  # the unit's, when the spike came
        ("shadowed", "?"),  # it came just after a larger spike
    ],
    align=True,
)
#: Each field of a unit, with its type and its value in a new unit. Energies are in noise variances, after whitening.
_FIELDS: dict[str, tuple[Any, Any]] = {
    # Who it is.
    "key": ("i8", -1),  # private, and never used twice; -1 marks a free row
    "unit_id": ("i8", -1),  # given once it has shown that it is a neuron
    "former_id": ("i8", -1),  # the id that it lost, and gets back if it stands out again
    "parent_id": ("i8", -1),  # the unit that it was split from
    "owner_id": ("i8", -1),  # if it is a second template of a neuron: the id under which it is reported
    "twin_id": ("i8", -1),  # a unit with the same first 32 samples and no tail; matches without the tail go to it
    "pulsates": ("?", False),  # its neuron has other templates, for other phases of the tissue's pulsation
    "adopted": ("?", False),  # it is a user's unit, which is never merged, split or retired
    "born_s": ("f8", 0),
    "asleep": ("?", False),  # it has fallen silent, or comes from a saved model; its matches do not update it
    "is_from_model": ("?", False),  # it comes from a saved model, and has not been re-identified yet
    # Its template.
    "neighbourhood": ("i8", 0),  # whose channels the template lies on
    "peak_channel": ("i8", 0),
    "peak": ("f8", 0),  # the filtered spike's extreme, in noise levels and with its sign
    "energy": ("f8", 0),  # the template's sum of squares
    "noise_energy": ("f8", 0),  # the part of that which is noise
    "shift_error": ("f8", 0),  # the squared error that shifting it to the present displacement may have left
    "template_spikes": ("f8", 0),  # the effective number of spikes that it is the mean of
    "duration": ("i8", LENGTH),  # samples; the template is 0 beyond them
    "late_excess": ("f8", 0),  # the energy, beyond the noise's, by which its spikes' late samples vary
    "drift_variance": ("f8", USUAL_DRIFT_VARIANCE),
    "shift_um": ("f8", 0),  # how far the tissue around it has moved
    "template_shift_um": ("f8", 0),  # ``shift_um`` when the template was last estimated
    "template_count": ("i8", 0),  # ``num_spikes`` at that time
    "tail_due_count": ("i8", 0),  # ``num_spikes`` at which to look for a tail again
    # Its firing.
    "score": ("f8", MAX_SCORE),  # what it adds to the log-probability of recent spikes
    "stray_hz": ("f8", 0),  # its neighbours' badly peeled spikes that pass for its own
    "num_spikes": ("i8", 0),  # that it has been updated with
    "rate_hz": ("f8", 1),  # of late
    "usual_rate_hz": ("f8", 1),  # while it is awake
    "awake_s": ("f8", 1),  # the time over which the usual rate was taken
    "fatigue": ("f8", 0),  # a fading count of its recent spikes
    "size_sums": (SIZE_SUMS, 0),
    "tally": (TALLY, 0),
    "num_anchors": ("i8", 0),  # rows in use of ``anchors`` and ``means``
    "num_stored": ("i8", 0),  # rows in use of ``features`` and ``stored``
    "num_times": ("i8", 0),  # values in use of ``spike_times``
    # What reviews have concluded, for the bank and the user.
    "reviewed_count": ("i8", 0),  # ``num_spikes`` at its last review
    "reviewed_s": ("f8", 0),  # the time of that review
    "cost": ("f8", 0),  # the log odds against a spike at any one sample
    "amplitude_precision": ("f8", AMPLITUDE_PRECISION),  # 1 / the variance of its spikes' sizes
    "shrinkage": ("f8", 0),  # the share of its size that a spike lacks right after another
    "width_variance": ("f8", 0),  # of its spikes beyond the noise's, as a share of its energy
    "place_variance": ("f8", 0),  # likewise, of their pattern over the channels
    "variation": ("f8", 0),  # the energy by which width and place make a spike differ from the template
    "least_size": ("f8", 0),  # as a share of the template's: a smaller match is more likely the background's
    "separation": ("f8", np.inf),  # from its nearest rival, in noise levels
    "isolation": ("f8", 0),  # from 0 to 1
    "hidden_share": ("f8", 0),  # of its spikes, that are expected to be of a neuron that is not yet split off
    "artefact_marks": ("i8", 0),
    "quality": ("i8", 0),  # an index into QUALITIES
    "reason": ("i8", Reason.ON_TRIAL),  # an index into REASONS
    "false_positive_rate": ("f8", np.nan),
    "miss_rate": ("f8", np.nan),
    "match_confidence": ("f8", np.nan),  # the probability that it is the saved model's neuron
}
UNIT_ROW = np.dtype([(name, kind) for name, (kind, _) in _FIELDS.items()], align=True)
_NEW_ROW = np.array([tuple(default for _, default in _FIELDS.values())], UNIT_ROW)


class UnitArrays(NamedTuple):
    """The first axis of each array is the unit's slot. Slots that were never used take no memory."""

    rows: Array  # UNIT_ROW
    templates: Array  # (width, LENGTH): whitened, on the channels of its neighbourhood
    anchors: Array  # (anchors,): ANCHOR
    means: Array  # (anchors, width, LENGTH): each anchor's waveform
    components: Array  # (components, width): orthonormal patterns over the neighbourhood's channels
    features: Array  # (stored, components, LANES), int16: of a sample of spikes from the whole run
    offsets: Array  # (components, LANES): added to the features, this makes them as they would be now
    stored: Array  # (stored,): STORED_SPIKE
    spike_times: Array  # (MAX_SPIKE_TIMES,): rising seconds of its last matches that cannot be hash


class Unit:
    """A view of one slot. Each field of its row is an attribute, which can be read and set."""

    __slots__ = ("arrays", "columns", "row", "slot")

    def __init__(self, arrays: UnitArrays, columns: dict[str, Array], slot: int) -> None:
        self.arrays = arrays
        self.columns = columns
        self.row = arrays.rows[slot]
        self.slot = slot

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
    def anchors(self) -> Array:
        return self.arrays.anchors[self.slot, : self.num_anchors]

    @property
    def stored(self) -> Array:
        return self.arrays.stored[self.slot, : self.num_stored]

    @property
    def spike_times(self) -> Array:
        return self.arrays.spike_times[self.slot, : self.num_times]

    def set_spike_times(self, times: Array) -> None:
        count = min(len(times), MAX_SPIKE_TIMES)
        self.num_times = count
        self.arrays.spike_times[self.slot, :count] = times[len(times) - count :]

    @property
    def signal_energy(self) -> float:
        """The template's energy without its noise."""
        return max(self.energy - self.noise_energy, 1.0)

    @property
    def is_established(self) -> bool:
        """Whether it is kept through any silence."""
        return bool(self.asleep or (self.has_had_id and self.num_spikes > ESTABLISHED_SPIKES))

    @property
    def is_part(self) -> bool:
        """Whether its template is only a part of a larger unit's spike."""
        return int(self.reason) == Reason.PART

    @property
    def reported_id(self) -> int:
        """The number that its spikes get: its owner's id, its own, or one from FIRST_NOISE_ID on."""
        if self.owner_id >= 0:
            return int(self.owner_id)
        own_id = max(self.unit_id, self.former_id)
        return int(own_id if own_id >= 0 else FIRST_NOISE_ID + self.key)

    @property
    def has_had_id(self) -> bool:
        return self.reported_id < FIRST_NOISE_ID

    @property
    def seniority(self) -> tuple[int, bool, int]:
        """Of two units that are merged, the one with the lower value lives on."""
        return self.reported_id, self.owner_id >= 0, self.key

    @property
    def verdict(self) -> Verdict:
        return Verdict(
            QUALITIES[self.quality],
            REASONS[self.reason].sentence,
            float(self.false_positive_rate),
            float(self.miss_rate),
            float(self.match_confidence),
        )


def _row_property(name: str) -> property:
    def read(unit: Unit) -> Any:
        return unit.columns[name][unit.slot]

    def write(unit: Unit, value: Any) -> None:
        unit.columns[name][unit.slot] = value

    return property(read, write)


for _name in _FIELDS:
    setattr(Unit, _name, _row_property(_name))


def _columns_of(rows: Array) -> dict[str, Array]:
    """Views of each field, which are quicker to read than a row's."""
    return {name: rows[name] for name in _FIELDS}


class UnitTable:
    """A group's arrays, and which of their slots are in use."""

    def __init__(self, neighbourhoods: Neighbourhoods) -> None:
        num_neighbourhoods, width = neighbourhoods.channels.shape
        num_slots = min(MAX_UNITS_PER_NEIGHBOURHOOD * num_neighbourhoods, MAX_UNITS) + 1
        num_components = min(width, NUM_COMPONENTS)
        is_bundle = len(neighbourhoods.nearest) <= BUNDLE_CHANNELS
        num_stored = BUNDLE_STORED_SPIKES if is_bundle else PROBE_STORED_SPIKES
        num_anchors = 1 if is_bundle else MAX_ANCHORS
        self.arrays = UnitArrays(
            rows=np.repeat(_NEW_ROW, num_slots),
            templates=np.zeros((num_slots, width, LENGTH), np.float32),
            anchors=np.zeros((num_slots, num_anchors), ANCHOR),
            means=np.zeros((num_slots, num_anchors, width, LENGTH), np.float32),
            components=np.zeros((num_slots, num_components, width), np.float32),
            features=np.zeros((num_slots, num_stored, num_components, LANES), np.int16),
            offsets=np.zeros((num_slots, num_components, LANES), np.float32),
            stored=np.zeros((num_slots, num_stored), STORED_SPIKE),
            spike_times=np.zeros((num_slots, MAX_SPIKE_TIMES)),
        )
        self.rows = self.arrays.rows
        self._columns = _columns_of(self.rows)
        self.slots = np.zeros(0, np.int64)  # those in use, the oldest unit's first
        self._views: dict[int, Unit] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A deep copy needs views of its own rows."""
        vars(self).update(state)
        self._columns = _columns_of(self.rows)
        self._views = {slot: Unit(self.arrays, self._columns, slot) for slot in self._views}

    def __len__(self) -> int:
        return len(self.slots)

    def __iter__(self) -> Iterator[Unit]:
        """Over a copy, so that units may be added and removed meanwhile."""
        return iter(list(self._views.values()))

    def __contains__(self, unit: Unit) -> bool:
        return self._views.get(unit.slot) is unit

    def __getitem__(self, slot: int) -> Unit:
        return self._views[slot]

    def at(self, slots: Array) -> list[Unit]:
        return [self._views[slot] for slot in slots.tolist()]

    def where(self, mask: Array) -> list[Unit]:
        """The units that a mask over a ``column`` picks."""
        return self.at(self.slots[mask])

    def column(self, name: str) -> Array:
        """A copy of one field of the units in use."""
        return self._columns[name][self.slots]

    def reported_ids(self) -> Array:
        """``Unit.reported_id`` of every slot, in use or not."""
        rows = self.rows
        ids = np.where(rows["owner_id"] >= 0, rows["owner_id"], np.maximum(rows["unit_id"], rows["former_id"]))
        return np.where(ids >= 0, ids, FIRST_NOISE_ID + rows["key"])

    def has_room(self, neighbourhood: int) -> bool:
        """Whether a unit may be added for good. One slot stays free, for a unit that is only being considered."""
        if len(self) >= len(self.rows) - 1:
            return False
        return int((self.column("neighbourhood") == neighbourhood).sum()) < MAX_UNITS_PER_NEIGHBOURHOOD

    def add(self, key: int) -> Unit:
        slot = int((self.rows["key"] < 0).argmax())
        self.rows[slot] = _NEW_ROW[0]
        self.arrays.offsets[slot] = 0
        self.slots = np.append(self.slots, slot)
        unit = Unit(self.arrays, self._columns, slot)
        unit.key = key
        unit.components[:] = np.eye(*unit.components.shape)
        self._views[slot] = unit
        return unit

    def remove(self, unit: Unit) -> None:
        unit.key = -1
        self.slots = self.slots[self.slots != unit.slot]
        del self._views[unit.slot]
