"""Result files: one JSON object a line, replaced atomically, safe to share between processes."""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks import environment

Row = dict[str, Any]

DECIMALS = 4
LOCK_TIMEOUT_S = 30.0


class Store:
    """The rows of `<folder>/<name>.jsonl`. Each names its line of `environments.jsonl`."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path = folder / f"{name}.jsonl"
        self._environments = folder / "environments.jsonl"

    def rows(self, **where: Any) -> list[Row]:
        """The rows whose fields have the given values."""
        return [row for row in _read(self.path) if _matches(row, where)]

    def has(self, **key: Any) -> bool:
        """Whether this measurement is finished."""
        return bool(self.rows(**key))

    def put(self, key: Row, values: Row) -> None:
        """Add a measurement, in place of any with the same key. NaN is refused: use None."""
        machine = environment.describe()
        machine_id = hashlib.sha256(json.dumps(machine, sort_keys=True).encode()).hexdigest()[:8]
        with self._locked():
            _replace(self._environments, {"id": machine_id}, [{"id": machine_id, **machine}])
            _replace(self.path, key, [{**key, **_plain(values), "environment": machine_id}])

    def discard(self, **where: Any) -> None:
        """Forget the rows whose fields have the given values, so that the next run measures them."""
        if self.has(**where):
            with self._locked():
                _replace(self.path, where, [])

    def environments(self) -> list[Row]:
        """The machines and versions that the rows were measured with."""
        used = {row["environment"] for row in self.rows()}
        return [machine for machine in _read(self._environments) if machine["id"] in used]

    @contextmanager
    def _locked(self) -> Iterator[None]:
        lock = self.path.parent / ".lock"
        deadline = time.perf_counter() + LOCK_TIMEOUT_S
        while True:
            try:
                lock.mkdir(parents=True)
                break
            except FileExistsError:
                if time.perf_counter() > deadline:
                    raise TimeoutError(f"{lock} is still held; if no study is running, remove it") from None
                time.sleep(0.01)
        try:
            yield
        finally:
            lock.rmdir()


def _matches(row: Row, where: Row) -> bool:
    return all(name in row and row[name] == value for name, value in where.items())


def _read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()] if path.exists() else []


def _replace(path: Path, where: Row, rows: list[Row]) -> None:
    """Swap the matching rows for new ones. Lines are sorted, so the file does not depend on the order of runs."""
    kept = [row for row in _read(path) if not _matches(row, where)]
    lines = sorted(json.dumps(row, allow_nan=False) + "\n" for row in kept + rows)
    partial = path.with_suffix(".partial")
    partial.write_text("".join(lines), "utf-8")
    os.replace(partial, path)


def _plain(value: Any) -> Any:
    """NumPy values as Python's own, with floats rounded."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return round(value, DECIMALS) if isinstance(value, float) else value
