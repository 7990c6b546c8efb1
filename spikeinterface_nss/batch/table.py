"""Writes a batch's table, as a CSV file and as a page."""

import csv
import io
from pathlib import Path
from typing import Any

from ..readers.tables import cell_as_text
from ..report.batch import write_batch_page
from ..storage.container import atomic_write
from .jobs import JOBS_FOLDER, LOG_FILE
from .ledger import PAGE_FILE, TABLE_FILE, Entry
from .summary import Summary

VERSION = 1
REPORT_FILE = "report.html"
FIGURES = "duration_s", "channels", "units", "good_units", "spikes", "motion_um", "left_out_share"
TEXTS = "left_out", "warnings", "error"
COLUMNS = "recording", "path", "status", *FIGURES, *TEXTS, "report", "log", "version"


def write_tables(root: Path, entries: list[Entry]) -> None:
    rows = [_row_of(root, entry) for entry in entries]
    write_batch_page(root / PAGE_FILE, root.name, rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(COLUMNS)
    writer.writerows([_cell_of(row[column]) for column in COLUMNS] for row in rows)
    with atomic_write(root / TABLE_FILE) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _row_of(root: Path, entry: Entry) -> dict[str, Any]:
    summary = entry.summary or Summary()
    log = f"{JOBS_FOLDER}/{entry.name}/{LOG_FILE}"
    return {
        "recording": entry.name,
        "path": entry.path,
        "status": entry.status,
        **{name: getattr(summary, name) for name in (*FIGURES, *TEXTS)},
        "report": f"{entry.name}/{REPORT_FILE}" if REPORT_FILE in summary.outputs else "",
        "log": log if entry.summary and (root / log).exists() else "",
        "version": VERSION,
    }


def _cell_of(value: Any) -> Any:
    """A list has a line for each item."""
    if isinstance(value, list):
        value = "\n".join(" ".join(item.splitlines()) for item in value)
    return cell_as_text(value) if isinstance(value, str) else value
