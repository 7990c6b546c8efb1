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
Edge = tuple[float, str, int]  # time.perf_counter, line and level


class SpikeGlx(socketserver.ThreadingTCPServer):
    """Plays ``traces`` by the clock, from ``start``. A stream has ``lf`` more channels, and then a sync word."""

    daemon_threads = allow_reuse_address = True

    def __init__(self, traces: np.ndarray, rate: float, positions: np.ndarray, lf: int = 0, probes: int = 1) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.traces, self.rate, self.positions, self.lf, self.probes = traces, rate, positions, lf, probes
        self.sync, self.ni = np.zeros(len(traces), "<i2"), None  # ``ni`` is a digital word for each of its samples
        self.origin, self.speed, self.kept_s, self.silence_s = np.inf, 1.0, 2.0, 10.0
        self.edges: list[Edge] = []
        self.release, self.saved, self.shanks = 20241215, range(traces.shape[1]), np.zeros(len(positions), int)
        #: From a command and its answer, to the pieces that are sent. An empty one hangs up.
        self.mangle: Callable[[str, bytes], list[bytes]] = lambda _, answer: [answer]
        self.address = f"spikeglx://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def start(self) -> None:
        self.origin = time.perf_counter()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def count(self, kind: str = "2") -> int:
        count = int(np.clip((time.perf_counter() - self.origin) * self.rate * self.speed, 0, len(self.traces)))
        return count // PACKET * PACKET if kind == "2" else int(count * NI_RATE / self.rate) + NI_LEAD

    def answer(self, line: str) -> bytes:
        (name, *words), channels = line.split(), self.traces.shape[1]
        is_newer = self.release >= 20241215
        unknown = ("SETDIGOUT",) if is_newer else ("NIDOSET", "OBXAOSET")
        if name in unknown or (name.startswith("GETSTREAM") and self.release < 20220101):
            return f"ERROR CmdWorker: Unknown command [{name}].\n".encode()
        if name == "OBXAOSET" and self.origin == np.inf:
            return b"ERROR OBXAOSET: Run not yet started.\n"
        if name == "OBXAOSET":
            channel, volts = words[2].strip("()").split(",")
            self.edges.append((time.perf_counter(), f"obx{words[0]}/{channel}", int(float(volts) > 2)))
        if name == "SETDIGOUT":
            self.edges.append((time.perf_counter(), words[1], int(words[0])))
        if name == "FETCH":
            return self._fetch(words[0], int(words[2]), int(words[3]), words[4])
        if name == "NIDOSET":
            self.edges.append((time.perf_counter(), words[0], int(words[1] != "0")))
        is_probe = words[:1] == ["2"]
        answers = {
            **dict.fromkeys(["NIDOSET", "SETDIGOUT", "OBXAOSET", "NOOP"], lambda: ""),
            "GETVERSION": lambda: f"SpikeGLX v.{self.release}, Imec API v3.62\n",
            "GETSTREAMSAVECHANS": lambda: " ".join(map(str, [*self.saved, channels + self.lf])) + "\n",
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
        head = "head_partNumber=NP1000\nhead_numShanks=1\nhead_shankPitch=250\nhead_shankWidth=70\n"
        places = enumerate(self.positions.tolist())
        return head + "".join(
            f"ch{c}_s={self.shanks[c]}\nch{c}_x={x:g}\nch{c}_z={z:g}\nch{c}_u=1\n" for c, (x, z) in places
        )

    def _fetch(self, kind: str, start: int, most: int, subset: str) -> bytes:
        if self.origin == np.inf:
            return b"ERROR FETCH: Not running or stream not enabled.\n"
        if start < self.count(kind) - self.kept_s * self.rate:
            return b"ERROR FETCH: Too late.\n"
        for _ in range(3):
            if (stop := min(self.count(kind), start + most)) > start:
                break
            time.sleep(np.clip((start + 2 * PACKET - stop) / self.rate, 250e-6, 2e-3))
        if stop <= start and self.release <= 20230326:
            return b"ERROR FETCH: No data read from queue.\n"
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
    """It answers only while ``awake`` is set. Unless it ``is_acquiring``, it confirms a level and drops it."""

    def __init__(self) -> None:
        self.context, self.awake, self.is_open, self.edges = zmq.Context(), threading.Event(), True, list[Edge]()
        self.socket = self.context.socket(zmq.REP)
        self.address = f"openephys://127.0.0.1:{self.socket.bind_to_random_port('tcp://127.0.0.1')}"
        self.awake.set()
        self.is_acquiring = True
        self.thread = threading.Thread(target=self._serve, daemon=True)
        self.thread.start()

    def _serve(self) -> None:
        while self.is_open:
            if self.socket.poll(50) and self.awake.wait(0.05):
                self.socket.send_string(self._answer(self.socket.recv_string()))

    def _answer(self, request: str) -> str:
        if request == "IsAcquiring":
            return str(int(self.is_acquiring))
        line, state = (word.partition("=")[2] for word in request.split()[1:])
        if self.is_acquiring:
            self.edges.append((time.perf_counter(), line, int(state)))
        return f"TTLHandled: Channel={line} on={state}"

    def close(self) -> None:
        self.is_open = False
        self.thread.join()
        self.context.destroy(0)
