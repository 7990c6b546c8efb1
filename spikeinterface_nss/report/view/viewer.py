"""The sorter's side. It tells the viewer's process what is not in the run's folder, and never waits for it."""

import json
import os
import subprocess
import sys
from collections import deque
from contextlib import suppress
from pathlib import Path
from queue import Full, Queue
from threading import Thread
from typing import Any

import numpy as np

from ..._kernels import Array
from ...acquisition.loop import Status
from ...acquisition.session import Session
from ...storage.serialiser import Message, write_message

#: Each second, the page's process is sent at most this many values of the latest signal.
SENT_VALUES = 1 << 21
#: They span at most this long.
SENT_S = 1.2
_PROGRAM = f"""
import json, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = json.loads(sys.argv[2])
from {__package__}.server import main
main(sys.argv[1])
"""
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Viewer:
    def __init__(self, folder: Path) -> None:
        paths = json.dumps([os.path.abspath(path) for path in sys.path])
        self.process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(folder.absolute()), paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
        )
        assert self.process.stdout
        with self.process.stdout as lines:
            self.address = next((line.decode().strip() for line in lines if line.startswith(b"http://")), None)
        self.blocks = deque[tuple[int, int, Array]]()
        self.kept = 0
        self.statuses = Queue[Status | None](2)
        self.delays = deque[tuple[float, float]](maxlen=300)  # seconds of signal, and ms
        if self.address is None:
            self.close()
            raise OSError("The page for --view could not be served: its process ended at once.")

    def watch(self, session: Session) -> None:
        self.session = session
        session.tap = self._hear
        self.most = min(SENT_VALUES // session.width, SENT_S * session.rate)
        Thread(target=self._tell, name="nss-to-viewer", daemon=True).start()

    def show(self, status: Status) -> None:
        self.delays.append((status.seconds, 1e3 * status.age_s))
        with suppress(Full):
            self.statuses.put_nowait(status)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        with suppress(Full):
            self.statuses.put_nowait(None)
        with suppress(OSError):
            self.process.stdin.close()  # type: ignore[union-attr]

    def _hear(self, segment: int, first: int, samples: Array) -> None:
        self.blocks.append((segment, first, samples))
        self.kept += len(samples)
        while self.kept - len(self.blocks[0][2]) > self.most:
            self.kept -= len(self.blocks.popleft()[2])

    def _tell(self) -> None:
        assert self.process.stdin
        with suppress(OSError, ValueError):  # the run goes on without its viewer
            while status := self.statuses.get():
                write_message(self.process.stdin, *self._message(status))

    def _message(self, status: Status) -> Message:
        session = self.session
        *earlier, (segment, first, samples) = list(self.blocks)
        parts = [samples]
        router = session.router
        while earlier and earlier[-1][:2] == (segment, first - len(earlier[-1][2])):
            _, first, samples = earlier.pop()
            parts.append(samples)
        triggers: list[dict[str, Any]] = [
            {"target": name, "counts": counts, "units": router.units_of(name)}
            for name, counts in router.counts().items()
        ]
        figures = {"seconds": status.seconds, "dropped": status.dropped, "delays": list(self.delays)}
        signal = session.model.intake.scaled(np.concatenate(parts[::-1])[:, session.columns])
        return {"segment": segment, "first": first, "figures": figures | {"triggers": triggers}}, {"signal": signal}
