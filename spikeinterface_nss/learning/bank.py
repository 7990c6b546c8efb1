"""What the learner hands out: a bank of templates for the matcher, and a verdict on each unit for the user."""

import numpy as np
from scipy.special import erf

from ..curation.reasons import QUALITIES, Reason
from ..curation.verdict import Verdict
from ..matching.bank import ENTRY, Bank
from ..parameters import Settings
from .model.background import least_sizes
from .state import LearnerState
from .update.m_step import shrinkage_of
from .update.rates import cost_of

#: The fields of a unit that its entry in a bank has too.
_ENTRY_FIELDS = (
    "neighbourhood",
    "cost",
    "peak_channel",
    "isolation",
    "amplitude_precision",
    "shrinkage",
    "variation",
    "least_size",
)


def update_priors(state: LearnerState) -> None:
    """Work out from each unit's rate and variation what the matcher is to expect of it."""
    rows = state.units.rows
    slots = state.units.slots
    column = state.units.column
    rows["cost"][slots] = cost_of(column("rate_hz"))
    rows["variation"][slots] = (column("width_variance") + column("place_variance")) * column("energy")
    rows["shrinkage"][slots] = shrinkage_of(column("size_sums"))
    if not state.takes_snippets:  # whose detector has left the background out
        needed = ["energy", "noise_energy", "amplitude_precision", "usual_rate_hz"]
        rows["least_size"][slots] = least_sizes(rows[needed][slots])

    sizes = np.sqrt((column("energy") - column("noise_energy")).clip(0))
    over_threshold = sizes - np.sqrt(2 * cost_of(column("usual_rate_hz")))
    margins = np.minimum(column("separation") / 2, over_threshold).clip(0)
    rows["isolation"][slots] = erf(margins / np.sqrt(2))


def build_bank(state: LearnerState) -> Bank:
    """A copy of every unit's template, in the order of ``state.units``. A unit without an id has the id -1."""
    assert state.noise is not None
    rows = state.units.rows[state.units.slots]
    entries = np.zeros(len(rows), ENTRY)
    for name in _ENTRY_FIELDS:
        entries[name] = rows[name]
    entries["unit_id"] = np.maximum(rows["unit_id"], rows["owner_id"])
    entries["snr"] = np.abs(rows["peak"])

    tails = {}
    for key, tail in sorted(state.tails.items()):
        row = int(rows["key"].searchsorted(key))
        if tail.template is not None and tail.neighbourhood == rows["neighbourhood"][row]:
            tails[row] = tail.template
    templates = state.units.arrays.templates[state.units.slots]
    return Bank(state.noise, state.neighbourhoods, entries, templates, tails)


def build_shown_bank(state: LearnerState, settings: Settings, with_candidates: bool = False) -> Bank:
    """A bank with an id for the units of at least ``min_quality``. The others are peeled, and not reported.

    Candidates are units that would be `mua` if they grew: their only fault is that they are too small.
    """
    units = state.units
    is_shown = units.column("quality") >= QUALITIES.index(settings.min_quality)
    if with_candidates and settings.min_quality == "mua":
        is_shown |= (units.column("reason") == Reason.HASH) & ~units.column("asleep")
    ids = units.reported_ids()[units.slots]
    shown_ids = ids[(units.column("owner_id") < 0) & is_shown]

    bank = build_bank(state)
    bank.entries["unit_id"] = np.where(np.isin(ids, shown_ids), ids, -1)
    return bank


def verdicts_of(state: LearnerState) -> dict[int, Verdict]:
    """By reported id."""
    return {unit.reported_id: unit.verdict for unit in state.units if unit.owner_id < 0}
