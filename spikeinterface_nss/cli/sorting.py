"""The work of ``nss sort``: from the paths to their folders, with reports and exports."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.sorters import run_sorter
from spikeinterface.sorters.utils import SpikeSortingError

from .._kernels import Array
from ..engine.model import RATE_TOLERANCE
from ..readers.inputs import open_input
from ..readers.origin import origin_of
from ..readers.probes import lay_out
from ..readers.spike_files.trials import SpikeFiles
from ..readers.stimuli import describe_stimuli, line_of, stimuli_of
from ..readers.streams import Stream, in_ranges, names_of
from ..readers.ttl import describe_lines, find_line, read_edges
from ..report import page
from ..sorter import PROTOCOL, layout_of, lengths_of, resume, sorting_of  # this registers the sorter in any case
from ..storage.folder import OUTPUT_FOLDER
from ..storage.lock import locked
from ..storage.result import Result
from ..storage.ttl import parse_line, pulses_of, write_edges
from . import spike_files
from .inspect import tell
from .resuming import CannotResume, clear_if_unbegun
from .terminal import console, say, say_fields, table

#: A line that blanks more than this share of a recording gets a warning.
MAX_BLANK_SHARE = 0.5
#: The table's columns for a sort with stimuli, by their unit properties.
RESPONSES = {"stimulus_latency_ms": "latency", "stimulus_reliability": "reliability"}


class Reading(NamedTuple):
    """The flags that describe a recording."""

    format: str | None
    stream: str | None
    rate: float | None
    channels: int | None
    dtype: str
    probe: Path | None
    group_size: int | None

    def open(self, path: Path) -> Stream | SpikeFiles:
        opened = open_input(path, self.stream, self.rate, self.channels, self.dtype, self.format)
        if isinstance(opened, Stream):
            return lay_out(opened, self.probe, self.group_size)
        spike_files.refuse_flags(path, {"--probe": self.probe})
        if self.group_size and any(len(electrode.names) != self.group_size for electrode in opened.electrodes):
            raise ValueError(
                f"The spikes of {path} were cut in groups of wires that cannot be changed. Leave that flag out."
            )
        return opened


class Outputs(NamedTuple):
    report: bool
    phy: bool
    analyzer: bool
    nwb: bool
    nwb_metadata: Path | None


class Request(NamedTuple):
    reading: Reading
    blank_ttl: list[str]
    stimuli: str | None
    params: dict[str, Any]
    outputs: Outputs
    resume: bool


def sort_paths(paths: list[Path], root: Path, request: Request) -> None:
    """Recordings of one implant, in order. All that can be checked is checked before any is sorted."""
    with hearing() as heard:
        opened = [request.reading.open(path) for path in paths]
    sort_opened(paths, opened, root, request, heard)


def sort_opened(
    paths: list[Path], opened: list[Stream | SpikeFiles], root: Path, request: Request, heard: list[str]
) -> None:
    """``heard`` has the warnings that opening them gave."""
    days = [day for day in opened if isinstance(day, Stream)]
    parts = [part for part in opened if isinstance(part, SpikeFiles)]
    if days and parts:
        raise ValueError("Some of these are continuous recordings and some are cut spikes, which share no model.")
    if request.outputs.nwb:
        from ..report.nwb import read_metadata

        read_metadata(request.outputs.nwb_metadata, origin_of(days[0].recording) if days else None)
    folders = _folders(root, paths)
    if days:
        return _sort_days(paths, days, folders, request)
    spike_files.refuse_flags(paths[0], {"--blank-ttl": request.blank_ttl, "--stimuli": request.stimuli})
    for part in parts:
        spike_files.tell(part)
    spike_files.sort_parts(parts, folders, request.params, heard)
    for path, folder in zip(paths, folders):
        result = Result.load(folder)
        _show_units(sorting_of(result), list(map(str, result.channel_ids or ())), sum(result.num_samples), folder)
        _write_outputs(path, folder, None, request.outputs)


@contextmanager
def hearing() -> Iterator[list[str]]:
    """Warnings are shown as usual, and collected too."""
    heard: list[str] = []
    show = warnings.showwarning

    def hear(message: Any, *args: Any, **kwargs: Any) -> None:
        heard.append(str(message))
        show(message, *args, **kwargs)

    warnings.showwarning = hear
    try:
        yield heard
    finally:
        warnings.showwarning = show


def _sort_days(paths: list[Path], days: list[Stream], folders: list[Path], request: Request) -> None:
    _check_alike(paths, days)
    if len(days) > 1 and request.stimuli and not line_of(request.stimuli):
        raise ValueError(
            "A table of stimuli is of one recording. Sort each with its own, and the last one's as --model."
        )
    edges = [_with_protocol(day, request) for day in days]
    params = request.params
    for path, day, own_edges, folder in zip(paths, days, edges, folders):
        tell(day)
        stimuli = np.array((day.recording.get_annotation(PROTOCOL) or {}).get("stimuli", []))
        say_fields([("TTL lines", describe_lines(own_edges))])
        say_fields([("Stimuli", describe_stimuli(stimuli, day.recording))] if len(stimuli) else [])
        if request.resume:
            clear_if_unbegun(folder)
        run_sort(day.recording, folder, params)
        params = params | {"model": folder}
        if len(own_edges):
            write_edges(folder / OUTPUT_FOLDER, own_edges)
        _write_outputs(path, folder, day.recording, request.outputs)


def _with_protocol(day: Stream, request: Request) -> Array:
    """Note on its recording what is to be blanked and subtracted. Returns the edges of its TTL lines."""
    recording = day.recording
    lines = [parse_line(text) for text in request.blank_ttl]
    stimulus_line = line_of(request.stimuli)
    edges = read_edges(day, lines + ([stimulus_line] if stimulus_line else []))
    blanks = [pulses_of(edges, find_line(edges, line, "--blank-ttl"), lengths_of(recording)) for line in lines]
    for text, spans in zip(request.blank_ttl, blanks):
        share = np.ptp(spans[:, 1:], axis=1).sum() / recording.get_total_samples()
        if share > MAX_BLANK_SHARE:
            message = f"The line of --blank-ttl {text} is high for {share:.0%} of the time. It may be the other way up."
            warnings.warn(message, stacklevel=2)
    protocol = {"blanks": np.concatenate(blanks).tolist()} if blanks else {}
    if request.stimuli:
        protocol["stimuli"] = stimuli_of(request.stimuli, recording, edges).tolist()
    if protocol:
        recording.annotate(**{PROTOCOL: protocol})
    return edges


def _write_outputs(path: Path, folder: Path, recording: Any, outputs: Outputs) -> None:
    """The report, and those exports that are not there yet."""
    with locked(folder / OUTPUT_FOLDER):
        if outputs.report:
            write_report(folder, path.absolute().name)
        if not (outputs.phy or outputs.analyzer or outputs.nwb):
            return
        from ..report.exports import NAMES, export_folder, forget_partials, origin_of_folder

        kinds: dict[str, Any] = {"phy": outputs.phy, "analyzer": outputs.analyzer, "nwb": None}
        if outputs.nwb:
            from ..report.nwb import read_metadata

            kinds["nwb"] = read_metadata(outputs.nwb_metadata, origin_of_folder(folder))
        forget_partials(folder)
        missing = {kind: None if (folder / NAMES[kind]).exists() else own for kind, own in kinds.items()}
        for written in export_folder(folder, folder, recording, **missing):
            say(f"Exported: {written}")


def _check_alike(paths: list[Path], days: list[Stream]) -> None:
    """Now, and not after hours of sorting the first."""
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


def run_sort(recording: Any, folder: Path, params: dict[str, Any]) -> Any:
    """Or go on with the one in ``folder``."""
    seconds = recording.get_total_samples() / recording.sampling_frequency
    say(f"Sorting {seconds:.1f} s of {recording.get_num_channels()} channels.")
    is_resumed = folder.exists()
    try:
        if is_resumed:
            sorting = resume(recording, folder, params)
        else:
            sorting = run_sorter("nss", recording, folder=folder, **params)
    except SpikeSortingError as error:
        cause = str(error).split("Spike sorting failed")[0].strip().splitlines()[-1]
        is_refused = is_resumed and cause.partition(":")[0].endswith(("ValueError", "FileError"))
        message = f"Sorting failed with {cause} (see spikeinterface_log.json in {folder})."
        raise (CannotResume if is_refused else ValueError)(message) from error
    except ValueError as error:
        if not is_resumed:
            raise
        raise CannotResume(str(error)) from error
    _show_units(sorting, list(names_of(recording).values()), recording.get_total_samples(), folder)
    return sorting


def _show_units(sorting: Any, channel_names: list[str], num_samples: int, folder: Path) -> None:
    seconds = num_samples / sorting.sampling_frequency
    get = sorting.get_unit_property
    titles = {"snr": "SNR", "isolation": "isolation", "quality": "quality"} | RESPONSES
    titles = {name: title for name, title in titles.items() if name in sorting.get_property_keys()}
    if RESPONSES.keys() <= titles.keys():
        del titles["isolation"]  # to fit 80 columns
    rows = [
        (unit, get(unit, "group"), channel_names[get(unit, "peak_channel")], count, count / seconds)
        + tuple(get(unit, name).item() for name in titles)
        for unit, count in sorting.count_num_spikes_per_unit().items()
    ]
    console.print(table(("unit", "group", "channel", "spikes", "rate (Hz)", *titles.values()), rows))
    say(f"{len(rows)} units. Sorting and model: {folder}")


def write_report(folder: Path, title: str) -> None:
    page.write_report(folder, folder / "report.html", title)
    say(f"Report: {folder / 'report.html'}")
