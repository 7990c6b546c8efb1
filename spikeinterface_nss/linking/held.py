"""Finds the unit that each row of an earlier table stands for, whatever has become of the recording's name."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from .folders import SortedFolder
from .table import NO_NEURON, Row

#: A recording's place in the order, and a unit's id there.
UnitKey = tuple[int, int]


class Held(NamedTuple):
    rows: dict[UnitKey, Row]  # whose units keep their neuron ids
    other_rows: list[Row]  # of recordings that were not given
    next_id: int  # which no row has had
    warnings: list[str]


def hold_rows(rows: list[Row], days: list[SortedFolder]) -> Held:
    """A unit is known by its spikes, or else by its id. The linker's rows give way to the user's."""
    by_fingerprint = defaultdict(list)
    for index, folder in enumerate(days):
        for unit_id, unit in folder.units.items():
            by_fingerprint[unit.fingerprint].append((index, unit_id))
    day_of = _days_of_names(rows, days, by_fingerprint)

    held: dict[UnitKey, Row] = {}
    other_rows = []
    changed = []
    for row in sorted(rows, key=lambda row: row.by != "user"):
        day = day_of.get(row.recording)
        keys = by_fingerprint.get(row.fingerprint, [])
        if keys:
            key = max(keys, key=lambda key: (key[0] == day, key[1] == row.unit_id))
            if row.by == "user" and key[1] != row.unit_id and _is_copied(row, rows):
                key = key[0] if day is None else day, row.unit_id
        elif day is None:
            if row.by == "user" and not row.fingerprint:
                raise ValueError(
                    f"A fixed row names the recording {row.recording}, which is none of these: "
                    f"{', '.join(folder.name for folder in days)}. A spreadsheet may have changed the name."
                )
            other_rows.append(row)
            continue
        elif row.fingerprint:
            changed.append(row)
            continue
        else:
            key = day, row.unit_id
        if key[1] not in days[key[0]].units:
            raise ValueError(f"A fixed row names unit {key[1]} of {row.recording}, which has no such unit.")
        first = held.setdefault(key, row)
        if row.by == "user" and first.neuron_id != row.neuron_id:
            raise ValueError(
                f"Unit {key[1]} of {days[key[0]].name} is set to both neuron {first.neuron_id} and neuron "
                f"{row.neuron_id}. Delete one of those rows."
            )

    taken = {(day, row.neuron_id) for (day, _), row in held.items() if row.by == "user" and row.neuron_id != NO_NEURON}
    held = {key: row for key, row in held.items() if row.by == "user" or (key[0], row.neuron_id) not in taken}
    next_id = 1 + max((max(row.neuron_id, row.nss_id or 0) for row in rows), default=-1)
    other_rows += [row for row in changed if row.by == "user"]
    return Held(held, other_rows, next_id, _warnings(changed, [row for row in other_rows if row not in changed]))


def _is_copied(row: Row, rows: list[Row]) -> bool:
    """Then its fingerprint is that of the row which the user copied."""
    return sum(other.fingerprint == row.fingerprint for other in rows) > 1


def _days_of_names(
    rows: list[Row], days: list[SortedFolder], by_fingerprint: dict[str, list[UnitKey]]
) -> dict[str, int]:
    votes: dict[str, Counter[int]] = {row.recording: Counter() for row in rows}
    for row in rows:
        votes[row.recording].update(day for day, _ in by_fingerprint.get(row.fingerprint, []))
    names = [folder.name for folder in days]
    found = {}
    for name, counts in votes.items():
        alike = [day for day, own in enumerate(names) if _plain(own) == _plain(name)]
        if name in names and counts[names.index(name)] == max(counts.values(), default=0):
            found[name] = names.index(name)
        elif counts:
            found[name] = counts.most_common(1)[0][0]
        elif len(alike) == 1:
            found[name] = alike[0]
    return found


def _plain(name: str) -> str:
    """What a spreadsheet leaves of a number. Of a date, it may leave too little to tell the day from the month."""
    return re.sub(r"^0+(?=\d+$)|(?<=\d)[.,]0+$| 00:00:00$", "", name.strip())


def _warnings(changed: list[Row], others: list[Row]) -> list[str]:
    messages = []
    if changed:
        names = ", ".join(dict.fromkeys(row.recording for row in changed))
        message = f"{len(changed)} units of {names} no longer have the spikes that they had, and are linked anew."
        if any(row.by == "user" for row in changed):
            message += " Your rows for them stay in the table, and have no effect."
        messages.append(message)
    if others:
        names = ", ".join(dict.fromkeys(row.recording for row in others))
        messages.append(f"No folder was given for the rows of {names}. Their ids go to no other neuron.")
    return messages
