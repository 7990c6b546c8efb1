"""Fetches one stream's samples, from the present on, through stops of the run and losses of the connection."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress

from ..source import Chunk, Report
from ..threaded_source import ThreadedSource
from ..ttl import Line, Words
from . import streams
from .connection import FIRST_RELEASE, HINT, CommandConnection, Malformed, Refused
from .inputs import Inputs

#: Between tries to connect.
RETRY_S = 0.2
#: Between fetches, each of which then brings about this much signal.
PACE_S = 1e-3
#: A fetch asks for at most this much.
FETCH_S = 0.05
#: It also asks for at most this many values.
MAX_FETCH_VALUES = 1 << 21
QUIET_S = 0.5  # without samples, after which a new run may have begun unseen


class SpikeGlxSource(ThreadedSource):
    """``stream`` and ``probe`` are known once a block has come."""

    def __init__(self, host: str, port: int, wanted: str | None, blanking: Collection[Line], report: Report) -> None:
        super().__init__()
        self.address = (host, port)
        self.wanted = wanted
        self.blanking = blanking
        self.report = report
        self.stream: streams.StreamInfo | None = None
        self.probe = streams.Probe([])
        self.saved: list[int] | None = None  # the electrodes that SpikeGLX writes to its files
        self.words = list[Words]()
        self.inputs = list[Inputs]()
        self.next: int | None = None
        #: Is given the electrodes' names, the rate and the probe. The stream starts at the present once it returns.
        self.prepare: Callable[[list[str], float, streams.Probe], None] = lambda *_: None

    def blocks(self) -> Iterator[Chunk]:
        name = "SpikeGLX at {}:{}".format(*self.address)
        while not self.stopped.is_set():
            try:
                with closing(CommandConnection(*self.address)) as link:
                    yield from self._fetch(link, self._describe(link))
            except Refused as refusal:
                self.next = None
                self.report("waiting", f"Waiting for a run of {name}, which says: {refusal}")
            except Malformed as error:
                self.report("malformed", f"{name} gave a malformed answer: {error}. Connecting again.")
            except OSError as error:
                hint = HINT if self.stream is None else ""
                self.report("connection", f"No answer from {name} ({error.strerror or error}). Trying again. {hint}")
            self.stopped.wait(RETRY_S)

    def _describe(self, link: CommandConnection) -> streams.StreamInfo:
        release = link.release()
        if release and release < FIRST_RELEASE:
            raise ValueError(f"This is SpikeGLX {release}. Live sorting needs its release {FIRST_RELEASE} or later.")
        running = ["1"]
        with suppress(Refused):
            running = link.ask("ISRUNNING")
        if running == ["0"]:
            raise Refused("Not running.")
        names = streams.names_of(link)
        stream = streams.describe(link, streams.choose(names, self.wanted))
        if not stream.electrodes:
            raise ValueError(f"SpikeGLX's stream {stream.name} has no electrodes.")
        probe = streams.probe_of(link, stream)
        if self.stream is None:
            others = [streams.describe(link, name) for name in names if name != stream.name and name[0] != "i"]
            self._check_lines({"": stream} | {other.name: other for other in others})
            blanks = {device for device, _ in self.blanking}
            self.inputs = [Inputs(other, stream, other.name in blanks) for other in others if other.words]
            self.words = [Words(16 * index) for index in range(len(stream.words))]
            self.names = stream.electrodes
            self.stream = stream
            self.probe = probe
            self.saved = streams.saved_electrodes(link, stream)
            self.prepare(stream.electrodes, stream.rate, probe)
        if (stream, probe) != (self.stream, self.probe):
            raise ValueError("SpikeGLX began a run with other sites, gains or rate, so the units no longer hold.")
        return stream

    def _check_lines(self, devices: dict[str, streams.StreamInfo]) -> None:
        for device, line in self.blanking:
            count = 16 * len(devices[device].words) if device in devices else 0
            if count <= line:
                name = device or devices[""].name
                raise ValueError(f"--blank-ttl or --gate-ttl names line {line} of {name}, which has {count}.")

    def _fetch(self, link: CommandConnection, stream: streams.StreamInfo) -> Iterator[Chunk]:
        count = len(stream.electrodes)
        columns = [*range(len(stream.electrodes)), *stream.words]
        subset = "-1#" if len(columns) == stream.width else "".join(f"{column}#" for column in columns)
        most = max(min(round(FETCH_S * stream.rate), MAX_FETCH_VALUES // len(columns)), 1)
        heard = -QUIET_S
        while not self.stopped.is_set():
            began = time.perf_counter()
            if began - heard > QUIET_S or self.next is None:
                self._find_place(streams.count_of(link, stream))
                heard = began
            if link.refuses_empty and streams.count_of(link, stream) == self.next:  # it hangs up after a few errors
                time.sleep(PACE_S)
                continue
            try:
                samples, first = link.fetch(stream.address, self.next or 0, most, subset, len(columns))
            except Refused as refusal:
                if "too late" not in str(refusal).lower():
                    raise
                samples = None
                self.next = streams.count_of(link, stream)
            if samples is not None and len(samples):
                self.next = first + len(samples)
                heard = began
                own = samples[:, count:].view("<u2").T
                edges = [edge for words, column in zip(self.words, own) for edge in words.edges(column, first)]
                edges += [edge for inputs in self.inputs for edge in inputs.edges(link, first, self.next)]
                yield Chunk(samples[:, :count], first, stream.rate, tuple(sorted(edges)))
            left = began + PACE_S - time.perf_counter()
            if (samples is None or len(samples) < most) and left > 0:
                time.sleep(left)

    def _find_place(self, count: int) -> None:
        """Go on where it was, unless the run is another."""
        if self.next is None or count < self.next:
            self.next = count
            for inputs in self.inputs:
                inputs.begin()
