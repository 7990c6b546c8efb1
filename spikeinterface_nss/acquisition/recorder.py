"""Keeps a live run on disk as it goes, in a folder that loads as a sorting at any moment."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from .._kernels import Array
from ..engine.model import Model
from ..engine.runner import Runner
from ..storage import journal
from ..storage import model as model_file
from ..storage import result as result_file
from ..storage.container import PathLike, atomic_write, find_file
from ..storage.folder import OUTPUT_FOLDER, write_log, write_params
from ..storage.result import Result
from .source import NOT_SAVED, Report

#: Saving the table of a thousand units delays labels for some milliseconds. So it may take only this share of the time.
BUSY_SHARE = 0.002
#: But it is saved at least this often.
LONGEST_S = 10.0
#: This much of the disk is held from the start, so that the result can still be saved when the rest is full.
RESERVE_BYTES = 8 << 20


class Recorder:
    """Spikes go to the system at once, which a kill cannot undo. The slower writes are left to another thread."""

    def __init__(self, folder: Path, model: Model, result: Result, report: Report) -> None:
        self.output = folder / OUTPUT_FOLDER
        self.report = report
        self.output.mkdir(parents=True)
        self.journal = open(self.output / journal.FILE_NAME, "xb", buffering=0)  # noqa: SIM115
        self.journal.write(journal.HEADER)
        self.size = len(journal.HEADER)
        self.sealer = journal.Sealer()
        self.lost: list[tuple[int, int, int]] = []  # the segment, start and stop of spikes that could not be written
        self.is_losing = False
        self.reserve = tempfile.TemporaryFile(dir=self.output, buffering=0)  # noqa: SIM115
        self.due = 0.0
        self.writer = ThreadPoolExecutor(1, "nss-recorder")
        self.jobs: dict[str, Future[None]] = {}

        def begin() -> None:  # a busy disk can take a quarter of a second
            result.save(self.output / result_file.FILE_NAME)
            write_params(folder, model.settings)
            write_log(folder)
            with suppress(OSError):
                self.reserve.write(os.urandom(1 << 16) * (RESERVE_BYTES >> 16))

        self.later("result", begin)

    def add(self, records: Array) -> None:
        """All of these, which are of one segment, or none."""
        data = records.tobytes()
        try:
            done = 0
            while done < len(data):  # on a full disk the first write is short, and the second fails
                done += self.journal.write(data[done:])
        except OSError as error:
            self._lose(records)
            self.report(
                NOT_SAVED, f"Warning: spikes could not be written, and are a gap in the result: {error.strerror}."
            )
        else:
            self.size += len(data)
            self.sealer.add(data)
            self.is_losing = False

    def _lose(self, records: Array) -> None:
        with suppress(OSError):
            self.journal.seek(self.size)
            self.journal.truncate()
        segment = int(records["segment_index"][0])
        start = int(records["sample_index"].min())
        stop = int(records["sample_index"].max()) + 1
        if self.is_losing and self.lost[-1][0] == segment:
            self.lost[-1] = segment, self.lost[-1][1], stop
        else:
            self.lost.append((segment, start, stop))
        self.is_losing = True

    def checkpoint(self, result: Callable[[], Result]) -> None:
        """Each second: make sure that the spikes are on the disk, and save the rest if that is due."""

        def write() -> None:
            os.fsync(self.journal.fileno())
            if time.perf_counter() > self.due:
                began = time.thread_time()
                result().save(self.output / result_file.FILE_NAME)
                self.due = time.perf_counter() + min((time.thread_time() - began) / BUSY_SHARE, LONGEST_S) - 1

        self.later("result", write)

    def save_model(self, runner: Runner) -> bool:
        """Returns whether it will be. While the last is being written, a copy would be made for nothing."""
        is_free = self._is_free("model")
        if is_free:
            self.later("model", runner.save_later(self.output / model_file.FILE_NAME))
        return is_free

    def copy_model(self, source: PathLike) -> None:
        """The one that the run starts from. Saving it anew would take a large probe's learner most of a second."""

        def copy() -> None:
            name = model_file.FILE_NAME
            with open(find_file(source, name), "rb") as old, atomic_write(self.output / name) as new:
                shutil.copyfileobj(old, new, 2**20)

        self.later("model", copy)

    def later(self, name: str, job: Callable[[], None]) -> None:
        """On the other thread, unless the last job of this name is still waiting."""
        if self._is_free(name):
            last = self.jobs.get(name)
            self.jobs[name] = self.writer.submit(self._guarded, job)
            if last:
                last.result()  # which raises its error

    def close(self, runner: Runner, result: Callable[[], Result]) -> None:
        self.writer.shutdown()
        self.reserve.close()
        with self.journal:
            self._guarded(lambda: os.fsync(self.journal.fileno()), NOT_SAVED)
        self._guarded(lambda: result().save(self.output / result_file.FILE_NAME), NOT_SAVED)
        self._guarded(lambda: runner.save(self.output / model_file.FILE_NAME), NOT_SAVED)

    def _is_free(self, name: str) -> bool:
        return name not in self.jobs or self.jobs[name].done()

    def _guarded(self, write: Callable[[], None], kind: str = "disk") -> None:
        try:
            write()
        except OSError as error:
            self.report(kind, f"Warning: a file could not be saved, and the previous one stands: {error.strerror}.")
