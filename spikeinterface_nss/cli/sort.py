"""``nss sort`` and ``nss demo``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..parameters import check_params
from . import options
from .resuming import latest_folder, resumable
from .terminal import console, table

DEMO = {"durations": [60.0], "num_channels": 4, "num_units": 5, "seed": 1}


@options.with_settings()
def sort(
    paths: Annotated[
        list[Path], Argument(help="The folder or file that the rig wrote. Give several, in order, for one implant.")
    ],
    output: options.Output = None,
    format: options.Format = None,
    stream: options.Stream = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.Dtype = "int16",
    probe: options.Probe = None,
    tetrodes: options.Tetrodes = False,
    group_size: options.GroupSize = None,
    blank_ttl: options.BlankTtl = None,
    stimuli: options.Stimuli = None,
    phy: options.Phy = False,
    analyzer: options.Analyzer = False,
    nwb: options.Nwb = False,
    nwb_metadata: options.NwbMetadata = None,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    resume: Annotated[bool, Option("--resume", help="Go on with a sort that was stopped.")] = False,
    **settings: Any,
) -> None:
    """Sort a recording, and write the sorting, the model and a report to a new folder.

    It recognises Open Ephys, SpikeGLX, Intan, Neuralynx, Blackrock, Plexon, NWB and more, and files of spikes that
    a rig has cut out. Several recordings get a subfolder each, and one set of unit ids.

    Examples:
    nss sort my_open_ephys_folder --tetrodes
    nss sort data.bin --rate 30000 --channels 32 --probe probe.json --phy
    nss sort my_spikeglx_folder --stimuli nidq:3
    nss sort monday tuesday wednesday -o week
    """
    params = check_params(options.given(settings))
    stem = paths[0].absolute().stem[:60]
    advice = " If that sort was stopped, add --resume."
    root = (output or latest_folder(stem)) if resume else options.unused(output, stem, advice=advice)
    with resumable(root, named=output is not None, resumed=resume):
        from .sorting import Outputs, Reading, Request, sort_paths

        reading = Reading(format, stream, rate, channels, dtype, probe, 4 if tetrodes else group_size)
        outputs = Outputs(report, phy, analyzer, nwb or bool(nwb_metadata), nwb_metadata)
        sort_paths(paths, root, Request(reading, blank_ttl or [], stimuli, params, outputs, resume))


def demo(output: options.Output = None) -> None:
    """Sort a generated tetrode, score each unit against the truth, and write a report.

    Examples:
    nss demo
    """
    folder = options.unused(output, "demo")
    from spikeinterface.comparison import compare_sorter_to_ground_truth
    from spikeinterface.core import generate_ground_truth_recording

    from .sorting import run_sort, write_report

    recording, truth = generate_ground_truth_recording(**DEMO)
    comparison = compare_sorter_to_ground_truth(truth, run_sort(recording, folder, {}))
    scores = comparison.get_performance()[["accuracy", "precision", "recall"]].astype(float)
    rows = [(neuron, comparison.hungarian_match_12[neuron], *values) for neuron, *values in scores.itertuples()]
    console.print("", table(("true neuron", "unit", *scores.columns), rows), "", sep="\n")
    write_report(folder, "a generated tetrode")
