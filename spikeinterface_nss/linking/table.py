"""``neurons.csv``: writes it, and reads it back as a user or a spreadsheet has left it."""

import csv
import io
import math
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..readers.tables import Row as Line
from ..readers.tables import Table, cell_as_text, read_named
from ..storage.container import PathLike, atomic_write

FILE_NAME = "neurons.csv"
VERSION = 1
PUBLIC_COLUMNS = {"neuron_id": "int64", "recording": str, "unit_id": "int64", "probability": "float64", "by": str}
OWN_COLUMNS = (*PUBLIC_COLUMNS, "nss_id", "fingerprint", "version")
NEEDED_COLUMNS = ("neuron_id", "recording", "unit_id")
#: The neuron id of a unit that the user has left out.
NO_NEURON = -1
#: Ids are stored as 32-bit integers by Phy and NWB.
LARGEST_ID = 2**31


class Row(NamedTuple):
    neuron_id: int
    recording: str
    unit_id: int
    probability: float
    by: str  # "nss" or "user"
    nss_id: int | None  # the neuron id that the linker gave, by which a user's change is seen
    fingerprint: str  # of the unit's spikes; empty if the row has none
    notes: tuple[tuple[str, str], ...] = ()  # the title and the cell of each column that the user has added


def write_table(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    titles = list(dict.fromkeys(title for row in rows for title, _ in row.notes))
    writer.writerow([*OWN_COLUMNS, *titles])
    for row in rows:
        name = cell_as_text(row.recording)
        probability = "" if math.isnan(row.probability) else f"{row.probability:.3f}"
        cells = [row.neuron_id, name, row.unit_id, probability, row.by, row.nss_id, row.fingerprint, VERSION]
        writer.writerow(cells + [dict(row.notes).get(title, "") for title in titles])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def rows_of(fixed: pd.DataFrame | PathLike | None) -> list[Row]:
    """Those that have a neuron id."""
    if fixed is None:
        return []
    if isinstance(fixed, pd.DataFrame):
        table = _table_of(fixed)
    elif isinstance(fixed, str | os.PathLike):
        path = Path(fixed) / FILE_NAME if Path(fixed).is_dir() else Path(fixed)
        table = read_named(path, *((name,) for name in NEEDED_COLUMNS))
    else:
        raise ValueError(f"fixed must be a DataFrame or the path of a table, not {type(fixed).__name__}.")
    return [_row_of(table, line) for line in table.rows if _cell(table, line, "neuron_id")]


def _table_of(frame: pd.DataFrame) -> Table:
    cells = [["" if pd.isna(cell) else str(cell) for cell in row] for row in frame.itertuples(index=False)]
    table = Table(Path("fixed"), ";", list(map(str, frame.columns)), [Line(*line) for line in enumerate(cells, 1)])
    missing = [name for name in NEEDED_COLUMNS if table.column(name) is None]
    if missing:
        raise ValueError(f"fixed lacks the columns {', '.join(missing)}.")
    return table


def _cell(table: Table, line: Line, name: str) -> str:
    column = table.column(name)
    return "" if column is None else line.cells[column]


def _whole_number(table: Table, line: Line, name: str) -> int | None:
    column = table.column(name)
    return None if column is None or not line.cells[column] else table.whole_number(line, column)


def _row_of(table: Table, line: Line) -> Row:
    where = f"Line {line.line} of {table.path}"
    version = _whole_number(table, line, "version") or VERSION
    if version > VERSION:
        raise ValueError(f"{where} is of version {version}, and this release reads {VERSION}. Upgrade it.")
    neuron_id, unit_id, nss_id = (_whole_number(table, line, name) for name in ("neuron_id", "unit_id", "nss_id"))
    if neuron_id is None or not NO_NEURON <= neuron_id < LARGEST_ID:
        raise ValueError(f"{where} has the neuron_id {neuron_id}. Give a number from 0, or -1 for no neuron.")
    name = _cell(table, line, "recording")
    if unit_id is None or not name:
        raise ValueError(f"{where} lacks its recording or its unit_id.")
    if name == cell_as_text(name[1:]):  # its apostrophe is the one that we wrote
        name = name[1:]
    is_unchanged = _cell(table, line, "by").lower() == "nss" and nss_id in (None, neuron_id)
    try:
        probability = float(_cell(table, line, "probability").replace(",", "."))
    except ValueError:  # it is empty, or a spreadsheet has made something else of it
        probability = math.nan
    fingerprint = _cell(table, line, "fingerprint").lower()
    by = "nss" if is_unchanged else "user"
    return Row(neuron_id, name, unit_id, probability, by, nss_id, fingerprint, _notes_of(table, line))


def _notes_of(table: Table, line: Line) -> tuple[tuple[str, str], ...]:
    own = {table.column(name) for name in OWN_COLUMNS}
    return tuple((title, line.cells[place]) for place, title in enumerate(table.header) if title and place not in own)
