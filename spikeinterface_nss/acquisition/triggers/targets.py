"""What a pulse can be sent to. A level is sent without waiting, so that a low always follows its high down one pipe."""

import re
import time
from collections import deque
from contextlib import suppress
from typing import Any, Protocol

import zmq

from ..lsl import library
from ..source import Report, address_of
from ..spikeglx.connection import HINT, PORT, CommandConnection, Refused

#: The default port of the Network Events plugin.
EVENTS_PORT = 5556
#: It has this many TTL lines.
MAX_LINES = 256
ALL_BITS = 2**32 - 1  # SpikeGLX sets only the lines that are named
#: From this release on, SpikeGLX sets an NI card's lines with NIDOSET, and knows a OneBox's outputs.
NIDOSET_RELEASE = 20241215
#: A OneBox has this many analog outputs.
ONEBOX_OUTPUTS = 12
#: A pulse on one has this voltage.
HIGH_VOLTS = 5.0
FORMS = "openephys://HOST:PORT/LINE, spikeglx://HOST:PORT/LINES, spikeglx://HOST:PORT/obx0/CHANNEL or lsl:NAME"


class NotAcquiring(OSError):
    """The target answers, but sets its line only while the rig is acquiring."""


class Target(Protocol):
    """Each method raises OSError when the target fails."""

    name: str
    hint: str

    def connect(self, timeout_s: float) -> None:
        """Anew. Nothing that is still waiting to be sent will be."""

    def send(self, unit: int | None, age_s: float = 0.0) -> None:
        """Go high for this unit's spike, which is so old, or with None go low."""

    def confirm(self, timeout_s: float) -> None:
        """Wait for the answers to all that was sent."""

    def keep_alive(self, timeout_s: float) -> None: ...

    def close(self) -> None: ...


def parse_trigger(text: str, report: Report) -> tuple[int, Target]:
    unit, _, rest = (part.strip() for part in text.partition("="))
    if not (unit.isascii() and unit.isdecimal() and rest):
        raise ValueError(f"The trigger {text} is not UNIT=TARGET: a unit's id, and then {FORMS}.")
    return int(unit), target_of(rest, report)


def target_of(text: str, report: Report) -> Target:
    scheme, _, rest = text.partition(":")
    if scheme == "lsl":
        return Markers(rest, report)
    place, _, lines = rest.removeprefix("//").partition("/")
    if scheme == "openephys" and re.fullmatch(r"[0-9]{1,3}", lines) and 1 <= int(lines) <= MAX_LINES:
        return NetworkEvents(*address_of(place, EVENTS_PORT), int(lines))
    onebox = re.fullmatch(r"obx([0-9]{1,2})/([0-9]{1,9})", lines)
    if scheme == "spikeglx" and onebox:
        return OneBoxOutput(*address_of(place, PORT), int(onebox[1]), int(onebox[2]))
    if scheme == "spikeglx" and re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_/:,-]{0,200}", lines):
        return DigitalOutput(*address_of(place, PORT), lines)
    raise ValueError(
        f"{text} is not a target. Write {FORMS}. LINE is from 1 to {MAX_LINES}; LINES is like Dev1/port0/line2."
    )


class NetworkEvents:
    """Open Ephys's plugin of that name."""

    hint = "Add Network Events to the signal chain. ZMQ Interface also uses port 5556 by default, so change one."

    def __init__(self, host: str, port: int, line: int) -> None:
        self.name = f"openephys://{host}:{port}/{line}"
        self.address = f"tcp://{host}:{port}"
        self.line = line
        self.context: zmq.Context | None = None
        self.asked = deque[int | None]()  # the states that are not confirmed yet; None is the question of acquiring

    def connect(self, timeout_s: float) -> None:
        self.close()
        self.context = zmq.Context()
        self.asked = deque()
        self.socket = self.context.socket(zmq.DEALER)
        self.socket.immediate = 1
        self.socket.linger = 0
        self.socket.maxmsgsize = 1 << 16
        self.socket.rcvhwm = 8
        try:
            self.socket.connect(self.address)
        except zmq.ZMQError as error:
            raise OSError(error.strerror) from None
        if not self.socket.poll(round(1e3 * timeout_s), zmq.POLLOUT):
            raise TimeoutError("nothing listens there")

    def send(self, unit: int | None, age_s: float = 0.0) -> None:
        state = int(unit is not None)
        self._request(f"TTL Line={self.line} State={state}", state)
        if not state:  # while acquisition is stopped, the plugin confirms a state and drops it
            self._request("IsAcquiring", None)

    def _request(self, text: str, state: int | None) -> None:
        try:
            self.socket.send_multipart([b"", text.encode()], zmq.NOBLOCK)
        except zmq.Again:
            raise ConnectionError("it hung up") from None
        self.asked.append(state)

    def confirm(self, timeout_s: float) -> None:
        deadline = time.perf_counter() + timeout_s
        while self.asked:
            if not self.socket.poll(max(round(1e3 * (deadline - time.perf_counter())), 0)):
                raise TimeoutError("timed out")
            answer = self.socket.recv_multipart()[-1].decode("ascii", "replace")
            state = self.asked.popleft()
            if state is None:
                if answer == "0":
                    raise NotAcquiring("acquisition is stopped")
                continue
            done = re.search(r"Channel=(\d+) on=(\d)", answer)  # an old plugin knows neither word, and says what it did
            if answer.startswith(("NotHandled", "Invalid")) or done and done.groups() != (str(self.line), str(state)):
                raise OSError(f"it answered {answer[:60]!r} to Line={self.line} State={state}")

    def keep_alive(self, timeout_s: float) -> None:
        """Without a message, since the plugin puts each into the recording."""
        if not self.socket.poll(0, zmq.POLLOUT):
            raise ConnectionError("it hung up")

    def close(self) -> None:
        if self.context:
            self.context.destroy(0)


class DigitalOutput:
    """Lines of an NI card, through SpikeGLX."""

    hint = f"{HINT} Its run's settings must have been verified."

    def __init__(self, host: str, port: int, lines: str) -> None:
        self.name = f"spikeglx://{host}:{port}/{lines}"
        self.address = (host, port)
        self.lines = lines
        self.link: CommandConnection | None = None
        self.asked = 0

    def connect(self, timeout_s: float) -> None:
        self.close()
        self.link = CommandConnection(*self.address, timeout_s)
        self.asked = 0
        self.release = self.link.release(timeout_s) or NIDOSET_RELEASE

    def send(self, unit: int | None, age_s: float = 0.0) -> None:
        assert self.link
        self.link.send(self._command(unit is not None))
        self.asked += 1

    def _command(self, is_high: bool) -> str:
        if self.release < NIDOSET_RELEASE:
            return f"SETDIGOUT {int(is_high)} {self.lines}"
        return f"NIDOSET {self.lines} {ALL_BITS * is_high}"

    def confirm(self, timeout_s: float) -> None:
        assert self.link
        try:
            while self.asked:
                self.link.answer(timeout_s)
                self.asked -= 1
        except Refused as refusal:
            kind = NotAcquiring if re.search("not (yet )?(started|running)", str(refusal), re.IGNORECASE) else OSError
            raise kind(f"it answered: {refusal}") from None

    def keep_alive(self, timeout_s: float) -> None:
        """SpikeGLX hangs up after 10 s of silence."""
        assert self.link
        self.link.send("NOOP")
        with suppress(Refused):
            self.link.answer(timeout_s)

    def close(self) -> None:
        if self.link:
            self.link.close()


class OneBoxOutput(DigitalOutput):
    """An analog output of a OneBox, through SpikeGLX."""

    hint = f"{HINT} The channel must be listed as an output on its Obx Setup tab."

    def __init__(self, host: str, port: int, box: int, channel: int) -> None:
        if channel >= ONEBOX_OUTPUTS:
            raise ValueError(f"A OneBox has the outputs 0 to {ONEBOX_OUTPUTS - 1}, and not {channel}.")
        super().__init__(host, port, f"obx{box}/{channel}")
        self.box = box
        self.channel = channel

    def _command(self, is_high: bool) -> str:
        if self.release < NIDOSET_RELEASE:
            raise OSError(f"it is release {self.release}, and a OneBox's outputs need {NIDOSET_RELEASE} or later")
        return f"OBXAOSET {self.box} -1 ({self.channel},{HIGH_VOLTS * is_high:g})"


class Markers:
    """An LSL stream of markers, each with a spike's unit and time. It has no level, and nobody to answer."""

    hint = "Check LSL's configuration."

    def __init__(self, name: str, report: Report) -> None:
        self.pylsl = library(name)
        self.name = f"lsl:{name}"
        self.report = report
        self.outlet: Any = None

    def connect(self, timeout_s: float) -> None:
        info = self.pylsl.StreamInfo(self.name[4:], "Markers", 1, 0.0, self.pylsl.cf_string, f"nss/{self.name}")
        try:
            self.outlet = self.outlet or self.pylsl.StreamOutlet(info, max_buffered=1)
        except RuntimeError as error:
            raise OSError(str(error)) from None

    def send(self, unit: int | None, age_s: float = 0.0) -> None:
        if unit is not None and self.outlet:
            self.outlet.push_sample([str(unit)], self.pylsl.local_clock() - age_s)
            if not self.outlet.have_consumers():
                self.report("unheard", f"Nothing is listening to the markers of {self.name}.")

    def confirm(self, timeout_s: float) -> None:
        """LSL gives no answer."""

    def keep_alive(self, timeout_s: float) -> None:
        """LSL does that itself."""

    def close(self) -> None:
        self.outlet = None
