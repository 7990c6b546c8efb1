"""Links the units of an implant's recordings, and holds all that is then known of them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._kernels import Array
from ..learning.links.distances import nearest_strangers
from ..storage.container import PathLike
from .evidence import Evidence
from .folders import SortedFolder, Template, read_folders
from .held import hold_rows
from .neurons import find_neurons
from .table import PUBLIC_COLUMNS, Row, rows_of


@dataclass(frozen=True)
class LinkedUnit:
    unit_id: int
    neuron_id: int  # -1 if the user has left it out
    probability: float  # that it is the neuron's unit before it; NaN for the neuron's first
    by: str  # "nss" or "user"
    quality: str
    group: int | str
    times_s: Array  # rising, with the segments end to end
    channels: Array  # on which the template lies, the largest first; none if the unit ended during a live run
    template: Array  # (channels, samples) at 12 kHz: filtered, in µV if the recording ``has_gains``
    stranger_id: int | None  # the unit of its own recording that is most like it


@dataclass(frozen=True)
class LinkedRecording:
    name: str
    folder: Path
    sampling_frequency: float
    duration_s: float
    shift_um: float  # of the tissue along the probe, since the first recording; NaN where that cannot be told
    same_implant: float  # the probability that it shares neurons with any of the others
    has_gains: bool
    channel_positions: Array  # (channels, 2) in µm; NaN in a group without units
    units: list[LinkedUnit]  # by rising id


@dataclass(frozen=True)
class Implant:
    table: pd.DataFrame  # as ``link_units`` gives it
    recordings: list[LinkedRecording]  # in the order given
    warnings: list[str]
    rows: list[Row]  # for the file: the table's, and the fixed ones of recordings that were not given


def link_units(folders: Sequence[PathLike], fixed: pd.DataFrame | PathLike | None = None) -> pd.DataFrame:
    """Give each neuron one id in recordings of one implant that were sorted apart.

    Parameters
    ----------
    folders : list of paths
        Sorter folders, in the order of their recordings. For a curated one, name the Phy folder in it.
    fixed : DataFrame or path, optional
        Rows that keep their ``neuron_id``: an earlier table, a ``neurons.csv``, or some rows of your own with the
        columns ``neuron_id``, ``recording`` and ``unit_id``. The other units are linked around them.

    Returns
    -------
    DataFrame
        A row for each unit that is not noise: ``neuron_id``; ``recording``, the folder's name; ``unit_id``; the
        ``probability`` that it is the same neuron as the last unit with that id, or NaN if it is the first; and
        ``by``, which is "nss" or "user".
    """
    return link_implant(folders, fixed).table


def link_implant(folders: Sequence[PathLike], fixed: pd.DataFrame | PathLike | None = None) -> Implant:
    given = rows_of(fixed)
    days = read_folders(folders)
    held = hold_rows(given, days)
    evidence = Evidence(days)
    links = find_neurons(evidence, {key: row.neuron_id for key, row in held.rows.items()}, held.next_id)

    first_held_days = {held.rows[key].neuron_id: key[0] for key in sorted(held.rows, reverse=True)}
    notes = {row.fingerprint: row.notes for row in given}
    rows = {}
    for (day, unit_id), (neuron_id, probability) in links.items():
        old = held.rows.get((day, unit_id))
        by = old.by if old else "nss"
        nss_id = old.nss_id if old and by == "user" else neuron_id
        if old and by == "user" and not np.isnan(probability):
            if first_held_days[neuron_id] < day and not _has_linkers_link(old):
                probability = 1.0
            else:
                nss_id = None
        fingerprint = days[day].units[unit_id].fingerprint
        own_notes = notes.get(fingerprint, ()) if old is None else old.notes
        rows[day, unit_id] = Row(neuron_id, days[day].name, unit_id, probability, by, nss_id, fingerprint, own_notes)
    ordered = [rows[key] for key in sorted(rows, key=lambda key: (rows[key].neuron_id, key))]
    table = pd.DataFrame(ordered, columns=Row._fields)[list(PUBLIC_COLUMNS)].astype(PUBLIC_COLUMNS)

    recordings = [
        _recording_of(folder, [rows[day, unit] for unit in folder.units], shift_um, evidence.same_implant(day))
        for day, (folder, shift_um) in enumerate(zip(days, evidence.shifts_um()))
    ]
    messages = held.warnings + _doubts(recordings)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return Implant(table, recordings, messages, ordered + held.other_rows)


def _has_linkers_link(row: Row) -> bool:
    """The user set this row's id, and an earlier run put the neuron's earlier units before it."""
    return row.nss_id is None and bool(row.fingerprint) and row.probability < 1


def _doubts(recordings: list[LinkedRecording]) -> list[str]:
    messages = [f"{own.name} has no units." for own in recordings if not own.units]
    alone = [own.name for own in recordings if own.units and own.same_implant < 0.5]
    if alone and sum(bool(own.units) for own in recordings) > 1:
        messages.append(
            f"No neuron of {', '.join(alone)} is found in another recording. The implant or its channels may be "
            "others, or it has moved far."
        )
    return messages


def _recording_of(folder: SortedFolder, rows: list[Row], shift_um: float, same_implant: float) -> LinkedRecording:
    positions = np.full((1 + max((own.max() for own in folder.channels.values()), default=-1), 2), np.nan)
    strangers: dict[int, int | None] = {}
    for key, group in folder.profiles.groups.items():
        positions[folder.channels[key]] = group.locations[:, :2]
        strangers |= zip(group.unit_ids.tolist(), nearest_strangers(group))
    no_template = Template(np.zeros(0, np.int64), np.zeros((0, 0), np.float32))
    units = [
        LinkedUnit(
            row.unit_id,
            row.neuron_id,
            row.probability,
            row.by,
            unit.quality,
            unit.group,
            unit.samples / folder.sampling_frequency,
            *folder.templates.get(row.unit_id, no_template),
            strangers.get(row.unit_id),
        )
        for row, unit in zip(rows, folder.units.values())
    ]
    return LinkedRecording(
        folder.name,
        folder.path,
        folder.sampling_frequency,
        folder.duration_s,
        shift_um,
        same_implant,
        folder.has_gains,
        positions,
        units,
    )
