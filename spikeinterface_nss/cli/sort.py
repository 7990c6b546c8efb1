"""``nss sort`` and ``nss demo``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..parameters import check_params
from . import options
from .inspect import tell
from .resuming import clear_if_unbegun, latest_folder, resumable
from .terminal import console, say, table

if TYPE_CHECKING:
    from ..readers.streams import Stream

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
    phy: options.Phy = False,
    analyzer: options.Analyzer = False,
    nwb: options.Nwb = False,
    nwb_metadata: options.NwbMetadata = None,
    report: Annotated[bool, Option(help="Write report.html.")] = True,
    resume: Annotated[bool, Option("--resume", help="Go on with a sort that was stopped.")] = False,
    **settings: Any,
) -> None:
    """Sort a recording, and write the sorting, the model and a report to a new folder.

    It recognises Open Ephys, SpikeGLX, Intan, Neuralynx, Blackrock, Plexon, NWB and more. Several recordings get a
    subfolder each, and one set of unit ids.

    Examples:
    nss sort my_open_ephys_folder --tetrodes
    nss sort data.bin --rate 30000 --channels 32 --probe probe.json --phy
    nss sort monday tuesday wednesday -o week
    """
    params = check_params(options.given(settings))
    stem = paths[0].absolute().stem[:60]
    advice = " If that sort was stopped, add --resume."
    root = (output or latest_folder(stem)) if resume else options.unused(output, stem, advice=advice)
    with resumable(root, named=output is not None, resumed=resume):
        from ..readers.probes import lay_out
        from ..readers.recordings import open_stream
        from ..storage.folder import OUTPUT_FOLDER
        from ..storage.lock import locked

        size = 4 if tetrodes else group_size
        days = [lay_out(open_stream(path, stream, rate, channels, dtype, format), probe, size) for path in paths]
        _check_alike(paths, days)
        metadata: list[Any] = [None] * len(days)
        if nwb or nwb_metadata:
            from ..readers.origin import origin_of
            from ..report.nwb import read_metadata

            metadata = [read_metadata(nwb_metadata, origin_of(day.recording)) for day in days]
        for path, day, folder, about in zip(paths, days, _folders(root, paths), metadata):
            tell(day)
            if resume:
                clear_if_unbegun(folder)
            sorting = _run(day.recording, folder, params)
            params["model"] = folder
            with locked(folder / OUTPUT_FOLDER):
                if report:
                    _write_report(folder, path.absolute().name)
                if phy or analyzer or about:
                    _export(sorting, day.recording, folder, {"phy": phy, "analyzer": analyzer, "nwb": about})


def _export(sorting: Any, recording: Any, folder: Path, kinds: dict[str, Any]) -> None:
    """Those that are not there yet."""
    from ..report.exports import NAMES, export_sorting, forget_partials
    from ..storage.result import Result

    forget_partials(folder)
    missing: dict[str, Any] = {kind: None if (folder / NAMES[kind]).exists() else own for kind, own in kinds.items()}
    for written in export_sorting(sorting, recording, folder, result=Result.load(folder), **missing):
        say(f"Exported: {written}")


def _check_alike(paths: list[Path], days: list["Stream"]) -> None:
    """Now, and not after hours of sorting the first."""
    from ..engine.model import RATE_TOLERANCE
    from ..readers.streams import in_ranges
    from ..sorter import layout_of

    names = [[day.channels[key] for key in day.recording.channel_ids.tolist()] for day in days]
    places = [[list(day.channels).index(key) for key in day.recording.channel_ids.tolist()] for day in days]
    rates = [day.recording.sampling_frequency for day in days]
    for path, own, place, rate in zip(paths, names, places, rates):
        if (own != names[0] and place != places[0]) or abs(rate / rates[0] - 1) > RATE_TOLERANCE:
            raise ValueError(
                f"Recordings that share units need the same channels and rate. {paths[0]} has {in_ranges(names[0])} "
                f"at {rates[0]:g} Hz, and {path} has {in_ranges(own)} at {rate:g} Hz."
            )
    layouts = [(path, layout_of(day.recording)[0]) for path, day in zip(paths, days)]
    layouts = [(path, positions.tolist()) for path, positions in layouts if positions is not None]
    for path, positions in layouts:
        if positions != layouts[0][1]:
            raise ValueError(f"{layouts[0][0]} and {path} were recorded from different sites, so they share no model.")


def _folders(root: Path, paths: list[Path]) -> list[Path]:
    if len(paths) == 1:
        return [root]
    names = [(path.resolve().name if path.is_dir() else path.stem)[:60] for path in paths]
    if len({name.lower() for name in names}) < len(names):
        names = [f"{number:0{len(str(len(names)))}}_{name}" for number, name in enumerate(names, 1)]
    return [root / name for name in names]


def demo(output: options.Output = None) -> None:
    """Sort a generated tetrode, score each unit against the truth, and write a report.

    Examples:
    nss demo
    """
    folder = options.unused(output, "demo")
    from spikeinterface.comparison import compare_sorter_to_ground_truth
    from spikeinterface.core import generate_ground_truth_recording

    recording, truth = generate_ground_truth_recording(**DEMO)
    comparison = compare_sorter_to_ground_truth(truth, _run(recording, folder, {}))
    scores = comparison.get_performance()[["accuracy", "precision", "recall"]].astype(float)
    rows = [(neuron, comparison.hungarian_match_12[neuron], *values) for neuron, *values in scores.itertuples()]
    console.print("", table(("true neuron", "unit", *scores.columns), rows), "", sep="\n")
    _write_report(folder, "a generated tetrode")


def _run(recording: Any, folder: Path, params: dict[str, Any]) -> Any:
    from spikeinterface.sorters import run_sorter
    from spikeinterface.sorters.utils import SpikeSortingError

    from ..readers.streams import names_of
    from ..sorter import resume  # this also registers the sorter, even with NSS_NO_AUTOLOAD

    seconds = recording.get_total_samples() / recording.sampling_frequency
    say(f"Sorting {seconds:.1f} s of {recording.get_num_channels()} channels.")
    try:
        if folder.exists():
            sorting = resume(recording, folder, params)
        else:
            sorting = run_sorter("nss", recording, folder=folder, **params)
    except SpikeSortingError as error:
        cause = str(error).split("Spike sorting failed")[0].strip().splitlines()[-1]
        raise ValueError(f"Sorting failed with {cause} (see spikeinterface_log.json in {folder}).") from error
    counts = sorting.count_num_spikes_per_unit()
    get = sorting.get_unit_property
    names = list(names_of(recording).values())
    labels = {"quality"} & set(sorting.get_property_keys())
    rows = [
        (unit, get(unit, "group"), names[get(unit, "peak_channel")], count, count / seconds)
        + (float(get(unit, "snr")), float(get(unit, "isolation")), *(get(unit, name) for name in labels))
        for unit, count in counts.items()
    ]
    console.print(table(("unit", "group", "channel", "spikes", "rate (Hz)", "SNR", "isolation", *labels), rows))
    say(f"{len(rows)} units. Sorting and model: {folder}")
    return sorting


def _write_report(folder: Path, title: str) -> None:
    from ..report.page import write_report

    write_report(folder, folder / "report.html", title)
    say(f"Report: {folder / 'report.html'}")
