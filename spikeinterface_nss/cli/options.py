"""Options that subcommands share. Those for the sorter's settings are made from their declarations."""

import inspect
import itertools
import os
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..parameters import DECLARATIONS

Command = Callable[..., None]
#: Headings of the help.
_DATA = "Reading the data"
_LAYOUT = "Layout"
_STIMULI = "Stimuli"
Output = Annotated[
    Path | None, Option("--output", "-o", help="A new folder. By default, a dated one in the current folder.")
]
Format = Annotated[
    str | None,
    Option(
        help="A reader of SpikeInterface, such as neuroscope, for a format that is not recognised.",
        rich_help_panel=_DATA,
    ),
]
Stream = Annotated[str | None, Option(help="The stream to sort, if there are several.", rich_help_panel=_DATA)]
Rate = Annotated[float | None, Option(help="Raw binary: the sampling rate, in Hz.", rich_help_panel=_DATA)]
Channels = Annotated[int | None, Option(help="Raw binary: how many channels are interleaved.", rich_help_panel=_DATA)]
Dtype = Annotated[str, Option(help="Raw binary: the type of the samples.", rich_help_panel=_DATA)]
Probe = Annotated[Path | None, Option(help="A probeinterface, Kilosort or .prb file.", rich_help_panel=_LAYOUT)]
Tetrodes = Annotated[bool, Option("--tetrodes", help="Group the wires by four.", rich_help_panel=_LAYOUT)]
GroupSize = Annotated[
    int | None, Option(help="Group the wires by this many: 2 for stereotrodes.", rich_help_panel=_LAYOUT)
]
BlankTtl = Annotated[
    list[str] | None,
    Option(
        metavar="LINE",
        help="Leave out the signal while this TTL line is high. Repeat for more.",
        rich_help_panel=_STIMULI,
    ),
]
Stimuli = Annotated[
    str | None,
    Option(
        metavar="LINE|FILE",
        help="Subtract the artefact of these stimuli: a TTL line, or a table of starts and stops in seconds.",
        rich_help_panel=_STIMULI,
    ),
]
Phy = Annotated[bool, Option("--phy", help="Export the sorting to Phy.")]
Analyzer = Annotated[bool, Option("--analyzer", help="Save the sorting as a SortingAnalyzer.")]
Nwb = Annotated[bool, Option("--nwb", help="Write the sorting as an NWB units table.")]
NwbMetadata = Annotated[Path | None, Option(help="The session and subject for --nwb, as a JSON file.")]


def with_settings(*left_out: str) -> Callable[[Command], Command]:
    """Give a command that takes ``**settings`` an option for each. Those not given arrive as None."""

    def decorate(command: Command) -> Command:
        *parameters, _ = inspect.signature(command).parameters.values()
        for name, item in DECLARATIONS.items():
            if name not in left_out:
                allowed = item.allowed.removesuffix(", or None")
                text = item.description.replace("None is", "By default,").replace(
                    "None follows", "By default it follows"
                )
                text += "" if item.kind in (bool, os.PathLike) else f" Give {allowed}."
                text += "" if item.default is None else f" Default: {item.default}."
                panel = "Paper preset" if text.startswith("Paper preset") and "Adaptive" not in text else "Settings"
                kind: Any = Path if item.kind is os.PathLike else item.kind
                option = Annotated[kind | None, Option(help=text, rich_help_panel=panel, show_default=False)]  # type: ignore[valid-type]
                parameters.append(
                    inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
                )
        vars(command)["__signature__"] = inspect.Signature(parameters)
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return decorate


def given(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def unused(path: Path | None, stem: str, suffix: str = "", advice: str = "") -> Path:
    """``path`` if nothing is there, or else a name of its own under the current folder."""
    if path is not None:
        if path.exists():
            raise FileExistsError(f"{path} already exists, and nss never writes over an earlier result.{advice}")
        return path
    name = f"nss_{stem}_{datetime.now():%Y%m%d_%H%M%S}"
    candidates = (Path(f"{name}_{number}{suffix}" if number > 1 else name + suffix) for number in itertools.count(1))
    return next(candidate for candidate in candidates if not candidate.exists())
