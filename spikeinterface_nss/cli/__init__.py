"""The ``nss`` command. Heavy imports wait until a subcommand runs, so that ``--help`` answers at once."""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from .._version import __version__
from . import adopt, compiling, inspect, link, live, results, sort, trigger
from .terminal import note, say

EXAMPLES = """Examples:

nss demo

nss sort my_open_ephys_folder --tetrodes

nss live falcon --tetrodes --model calibration_folder"""

app = typer.Typer(
    help="The Neuromorphic Sparse Sorter.",
    epilog=EXAMPLES,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_COMMANDS = (
    sort.demo,
    inspect.inspect,
    sort.sort,
    results.report,
    adopt.adopt,
    link.link,
    live.live,
    trigger.trigger,
    results.export,
    compiling.compile,
)
for _command in _COMMANDS:
    _summary, _, _examples = (_command.__doc__ or "").partition("Examples:")
    app.command(help=_summary, epilog="\n\n".join(["Examples:", *map(str.strip, _examples.strip().splitlines())]))(
        _command
    )


def _tell_version(asked: bool) -> None:
    if asked:
        say(f"nss {__version__}")
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[bool, typer.Option("--version", callback=_tell_version, help="Print the version.")] = False,
) -> None:
    """Holds the options that belong to no subcommand."""


def main() -> None:
    """An expected failure is one sentence. Set NSS_TRACEBACK=1 to see where it arose."""
    for stream in sys.stdout, sys.stderr:  # a Windows pipe or file has a code page that lacks most characters
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")
    warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
    try:
        app(prog_name="nss")
    except (ValueError, OSError, ImportError, OverflowError, MemoryError) as error:
        if os.environ.get("NSS_TRACEBACK"):
            raise
        note("nss: " + " ".join((str(error) or "There is not enough memory.").split()))
        sys.exit(1)
