"""Imitations, on loopback, of SpikeGLX's command server and of Open Ephys's Network Events."""

import socket
import socketserver
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import zmq

PACKET, NI_RATE, NI_LEAD = 12, 10_000.0, 777  # samples that a probe gives at once; and the card began this much earlier
Edge = tuple[float, str, int]  # time.monotonic, line and level


class SpikeGlx(socketserver.ThreadingTCPServer):
    """Plays ``traces`` by the clock, from ``start``. A stream has ``lf`` more channels, and then a sync word."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, traces: np.ndarray, rate: float, positions: np.ndarray, lf: int = 0, probes: int = 1) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.traces, self.rate, self.positions, self.lf, self.probes = traces, rate, positions, lf, probes
        self.sync, self.ni = np.zeros(len(traces), "<i2"), None  # ``ni`` is a digital word for each of its samples
        self.origin, self.speed, self.kept_s, self.silence_s = np.inf, 1.0, 2.0, 10.0
        self.edges: list[Edge] = []
        #: From a command and its answer, to the pieces that are sent. An empty one hangs up.
        self.mangle: Callable[[str, bytes], list[bytes]] = lambda _, answer: [answer]
        self.address = f"spikeglx://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def start(self) -> None:
        self.origin = time.monotonic()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def count(self, kind: str = "2") -> int:
        count = int(np.clip((time.monotonic() - self.origin) * self.rate * self.speed, 0, len(self.traces)))
        return count // PACKET * PACKET if kind == "2" else int(count * NI_RATE / self.rate) + NI_LEAD

    def answer(self, line: str) -> bytes:
        (name, *words), channels = line.split(), self.traces.shape[1]
        if name == "FETCH":
            return self._fetch(words[0], int(words[2]), int(words[3]), words[4])
        if name == "NIDOSET":
            self.edges.append((time.monotonic(), words[0], int(words[1] != "0")))
        is_probe = words[:1] == ["2"]
        answers = {
            "NIDOSET": lambda: "",
            "NOOP": lambda: "",
            "ISRUNNING": lambda: f"{int(self.origin < np.inf)}\n",
            "GETSTREAMNP": lambda: f"{[int(self.ni is not None), 0, self.probes][int(words[0])]}\n",
            "GETSTREAMSAMPLERATE": lambda: f"{self.rate if is_probe else NI_RATE:.6f}\n",
            "GETSTREAMSAMPLECOUNT": lambda: f"{self.count(words[0])}\n",
            "GETSTREAMACQCHANS": lambda: f"{channels} {self.lf} 1\n" if is_probe else "0 0 2 1\n",
            "GETSTREAMI16TOVOLTS": lambda: "2.34375e-06\n",
            "GETGEOMMAP": self._geometry,
            "MAPSAMPLE": lambda: f"{int(int(words[2]) * NI_RATE / self.rate) + NI_LEAD}\n",
        }
        return (answers[name]() + "OK\n" if name in answers else f"ERROR Unknown command [{name}].\n").encode()

    def _geometry(self) -> str:
        head = "head_partNumber=NP1000\nhead_numShanks=1\nhead_shankPitch=0\nhead_shankWidth=70\n"
        places = enumerate(self.positions.tolist())
        return head + "".join(f"ch{c}_s=0\nch{c}_x={x:g}\nch{c}_z={z:g}\nch{c}_u=1\n" for c, (x, z) in places)

    def _fetch(self, kind: str, start: int, most: int, subset: str) -> bytes:
        if self.origin == np.inf:
            return b"ERROR FETCH: Not running or stream not enabled.\n"
        if start < self.count(kind) - self.kept_s * self.rate:
            return b"ERROR FETCH: Too late.\n"
        for _ in range(3):
            if (stop := min(self.count(kind), start + most)) > start:
                break
            time.sleep(np.clip((start + 2 * PACKET - stop) / self.rate, 250e-6, 2e-3))
        words = (self.sync if kind == "2" else self.ni)[start:stop, None]
        parts = [self.traces[start:stop], np.ones((len(words), self.lf), "<i2")] if kind == "2" else [words, words]
        frames = np.hstack([*parts, words])
        if subset != "-1#" and len(frames):
            frames = frames[:, np.array(subset.split("#")[:-1], int)]
        return f"BINARY_DATA {frames.shape[1]} {len(frames)} uint64({start})\n".encode() + frames.tobytes() + b"OK\n"


class _Handler(socketserver.StreamRequestHandler):
    server: SpikeGlx

    def handle(self) -> None:
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.request.settimeout(self.server.silence_s)
        errors = 0
        with suppress(OSError):
            while errors < 5 and (line := self.rfile.readline().decode().strip()):
                errors = (errors + 1) * (answer := self.server.answer(line)).startswith(b"ERROR")
                for piece in self.server.mangle(line, answer):
                    if not piece:
                        return
                    self.request.sendall(piece)


class NetworkEvents:
    """It answers only while ``awake`` is set."""

    def __init__(self) -> None:
        self.context, self.awake, self.is_open, self.edges = zmq.Context(), threading.Event(), True, list[Edge]()
        self.socket = self.context.socket(zmq.REP)
        self.address = f"openephys://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"
        self.awake.set()
        self.thread = threading.Thread(target=self._serve, daemon=True)
        self.thread.start()

    def _serve(self) -> None:
        while self.is_open:
            if self.socket.poll(50) and self.awake.wait(0.05):
                now, (_, line, state) = time.monotonic(), self.socket.recv_string().split()
                self.edges.append((now, line.removeprefix("Line="), int(state.removeprefix("State="))))
                self.socket.send_string(f"TTLHandled: Channel={self.edges[-1][1]} on={self.edges[-1][2]}")

    def close(self) -> None:
        self.is_open = False
        self.thread.join()
        self.context.destroy(0)
