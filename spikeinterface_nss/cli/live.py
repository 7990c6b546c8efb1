"""``nss live``."""

import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..parameters import Settings, check_params
from . import options
from .terminal import console, note, say

if TYPE_CHECKING:
    from ..live.loop import Status
    from ..live.source import Block, Source
    from ..readers.streams import Stream

REPEAT_S = 5.0  # a kind of problem is told at most this often, and always counted
LOG_S = 10.0  # between status lines, where the output is not a terminal
UNITS_SHOWN = 60


class _Problems:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.told: dict[str, float] = {}
        self.printer = ThreadPoolExecutor(1, "nss-terminal")  # a terminal can be slow, or paused

    def __call__(self, kind: str, message: str) -> None:
        self.counts[kind] += 1
        if time.monotonic() - self.told.get(kind, -REPEAT_S) >= REPEAT_S:
            self.told[kind] = time.monotonic()
            self.printer.submit(note, message)


@options.with_settings("causal", "progress_bar")
def live(
    source: Annotated[
        str, Argument(help="falcon, falcon://HOST:PORT, zmq, zmq://HOST:PORT, follow:FILE, or a recording to replay.")
    ],
    output: options.Output = None,
    publish: Annotated[str, Option(help="Where subscribers connect.")] = "tcp://127.0.0.1:5560",
    duration: Annotated[float | None, Option(min=0.001, help="Stop after this many seconds of signal.")] = None,
    idle: Annotated[float | None, Option(min=0, help="Stop when the samples pause for this many seconds.")] = None,
    max_delay_ms: Annotated[
        float | None, Option(min=5, help="Publish no older spike, and skip to the present when further behind.")
    ] = None,
    save_every: Annotated[float, Option(min=1, help="Seconds between saves of the model.")] = 60.0,
    block_ms: Annotated[float, Option(min=0.1, help="Replay: the length of a block.")] = 1.0,
    speed: Annotated[float, Option(min=0.01, help="Replay: the pace, as a multiple of real time.")] = 1.0,
    format: options.Format = None,
    stream: options.Stream = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.Dtype = "int16",
    probe: options.Probe = None,
    tetrodes: options.Tetrodes = False,
    group_size: options.GroupSize = None,
    **settings: Any,
) -> None:
    """Sort as the samples arrive, publish each spike over ZeroMQ, and keep them in a new folder. Ctrl-C ends it.

    falcon and zmq are Open Ephys's Falcon Output and ZMQ Interface plugins. follow: reads a SpikeGLX or Open Ephys
    binary file while it grows.

    Examples:
    nss live falcon --tetrodes
    nss live zmq://127.0.0.1:5556 --model calibration_folder
    nss live follow:run_g0_t0.imec0.ap.bin --n-jobs 2
    nss live my_recording_folder
    """
    params, folder = check_params(options.given(settings)), options.unused(output, "live")
    from ..frontend.intake import UNDECLARED
    from ..live.loop import Loop
    from ..live.publisher import Publisher
    from ..live.session import Session
    from ..readers.probe_files import read_probe
    from ..readers.probes import bare_stream, lay_out
    from ..readers.streams import describe_left_out
    from ..sorter import layout_of, sampling_of
    from ..stream.diagnosis import explain_silence
    from ..stream.model import Model
    from ..stream.warmup import get_ready

    problems, stop, size = _Problems(), Event(), 4 if tetrodes else group_size
    if probe is not None:
        read_probe(probe)

    def begin(block: "Block") -> Session:
        found = lay_out(known or bare_stream(block.samples.shape[1], feed.names).keep_electrodes(), probe, size)
        order, recording = ids or list(found.channels), found.recording
        columns = [order.index(key) for key in recording.channel_ids.tolist()]
        say(f"Sorting {len(columns)} channels at {block.rate:g} Hz into {folder}")
        if found.left_out:
            say(f"Left out: {describe_left_out(found)}")
        sampling = sampling_of(recording) if known else UNDECLARED
        some = columns if len(columns) < len(order) else None
        max_age_s = (max_delay_ms or float("inf")) / 1e3
        return Session(
            block, layout_of(recording), some, params, folder, publisher, problems, sampling, max_age_s, learner
        )

    with ExitStack() as stack:
        stack.enter_context(problems.printer)
        publisher = stack.enter_context(closing(Publisher(publish, problems)))
        saved = Model.load(params["model"]).settings if "model" in params else None
        if learner := get_ready(Settings.from_params(params, saved), dense=True, realtime=True):
            stack.callback(learner.close)
        feed, known, ids = _open(source, problems, block_ms, speed, (stream, rate, channels, dtype, format))
        stack.callback(feed.close)
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop.set()))
        say(f"Publishing on {publisher.address}; waiting for {source}. Ctrl-C ends the run.")
        session = Loop(feed, begin, problems, _display(stack), stop, duration, idle, save_every).run()
    if session is None:
        raise ValueError(f"No samples came from {source}.")
    troubles = "".join(f" {kind}: {count}." for kind, count in problems.counts.items() if not kind.endswith("."))
    say(f"{session.counts.total()} spikes of {len(session.counts)} units; {session.dropped} samples dropped.{troubles}")
    if not session.counts:
        note(f"Warning: No units were found. {explain_silence(session.model, session.model.received / session.rate)}")
    say(f"Sorting and model: {folder}")


def _open(
    source: str, problems: _Problems, block_ms: float, speed: float, reading: tuple[Any, ...]
) -> tuple["Source", "Stream | None", list[Any]]:
    """A source; and, if they are known before its first block, its description and the ids of the blocks' columns."""
    from urllib.parse import urlsplit

    from ..live import files, openephys
    from ..readers.recordings import describe_growing, open_stream

    scheme, _, rest = source.partition(":")
    if scheme in ("falcon", "zmq"):
        address = urlsplit("//" + rest.removeprefix("//"))
        host = address.hostname or "127.0.0.1"
        if scheme == "falcon":
            return openephys.FalconSource(host, address.port or openephys.FALCON_PORT, problems), None, []
        return openephys.InterfaceSource(host, address.port or openephys.INTERFACE_PORT, problems), None, []
    if scheme == "follow":
        file = describe_growing(Path(rest))
        found = file.without_samples().keep_electrodes()
        growing = files.GrowingFile(file.path, file.rate, len(file.names), file.numbers, file.is_finished)
        return growing, found, list(found.channels)
    found = open_stream(Path(source), *reading)
    return files.Replay(found.recording, block_ms / 1e3, speed), found, found.recording.channel_ids.tolist()


def _display(stack: ExitStack) -> Any:
    from rich.live import Live
    from rich.text import Text

    screen, logged = stack.enter_context(Live(console=console, auto_refresh=False, transient=True)), 0.0

    def show(status: "Status") -> None:
        nonlocal logged
        line = f"{status.seconds:.0f} s, {len(status.rates)} units, {sum(status.rates.values()):.0f} spikes/s, "
        line += f"delay up to {1e3 * status.age_s:.1f} ms, {status.dropped} samples dropped"
        rates = "  ".join(
            f"{unit}:\N{NO-BREAK SPACE}{rate:.0f}" for unit, rate in list(status.rates.items())[:UNITS_SHOWN]
        )
        if console.is_terminal:
            screen.update(Text(f"{line}\nHz by unit: {rates}"), refresh=True)
        elif status.seconds - logged >= LOG_S:
            logged = status.seconds
            say(f"{line}. Hz by unit: {rates}".replace("\N{NO-BREAK SPACE}", " "))

    return show
