"""Divides the groups of a first pass among processes.

Groups share nothing. But part of the learner is Python, so on threads they would wait for each other's turn at the
GIL. This process reads and filters all groups, and learns its own share of them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from queue import Queue, SimpleQueue
from threading import Thread
from typing import Any

from ..._processes import await_greeting, start_helper
from ...frontend.conditioner import Signal
from ...presets.parts import GroupOutput
from ...storage.serialiser import Message, by_name, read_message, write_message
from ..runner import Runner
from ..schedule import Schedule
from .first_pass import FirstPass
from .saved_pass import restored_pass
from .spool import Packed, SpoolEntry
from .worker import pack_pass, unpack_pass

#: A process takes some seconds to start, so each must have this many channel-seconds to sort.
MIN_PROCESS_CHANNEL_S = 2500.0
#: A process may fall behind by this many pieces of each of its groups.
MAX_PIECES_BEHIND = 8


class WorkerProcess:
    """One ``worker``, with a thread that writes to it, and one that reads from it."""

    def __init__(self, num_groups: int, keep: Callable[[Packed], SpoolEntry]) -> None:
        self.kept: list[SpoolEntry] = []  # what it has sent for the spool
        self._keep = keep
        self._process = start_helper(f"{__package__}.worker")
        self._requests: Queue[Message | None] = Queue(MAX_PIECES_BEHIND * num_groups)
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._error: Exception | None = None
        self._threads = [Thread(target=job, name="nss-worker", daemon=True) for job in (self._write, self._read)]
        for thread in self._threads:
            thread.start()

    def send(self, kind: str, body: Any = None, **head: Any) -> None:
        if self._error:
            raise self._error
        self._requests.put(({"kind": kind} | head, body))

    def receive(self) -> Any:
        """Its next report."""
        answer = self._answers.get()
        if self._error:
            raise self._error
        return answer

    def close(self) -> None:
        self._process.kill()
        self._requests.put(None)
        for thread in self._threads:
            thread.join()
        self._process.wait()

    def _write(self) -> None:
        pipe: Any = self._process.stdin
        for head, body in iter(self._requests.get, None):
            with suppress(OSError):  # it has ended, which the reading thread tells
                write_message(pipe, head, body)
        with suppress(OSError):
            pipe.close()

    def _read(self) -> None:
        pipe: Any = self._process.stdout
        try:
            await_greeting(pipe)
            while True:
                self._take(*read_message(pipe, by_name([Packed])))
        except EOFError:
            self._error = OSError(
                f"One of the sort's processes ended with code {self._process.wait()}. "
                "If memory ran out, use a smaller n_jobs. nss sort goes on from its last save with --resume."
            )
        except Exception as error:  # such as a full disk, which the sorting thread is to raise
            self._error = error
        self._process.kill()
        pipe.close()
        self._answers.put(None)

    def _take(self, head: dict[str, Any], body: Any) -> None:
        if head["kind"] == "keep":
            self.kept.append(self._keep(body))
        elif head["kind"] == "pass":
            self._answers.put(body)
        else:
            raise RuntimeError(f"One of the sort's processes failed:\n{body}")


class RemotePass(Schedule):
    """Filters a group's samples, and sends them on. The ``local`` pass is out of date until ``take_report``."""

    def __init__(self, local: FirstPass, worker: WorkerProcess) -> None:
        super().__init__(local.engine, local.context)
        self.local = local
        self.worker = worker
        settings = asdict(replace(self.context.settings, model=None))
        body = {"group": self.context.group, "pass": pack_pass(local)}
        self.send("adopt", body, settings=settings, rate=self.context.sampling_frequency)

    def send(self, kind: str, body: Any = None, **head: Any) -> None:
        self.worker.send(kind, body, group=self.context.index, **head)

    def feed(self, signal: Signal, mains_hz: int, last: bool = False) -> GroupOutput:
        self.send("feed", signal, mains_hz=int(mains_hz), last=last)
        return GroupOutput(mains_hz=mains_hz)

    def end(self, received: int, output: GroupOutput) -> None:
        self.send("end", received=int(received))

    def take_report(self) -> None:
        engine, saved = unpack_pass(self.worker.receive(), self.context)
        self.local.engine.learner = engine.learner
        self.local.engine.labeller = engine.labeller
        for record in saved.first.blocks:
            if record.matches and record.matches.offset < 0:
                record.matches = self.worker.kept[-1 - record.matches.offset]
        restored_pass(saved, self.local)


class DividedPass:
    """Until it is closed, the runner feeds some of its first passes in other processes, if that is worth it."""

    def __init__(self, runner: Runner, seconds: float) -> None:
        self._runner = runner
        self._passes = [schedule for schedule in runner.schedules if isinstance(schedule, FirstPass)]
        self._contexts = [first.context for first in self._passes]
        self._remote: list[RemotePass] = []
        self._workers: list[WorkerProcess] = []
        num_worth = int(seconds * runner.model.num_channels / MIN_PROCESS_CHANNEL_S)
        self._num_processes = min(runner.threads, len(self._passes), num_worth)

    def start(self) -> None:
        if self._num_processes < 2:
            return
        runner = self._runner
        runner.group_threads = 1
        runner.schedules = list(runner.schedules)
        for first in self._passes:
            settings = replace(first.context.settings, n_jobs=runner.threads // self._num_processes)
            first.context = replace(first.context, settings=settings)
        for passes in _divided(self._passes, self._num_processes)[1:]:
            self._workers.append(WorkerProcess(len(passes), passes[0].keep))
            for first in passes:
                self._remote.append(RemotePass(first, self._workers[-1]))
                runner.schedules[first.context.index] = self._remote[-1]

    def gathered(self, finish: bool = False) -> list[FirstPass]:
        """All the passes, as they are now; or once they have finished."""
        for remote in self._remote:
            if finish:
                remote.send("finish")
            remote.send("report")
        for schedule in self._runner.schedules:
            if finish and isinstance(schedule, FirstPass):
                schedule.finish()
        for remote in self._remote:
            remote.take_report()
        return self._passes

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
        for first, context in zip(self._passes, self._contexts):
            first.context = context
        self._runner.schedules = list(self._passes)
        self._runner.group_threads = self._runner.threads


def _divided(passes: list[FirstPass], count: int) -> list[list[FirstPass]]:
    """Into shares of about as many channels. The first has the fewest."""

    def num_channels(some: list[FirstPass]) -> int:
        return sum(len(first.context.group.channels) for first in some)

    shares: list[list[FirstPass]] = [[] for _ in range(count)]
    for first in sorted(passes, key=lambda first: -num_channels([first])):
        min(shares, key=num_channels).append(first)
    return sorted(shares, key=num_channels)
