"""One connection to the command server. A command is a line; its answer ends with OK, or is an ERROR."""

import re
import socket
import time

import numpy as np

from ..._kernels import Array

PORT = 4142
ANSWER_S = 2.0  # for a whole answer
#: An answer with a longer line is malformed.
MAX_LINE_BYTES = 1 << 12
#: So is one with more lines.
MAX_LINES = 1 << 15
HINT = "In SpikeGLX, turn the server on under Options > Command Server Settings."
#: The first release whose streams can be read.
FIRST_RELEASE = 20220101
_BINARY = re.compile(r"BINARY_DATA (\d{1,6}) (\d{1,9}) uint64\((\d{1,18})\)", re.ASCII)


class Refused(Exception):
    """The server answered with an ERROR. The connection is still in step."""


class Malformed(OSError):
    """The connection is of no more use."""


class CommandConnection:
    def __init__(self, host: str, port: int, timeout_s: float = ANSWER_S) -> None:
        self.socket = socket.create_connection((host, port), timeout_s)
        self.held = bytearray()
        self.deadline = 0.0
        self.refuses_empty = False  # releases until 20230326 take a fetch of no samples for an error
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, command: str) -> None:
        self.socket.settimeout(ANSWER_S)
        self.socket.sendall(command.encode() + b"\n")

    def answer(self, timeout_s: float = ANSWER_S) -> list[str]:
        """The lines before the next OK."""
        self.deadline = time.perf_counter() + timeout_s
        lines = list[str]()
        while (line := self._line()) != "OK":
            lines.append(line)
            if len(lines) > MAX_LINES:
                raise Malformed(f"an answer has over {MAX_LINES} lines")
        return lines

    def ask(self, command: str) -> list[str]:
        self.send(command)
        return self.answer()

    def numbers(self, command: str, count: int = 1) -> list[float]:
        """An answer of so many numbers, none of them negative."""
        text = " ".join(self.ask(command))
        try:
            values = [float(word) for word in text.split()]
        except ValueError:
            values = []
        if len(values) != count or not all(0 <= value < 2**53 for value in values):
            raise Malformed(f"{command} was answered with {text[:60]!r}")
        return values

    def release(self, timeout_s: float = ANSWER_S) -> int | None:
        """SpikeGLX's, which is a date; or None, if it does not say."""
        self.send("GETVERSION")
        try:
            found = re.search(r"20\d{6}", " ".join(self.answer(timeout_s)))
        except Refused:
            return None
        return int(found[0]) if found else None

    def fetch(self, stream: str, start: int, most: int, subset: str, width: int) -> tuple[Array, int]:
        """Up to ``most`` frames of ``width`` channels, and the number of the first."""
        self.send(f"FETCH {stream} {start} {most} {subset} 1")
        self.deadline = time.perf_counter() + ANSWER_S
        try:
            line = self._line()
        except Refused as refusal:
            if "no data read" not in str(refusal).lower():
                raise
            self.refuses_empty = True
            return np.zeros((0, width), "<i2"), start
        header = _BINARY.fullmatch(line)
        if not header:
            raise Malformed(f"FETCH was answered with {line[:60]!r}")
        channels, count, first = map(int, header.groups())
        if count > most or (count and channels != width):  # an empty answer counts all the stream's channels
            raise Malformed(f"FETCH offers {count} samples of {channels} channels, for up to {most} of {width}")
        size = 2 * count * width
        data = bytearray(size)
        have = min(len(self.held), size)
        data[:have] = self.held[:have]
        self.held = self.held[have:]
        while have < size:
            have += self._receive(memoryview(data)[have:])
        line = self._line()
        if line != "OK":
            raise Malformed(f"FETCH ended with {line[:60]!r}")
        return np.frombuffer(data, "<i2").reshape(count, width), first

    def close(self) -> None:
        self.socket.close()

    def _line(self) -> str:
        while (end := self.held.find(b"\n", 0, MAX_LINE_BYTES)) < 0:
            if len(self.held) >= MAX_LINE_BYTES:
                raise Malformed(f"a line of an answer has over {MAX_LINE_BYTES} bytes")
            room = bytearray(MAX_LINE_BYTES)
            self.held += room[: self._receive(memoryview(room))]
        line = self.held[:end].decode("ascii", "replace").strip()
        self.held = self.held[end + 1 :]
        if line.startswith("ERROR"):
            raise Refused(line[6:200])
        return line

    def _receive(self, room: memoryview) -> int:
        left = self.deadline - time.perf_counter()
        if left <= 0:
            raise TimeoutError("timed out")
        self.socket.settimeout(left)
        count = self.socket.recv_into(room)
        if not count:
            raise ConnectionError("it hung up")
        return count
