"""The work of ``nss batch``: checks what it was given, chooses the engine, and tells how it goes."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from typer import Exit

from ..batch.ledger import PAGE_FILE, TABLE_FILE, Entry
from ..batch.options import Options, absolute
from ..batch.process import run_here
from ..batch.run import Engine, is_done, opened, sort_entries
from ..engine.model import Model
from ..parameters import Settings
from ..storage.ttl import parse_line
from .terminal import listed, note, say


def sort_batch(
    paths: list[Path], output: Path, options: Options, engine_name: str, scheduler: str | None, sbatch: list[str]
) -> None:
    root = Path(os.path.realpath(output))
    recordings = _recordings(paths, root)
    num_threads = _checked(options, recordings, root).num_threads
    try:
        with _interruptible(), _engine(engine_name, scheduler, sbatch, num_threads) as engine, opened(root) as ledger:
            entries = ledger.enter(recordings)
            missing = [entry for entry in entries if not is_done(entry, options, root)]
            say(f"Recordings: {len(entries)}. Done before: {len(entries) - len(missing)}. To do: {len(missing)}.")
            sort_entries(ledger, missing, options, engine, partial(_tell, among=missing))
    except KeyboardInterrupt:
        note("Stopped. To go on, run the same command again.")
        raise Exit(130) from None
    say(f"Table: {output / PAGE_FILE} and {output / TABLE_FILE}")
    failed = [entry.name for entry in entries if entry.status == "failed"]
    if failed:
        note(f"nss: {len(failed)} of {len(entries)} failed: {listed(failed)}.")
        raise Exit(1)


def _recordings(paths: list[Path], root: Path) -> list[Path]:
    found = []
    for path in paths:
        real = Path(os.path.realpath(path))
        if real == root:  # a pattern that is given again takes it in
            continue
        if real.is_relative_to(root):
            raise ValueError(f"{path} lies in the batch's own folder. Name another folder with -o.")
        found.append(absolute(path))
    if not found:
        raise ValueError(f"{root} is the batch's own folder, and no recording is named beside it.")
    return found


def _checked(options: Options, recordings: list[Path], root: Path) -> Settings:
    """What would fail for every recording is refused now."""
    for flag, file in options.files.items():
        if not file.exists():
            raise FileNotFoundError(f"{flag} names {file}, which does not exist.")
    if "--stimuli" in options.files and len(recordings) > 1:
        raise ValueError("A table of stimuli is of one recording. Give a TTL line, or run the batch for each in turn.")
    for line in options.blank_ttl:
        parse_line(line)
    model = options.files.get("--model")
    if model and model.is_relative_to(root):
        raise ValueError(f"The model {model} lies in the batch's own folder, where it may be replaced. Copy it out.")
    return Settings.from_params(options.params, Model.load(model).settings if model else None)


@contextmanager
def _engine(name: str, scheduler: str | None, sbatch: list[str], num_threads: int) -> Iterator[Engine]:
    if name == "dask":
        from ..batch.on_dask import connected, run_on_dask

        with connected(scheduler, num_threads) as client:
            if not client.nthreads():
                note(f"nss: The scheduler at {scheduler} has no workers yet. The batch waits for them.")
            yield partial(run_on_dask, client=client)
    elif name == "slurm":
        from ..batch.on_slurm import run_on_slurm, sbatch_settings

        yield partial(run_on_slurm, settings=sbatch_settings(sbatch, num_threads))
    else:
        yield run_here


@contextmanager
def _interruptible() -> Iterator[None]:
    """Within it, kill and Ctrl-Break do what Ctrl-C does."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if is_main and hasattr(signal, name)]
    before = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _tell(entry: Entry, among: list[Entry]) -> None:
    summary = entry.summary
    assert summary is not None
    place = f"[{sum(other.summary is not None for other in among)}/{len(among)}] {entry.name}"
    if summary.error:
        say(f"{place} failed: {summary.error}")
    else:
        warned = f" Warnings: {len(summary.warnings)}." if summary.warnings else ""
        say(f"{place}: {summary.units} units, {summary.good_units} good.{warned}")
