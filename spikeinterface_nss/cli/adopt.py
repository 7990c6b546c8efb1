"""``nss adopt``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options
from .inspect import tell
from .terminal import say


def adopt(
    path: Annotated[Path, Argument(help="The folder or file that the rig wrote.")],
    sorting: Annotated[
        Path | None,
        Argument(
            help="Its sorting: a folder that Phy, Kilosort or SpikeInterface wrote. "
            "For a spike file, a .cut or .clu file; by default, its own labels."
        ),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A new file. By default, a dated one in the current folder.")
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
    """Make a model from a curated sorting, to label the same units under the same ids.

    Describe the recording with the same flags as for nss sort.

    Examples:
    nss adopt my_spikeglx_folder result/phy -o curated.nss
    nss adopt data.bin kilosort4 --rate 30000 --channels 32 --probe probe.json
    nss adopt trial.2 trial_2.cut
    """
    model = options.unused(output, "model", ".nss")
    from ..adoption.sorting import model_from_sorting
    from ..readers.inputs import SPIKES, open_input
    from ..readers.probes import lay_out
    from ..readers.spike_files.trials import find_files
    from ..readers.streams import Stream
    from . import spike_files

    if (sorting is None or sorting.is_file()) and channels is None and find_files(path):
        stream = stream or SPIKES
    opened = open_input(path, stream, rate, channels, dtype, format)
    if not isinstance(opened, Stream):
        spike_files.tell(opened)
        spike_files.adopt(opened, sorting, model)
    elif sorting is None:
        raise ValueError(f"{path} is a continuous recording. Name the folder of its sorting after it.")
    else:
        day = lay_out(opened, probe, 4 if tetrodes else group_size)
        tell(day)
        model_from_sorting(day.recording, sorting, model)
    say(f"Model: {model}")
