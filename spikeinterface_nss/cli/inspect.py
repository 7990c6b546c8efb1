"""``nss inspect``, whose account of a recording ``nss sort`` also prints."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from . import options
from .terminal import listed, say, say_fields

if TYPE_CHECKING:
    from ..frontend.layout import Group
    from ..readers.streams import Stream


def inspect(
    path: Annotated[Path, Argument(help="The folder or file that the rig wrote.")],
    plot: Annotated[
        Path | None, Option(help="Draw the probe and a second of traces to a new .png, .svg or .pdf.")
    ] = None,
    format: options.Format = None,
    stream: options.Stream = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.Dtype = "int16",
    probe: options.Probe = None,
    tetrodes: options.Tetrodes = False,
    group_size: options.GroupSize = None,
) -> None:
    """Show what nss sort would sort: files, stream, rate, duration, groups, and what it would leave out.

    Examples:
    nss inspect my_open_ephys_folder --tetrodes
    nss inspect data.bin --rate 30000 --channels 32 --probe chanMap.mat --plot look.png
    """
    figure = plot and options.unused(plot, "")
    from ..readers.inputs import open_input
    from ..readers.probes import lay_out
    from ..readers.streams import Stream
    from ..readers.ttl import describe_lines, read_edges

    opened = open_input(path, stream, rate, channels, dtype, format)
    if not isinstance(opened, Stream):
        from . import spike_files

        spike_files.refuse_flags(path, {"--plot": plot, "--probe": probe})
        return spike_files.tell(opened)
    found = lay_out(opened, probe, 4 if tetrodes else group_size)
    groups = tell(found, warn=True)
    say_fields([("TTL lines", describe_lines(read_edges(found)))])
    if figure:
        from ..report.preview import draw_preview

        draw_preview(found.recording, groups, figure)
        say(f"Figure: {figure}")


def tell(found: "Stream", warn: bool = False) -> list["Group"]:
    """Print what was understood. A sorter gives the same warnings later, so they are left to it unless ``warn``."""
    from ..frontend.layout import find_groups
    from ..readers.streams import describe_left_out, in_ranges
    from ..sorter import layout_of

    recording = found.recording
    rate = found.recording.sampling_frequency
    with warnings.catch_warnings():
        warnings.simplefilter("default" if warn else "ignore")
        groups = find_groups(recording.get_num_channels(), *layout_of(recording))
    names = [found.channels[key] for key in recording.channel_ids.tolist()]
    lengths = [recording.get_num_samples(segment) / rate for segment in range(recording.get_num_segments())]
    spans = [f"{length:.2f} s from {recording.get_start_time(index):.3f} s" for index, length in enumerate(lengths)]
    folders = {file.parent for file in found.files}
    within = f" in {found.files[0].parent}" if len(folders) == 1 < len(found.files) else ""
    lines = [
        ("Format", found.format),
        ("Files", listed([file.name if within else str(file) for file in found.files]) + within),
        ("Stream", found.name),
        ("Rate", f"{rate:.10g} Hz"),
        ("Duration", f"{sum(lengths):.2f} s" + f" in {len(lengths)} segments" * (len(lengths) > 1)),
        ("Rig's clock", listed(spans)),
        ("Channels", f"{len(names)}, {'with' if layout_of(recording)[0] is not None else 'without'} positions"),
        *((f"Group {group.label}", in_ranges(names[channel] for channel in group.channels)) for group in groups),
        ("Left out", describe_left_out(found)),
        ("Not sorted", listed(found.skipped)),
    ]
    say_fields(lines)
    return groups
