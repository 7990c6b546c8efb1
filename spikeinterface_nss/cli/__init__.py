"""The ``nss`` command. Heavy imports wait until a subcommand runs, so that ``--help`` answers at once."""

import os
import sys
from typing import Annotated

import typer

from .._version import __version__
from . import adopt, batch, compiling, inspect, link, live, results, sort, trigger
from .terminal import EXPECTED_ERRORS, note, say, sentence_of, set_up_streams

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
    batch.batch,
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
    set_up_streams()
    try:
        app(prog_name="nss")
    except EXPECTED_ERRORS as error:
        if os.environ.get("NSS_TRACEBACK"):
            raise
        note(f"nss: {sentence_of(error)}")
        sys.exit(1)
