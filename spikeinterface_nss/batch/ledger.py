"""All the recordings that a batch's folder has been given, and what became of each. Only the batch writes it."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from ..storage.container import FileError
from ..storage.folder import write_json
from .jobs import JOBS_FOLDER, Job
from .names import new_names
from .summary import Summary

VERSION = 1
FILE_NAME = ".ledger.json"
TABLE_FILE = "batch.csv"
PAGE_FILE = "batch.html"


@dataclass
class Entry:
    name: str
    path: str
    attempt: str | None = None  # of the job that has yet to end
    summary: Summary | None = None

    @property
    def status(self) -> str:
        if self.summary is None:
            return "unfinished"
        return "failed" if self.summary.error else "sorted"


class Ledger:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.file = root / JOBS_FOLDER / FILE_NAME
        self.entries = self._read() if self.file.exists() else []

    def save(self) -> None:
        write_json(self.file, {"version": VERSION, "entries": [asdict(entry) for entry in self.entries]})

    def enter(self, paths: list[Path]) -> list[Entry]:
        """An entry for each recording, however often and by whatever links it is named. A known one keeps its name."""
        self.entries = [entry for entry in self.entries if not self._is_mistyped(entry)]
        wanted: dict[str, Path] = {}
        for path in paths:
            wanted.setdefault(os.path.realpath(path), path)
        known = {os.path.realpath(entry.path): entry for entry in self.entries}
        new = {real: path for real, path in wanted.items() if real not in known}
        taken = [TABLE_FILE, PAGE_FILE, *os.listdir(self.root), *(entry.name for entry in self.entries)]
        names = new_names(list(new.values()), taken, [Path(entry.path) for entry in self.entries])
        for (real, path), name in zip(new.items(), names):
            known[real] = Entry(name, str(path))
            self.entries.append(known[real])
        return [known[real] for real in wanted]

    def job_of(self, entry: Entry) -> Job | None:
        return Job(self.root, entry.name, entry.attempt) if entry.attempt else None

    def _is_mistyped(self, entry: Entry) -> bool:
        return entry.status == "failed" and not os.path.exists(entry.path) and not (self.root / entry.name).exists()

    def _read(self) -> list[Entry]:
        try:
            content = json.loads(self.file.read_bytes())
            if content["version"] <= VERSION:
                return [
                    Entry(**entry | {"summary": entry["summary"] and Summary(**entry["summary"])})
                    for entry in content["entries"]
                ]
        except (ValueError, KeyError, TypeError) as error:
            raise FileError(f"{self.file} is damaged ({error}). Name a new folder with -o.") from None
        raise FileError(f"{self.root} was written by a newer release of nss. Upgrade, or name a new folder with -o.")
