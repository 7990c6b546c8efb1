"""``nss live``."""

import warnings
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..parameters import Settings, check_params
from . import options
from .terminal import console, note, plain, say
from .trigger import describe_pulses

if TYPE_CHECKING:
    from ..acquisition.loop import Status
    from ..acquisition.problems import Problems
    from ..acquisition.session import Session
    from ..acquisition.source import Chunk
    from ..acquisition.triggers.router import TriggerRouter

LOG_S = 10.0  # between status lines, where the output is not a terminal
UNITS_SHOWN = 60
#: A heading of the help.
LOOP_PANEL = "Closing the loop"
#: The default least time between two pulses.
DEAD_MS = 10.0
#: By default, an older spike triggers nothing.
TRIGGER_AGE_MS = 50.0


@options.with_settings("causal", "progress_bar")
def live(
    source: Annotated[
        str,
        Argument(
            help="spikeglx://HOST:PORT, falcon://HOST:PORT, zmq://HOST:PORT, lsl:NAME, follow:FILE, or a recording to "
            "replay. HOST:PORT may be left out for a rig on this computer."
        ),
    ],
    output: options.Output = None,
    publish: Annotated[str, Option(help="The ZeroMQ address to publish spikes on.")] = "tcp://127.0.0.1:5560",
    duration: Annotated[float | None, Option(min=0.001, help="Stop after this many seconds of signal.")] = None,
    idle: Annotated[float | None, Option(min=0, help="Stop when the samples pause for this many seconds.")] = None,
    view: Annotated[bool, Option("--view", help="Show the run in a browser on this computer.")] = False,
    trigger: Annotated[
        list[str] | None,
        Option(
            metavar="UNIT=TARGET",
            help="Send a pulse when this unit of --model fires. TARGET is openephys://HOST:PORT/LINE, "
            "spikeglx://HOST:PORT/LINES, spikeglx://HOST:PORT/obx0/CHANNEL or lsl:NAME. It may be repeated.",
            rich_help_panel=LOOP_PANEL,
        ),
    ] = None,
    pulse_ms: Annotated[
        float, Option(min=0.1, max=1e4, help="The length of a pulse.", rich_help_panel=LOOP_PANEL)
    ] = 2.0,
    dead_ms: Annotated[
        float | None,
        Option(
            min=0,
            help="The least time from one pulse's start to the next. Default: 10, or --pulse-ms if that is longer.",
            rich_help_panel=LOOP_PANEL,
        ),
    ] = None,
    max_delay_ms: Annotated[
        float | None,
        Option(
            min=5,
            help="A spike older than this sends no trigger and is not published, and a run that falls this far behind "
            "skips to the present. "
            f"Without it, only triggers have a limit, of {TRIGGER_AGE_MS:g} ms.",
            rich_help_panel=LOOP_PANEL,
        ),
    ] = None,
    blank_ttl: Annotated[
        list[str] | None,
        Option(metavar="LINE", help="Leave out the signal while this TTL line is high.", rich_help_panel=LOOP_PANEL),
    ] = None,
    max_rate_hz: Annotated[
        float | None,
        Option(
            help="The most pulses that a target gets in any second. Default: five times its units' rate in the model, "
            "twice their busiest second, or 20, whichever is most.",
            rich_help_panel=LOOP_PANEL,
        ),
    ] = None,
    gate_ttl: Annotated[
        str | None,
        Option(metavar="LINE", help="Send pulses only while this TTL line is high.", rich_help_panel=LOOP_PANEL),
    ] = None,
    control: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="Let `nss trigger` arm, disarm, add and remove triggers, at an address such as tcp://127.0.0.1:5561.",
            rich_help_panel=LOOP_PANEL,
        ),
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

    spikeglx is SpikeGLX's command server. falcon and zmq are Open Ephys's Falcon Output and ZMQ Interface plugins.
    lsl: is a Lab Streaming Layer stream. follow: reads a SpikeGLX or Open Ephys binary file while it grows.

    Examples:
    nss live falcon --tetrodes
    nss live spikeglx --model calibration --trigger 17=spikeglx://127.0.0.1:4142/Dev1/port0/line2
    nss live zmq://127.0.0.1:5556 --model calibration_folder
    nss live follow:run_g0_t0.imec0.ap.bin --n-jobs 2
    nss live my_recording_folder
    """
    params = check_params(options.given(settings)) | {"causal": True}
    folder = options.unused(output, "live")
    from ..acquisition import signals
    from ..acquisition.loop import Loop
    from ..acquisition.problems import Problems
    from ..acquisition.publisher import Publisher
    from ..acquisition.session import Plan, Session
    from ..acquisition.triggers.control import ControlServer
    from ..acquisition.triggers.pulser import Timing
    from ..acquisition.triggers.router import TriggerRouter
    from ..engine.model import Model
    from ..engine.online.warmup import get_ready
    from ..readers.probe_files import read_probe
    from ..report.view.viewer import Viewer
    from .sources import Rig

    problems = Problems(note)
    stop = Event()
    dead_ms = max(DEAD_MS, pulse_ms) if dead_ms is None else dead_ms
    timing = Timing(pulse_ms / 1e3, dead_ms / 1e3, (max_delay_ms or TRIGGER_AGE_MS) / 1e3, max_rate_hz)
    if trigger or control:
        timing.check()
    router = TriggerRouter(trigger or [], timing, problems)
    if trigger and "model" not in params:
        raise ValueError("--trigger needs --model, because a new run has no units yet. Sort a few minutes first.")
    rig = Rig(source, blank_ttl or [], gate_ttl)
    if probe is not None:
        read_probe(probe)

    model: Model | None = None

    def qualities() -> dict[int, str]:
        return dict(model.units()[["unit_id", "quality"]].tolist()) if model else {}

    def begin(block: "Chunk") -> Session:
        nonlocal model
        layout, columns, sampling = rig.layout(block, probe, 4 if tetrodes else group_size, plan.saved)
        session = Session(block, layout, columns, sampling, plan)
        session.channel_ids = rig.sorted_ids
        model = session.model
        say(f"Sorting {session.model.num_channels} channels at {block.rate:g} Hz into {folder}")
        if viewer:
            viewer.watch(session)
        return session

    with ExitStack() as stack:
        stack.callback(problems.close)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: problems(f"Warning: {message}", f"Warning: {message}")
        publisher = stack.enter_context(closing(Publisher(publish, problems)))
        saved = Model.to_start_from(params) if "model" in params else None
        model = saved
        viewer = stack.enter_context(Viewer(folder, router, problems, max_delay_ms)) if view else None
        stack.callback(router.close)
        server = stack.enter_context(closing(ControlServer(control, router, qualities))) if control else None
        router.connect(qualities())
        learner = get_ready(saved.settings if saved else Settings.from_params(params), dense=True, realtime=True)
        if learner:
            stack.callback(learner.close)
            if saved:
                learner.take_on_now(saved)
        feed = stack.enter_context(closing(rig.open(problems, block_ms, speed, stream, rate, channels, dtype, format)))
        max_age_s = (max_delay_ms or float("inf")) / 1e3
        plan = Plan(
            params, saved, folder, publisher, router, problems, learner, max_age_s, rig.blanking, rig.gate, rig.is_paced
        )
        stack.enter_context(signals.handled(router, stop))
        say(f"Publishing on {publisher.address}; waiting for {source}. Ctrl-C ends the run.")
        if server:
            say(f"Control it with: nss trigger {server.address} status")
        if viewer:
            say(f"Watch it at {viewer.address}")
        shows = [_display(stack, router), *([viewer.show] if viewer else [])]
        session = Loop(feed, begin, problems, shows, stop, duration, idle, save_every).run()
        if session is None:
            raise ValueError(f"No samples came from {source}.")
        _sum_up(session, problems, folder)


def _sum_up(session: "Session", problems: "Problems", folder: Path) -> None:
    from ..acquisition.source import NOT_SAVED
    from ..diagnostics.explanations import explain_silence

    troubles = "".join(f" {kind}: {count}." for kind, count in problems.counts.items() if not kind.endswith("."))
    say(f"{session.counts.total()} spikes of {len(session.counts)} units; {session.dropped} samples dropped.{troubles}")
    for line in describe_pulses(session.router.counts()):
        say(line)
    silent = [unit for unit in session.model.present_ids() if not session.counts[unit]]
    if session.counts and silent:
        say(f"Units without a spike in this run: {', '.join(map(str, silent))}.")
    if not session.counts:
        cause = explain_silence(session.model, session.model.received / session.rate)
        problems("No units were found.", f"Warning: No units were found. {cause}")
    say(f"Sorting and model: {folder}")
    if problems.counts[NOT_SAVED]:
        raise OSError(f"Not all of the run could be saved in {folder}. The warnings above say what is missing.")


def _display(stack: ExitStack, router: "TriggerRouter") -> Any:
    from rich.live import Live
    from rich.text import Text

    screen = stack.enter_context(Live(console=console, auto_refresh=False, transient=True))
    logged = 0.0

    def show(status: "Status") -> None:
        nonlocal logged
        line = f"{status.seconds:.0f} s, {len(status.rates)} units, {sum(status.rates.values()):.0f} spikes/s, "
        line += f"delay up to {1e3 * status.age_s:.1f} ms, {status.dropped} samples dropped"
        rates = "  ".join(
            f"{unit}:\N{NO-BREAK SPACE}{rate:.0f}" for unit, rate in list(status.rates.items())[:UNITS_SHOWN]
        )
        if console.is_terminal:
            unarmed = [f"Unit {unit}: {state}." for unit, _, state, _ in router.states() if state != "armed"]
            triggers = map(plain, describe_pulses(router.counts()) + unarmed)
            screen.update(Text("\n".join([line, *triggers, f"Hz by unit: {rates}"])), refresh=True)
        elif status.seconds - logged >= LOG_S:
            logged = status.seconds
            say(f"{line}. Hz by unit: {rates}".replace("\N{NO-BREAK SPACE}", " "))

    return show
