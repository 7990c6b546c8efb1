"""The sorter's side. It tells the viewer's process what is not in the run's folder, and the run never waits for it."""

import json
import math
import os
import subprocess
import sys
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread
from types import TracebackType
from typing import Any

from ...acquisition.loop import Status
from ...acquisition.problems import Problems
from ...acquisition.session import Session
from ...acquisition.triggers.router import TriggerRouter
from ...acquisition.triggers.state import ARMED, ENDED, GATE_CLOSED
from ...storage.serialiser import write_message
from .audience import ASKED, LAST_CALL_S, LATELY_S
from .tap import SignalTap

#: The run's state is sent this often.
TELL_S = 0.5
#: The page is sent the longest delay of this many seconds.
KEPT_DELAYS = 300
#: A trigger in any other state raises the alarm.
SOUND_STATES = ARMED, GATE_CLOSED, ENDED
#: A terminal sends its signals to both processes. This one must outlast them, to say what became of the run.
_PROGRAM = f"""
import json, signal, sys
for name in "SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP":
    if hasattr(signal, name):
        signal.signal(getattr(signal, name), signal.SIG_IGN)
sys.path[:] = json.loads(sys.argv[2])
from {__package__}.server import main
main(sys.argv[1])
"""
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Viewer:
    """A context manager. Leave it after the session and the router have closed, so that the last counts are true."""

    def __init__(self, folder: Path, router: TriggerRouter, problems: Problems, max_delay_ms: float | None) -> None:
        self.router = router
        self.problems = problems
        self.max_delay_ms = max_delay_ms
        self.session: Session | None = None
        self.tap: SignalTap | None = None
        self.delays = deque[tuple[float, float]](maxlen=KEPT_DELAYS)  # seconds of signal, and ms
        self.shown_at = time.monotonic()
        self.asked_at = -math.inf  # when a page last asked for the run's state
        self.error: str | None = None  # that ended the run
        self.is_over = Event()

        paths = json.dumps([os.path.abspath(path) for path in sys.path])
        self.process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(folder.absolute()), paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
        )
        assert self.process.stdout
        addresses = (line.decode().strip() for line in self.process.stdout if line.startswith(b"http://"))
        self.address = next(addresses, None)
        Thread(target=self._tell, name="nss-to-viewer", daemon=True).start()
        Thread(target=self._listen, name="nss-from-viewer", daemon=True).start()
        if self.address is None:
            self.close()
            raise OSError("The page for --view could not be served: its process ended at once.")

    def __enter__(self) -> "Viewer":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.close(error)

    def watch(self, session: Session) -> None:
        self.shown_at = time.monotonic()
        self.session = session
        self.tap = SignalTap(session)
        session.tap = self.tap.hear

    def show(self, status: Status) -> None:
        self.delays.append((status.seconds, 1e3 * status.age_s))
        self.shown_at = time.monotonic()

    def close(self, error: BaseException | None = None) -> None:
        """Send the last state. If a page is open, give it a moment to fetch that."""
        if error is not None:
            self.error = str(error) or type(error).__name__
        self.is_over.set()
        try:
            if time.monotonic() - self.asked_at < LATELY_S:
                with suppress(subprocess.TimeoutExpired):
                    self.process.wait(LAST_CALL_S)
        finally:
            self.process.kill()
            self.process.wait()

    def _listen(self) -> None:
        assert self.process.stdout
        with self.process.stdout as lines:
            for line in lines:
                if line.strip() == ASKED.encode():
                    self.asked_at = time.monotonic()

    def _tell(self) -> None:
        """On its own thread, so that the page hears of the run whatever the sorting thread does."""
        assert self.process.stdin
        with suppress(OSError), self.process.stdin as pipe:  # the run goes on without its viewer
            while not self.is_over.is_set():
                piece = self.tap.new_piece() if self.tap else None
                write_message(pipe, {}, {"state": self._state(), "piece": piece})
                self.is_over.wait(TELL_S)
            write_message(pipe, {}, {"state": self._state() | {"ending": self._ending()}, "piece": None})

    def _state(self) -> dict[str, Any]:
        states = self.router.states()
        triggers = []
        for target, counts in self.router.counts().items():
            units = [state.unit_id for state in states if state.target == target]
            triggers.append({"target": target, "units": units, "counts": counts})
        trigger_bound_ms = 1e3 * self.router.timing.max_age_s if states else None
        return {
            "states": [state._asdict() | {"isFault": state.state not in SOUND_STATES} for state in states],
            "triggers": triggers,
            "problems": self.problems.so_far(),
            "bounds": {"triggers": _finite(trigger_bound_ms), "publishing": _finite(self.max_delay_ms)},
            "delays": list(self.delays),
            "progress": self._progress(),
            "ending": None,
        }

    def _progress(self) -> dict[str, Any] | None:
        """None until the first samples."""
        if self.session is None or self.tap is None:
            return None
        now = time.monotonic()
        return {
            "seconds": self.tap.seconds,
            "dropped": self.session.dropped,
            "sinceSamples": now - self.tap.heard_at,
            "sinceStatus": now - self.shown_at,
        }

    def _ending(self) -> dict[str, Any]:
        return {"error": self.error, "spikes": self.session.counts.total() if self.session else 0}


def _finite(bound_ms: float | None) -> float | None:
    return bound_ms if bound_ms is not None and math.isfinite(bound_ms) else None
