"""Brings templates up to date with their anchors, and with the tissue's displacement."""

import numpy as np

from ..._kernels.threads import THREAD_UNITS, share_rows
from ..model.centring import centre_on_peak
from ..model.features import features_of
from ..model.templates import estimate_templates
from ..state import LearnerState
from ..units import Unit

#: A template is estimated anew once the tissue has moved this far.
STALE_UM = 0.3
#: It also is once its new spikes are this share of those that it rests on.
STALE_SHARE = 0.1
#: Its peak is looked for each time that the tissue has moved by this.
PEAK_STEP_UM = 5.0


def refresh_templates(state: LearnerState, threads: int = 1) -> None:
    """Estimate the templates that have moved, or gained enough spikes for that to matter."""
    units = state.units
    column = units.column
    arrays = units.arrays
    has_moved = np.abs(column("shift_um") - column("template_shift_um")) > STALE_UM
    has_stepped = has_moved & (column("shift_um") // PEAK_STEP_UM != column("template_shift_um") // PEAK_STEP_UM)
    has_grown = column("num_spikes") - column("template_count") >= STALE_SHARE * column("template_spikes")

    # Stored spikes move with their template.
    moved = units.slots[has_moved]
    before = arrays.templates[moved]
    stale = units.slots[has_moved | has_grown]
    transform = state.transform
    _ = transform.shift_model  # made once, before the threads ask for it
    share_rows(lambda some: estimate_templates(arrays, stale[some], transform), len(stale), threads, THREAD_UNITS)
    arrays.offsets[moved] += features_of(arrays.components[moved] @ (arrays.templates[moved] - before))

    for unit in units.where(has_stepped):
        state.probation.pop(unit.key, None)
        recentre(state, unit)


def recentre(state: LearnerState, unit: Unit) -> None:
    """Centre a unit on its peak. If that moves it, its tail no longer fits, and is looked for again."""
    is_moved = centre_on_peak(unit, state.transform, may_move=not state.takes_snippets)
    if is_moved and unit.key in state.tails:
        del state.tails[unit.key]
        unit.tail_due_count = 0
