"""Recognises a recording from its path, and chooses its spike band."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from spikeinterface.core import BaseRecording, load

from ..frontend.channels import is_auxiliary, may_hold_spikes
from ..parameters import MIN_RATE_HZ, check_rate
from .formats import generic, intan, neuralynx, openephys, spikeglx
from .formats.interleaved import Interleaved
from .formats.raw import open_raw
from .streams import DEEPEST, Offer, Stream, files_below, only_one

#: By SpikeInterface's name for the format. Each takes a file, or a folder with the files somewhere below it.
OWN_READERS: dict[str, Callable[[Path], Offer]] = {
    "openephysbinary": openephys.offer,
    "spikeglx": spikeglx.offer,
    "compressedbinaryibl": spikeglx.offer,
    "neuralynx": neuralynx.offer,
    "intan": intan.offer,
}
BY_FOLDER = (*OWN_READERS, "openephyslegacy")
SAVED_MARKS = ("si_folder.json", "binary.json", ".zgroup", "zarr.json")
#: What a reader imports only once it runs, where that is not the package's name or is not named in its error.
PACKAGES = {
    "nwb": "pynwb",
    "ced": "sonpy",
    "plexon2": "zugbruecke",
    "mearec": "MEArec",
    "nix": "nixio",
    "edf": "pyedflib",
}
#: Files of spikes that the rig has cut out, or of events: Neuralynx's, Blackrock's and Axona's.
CUT_SUFFIXES = {".ntt", ".nst", ".nse", ".nev", *(f".{number}" for number in range(1, 33))}
MAXWELL_ADVICE = (
    "If it is compressed, fetch Maxwell's HDF5 filter with: python -c \"from neo.rawio.maxwellrawio import "
    'auto_install_maxwell_hdf5_compression_plugin as f; f()", and set HDF5_PLUGIN_PATH to its folder.'
)


def open_recording(
    path: Path, stream: str | None = None, rate: float | None = None, channels: int | None = None, dtype: str = "int16"
) -> BaseRecording:
    return open_stream(path, stream, rate, channels, dtype).recording


def open_stream(
    path: Path,
    stream: str | None = None,
    rate: float | None = None,
    channels: int | None = None,
    dtype: str = "int16",
    kind: str | None = None,
) -> Stream:
    """``rate``, ``channels`` and ``dtype`` are for raw binary, which does not describe itself."""
    kind = kind and generic.checked_format(kind)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if kind == "binary" or (kind is None and (channels is not None or rate is not None)):
        return Stream(open_raw(path, rate, channels, dtype), [path], format="raw binary")
    if kind is None and (path.suffix == ".json" or any((path / mark).exists() for mark in SAVED_MARKS)):
        with _guarded(path, "a saved SpikeInterface recording"):
            saved = load(path)
        if not isinstance(saved, BaseRecording):
            raise ValueError(f"{path} holds a {type(saved).__name__}, and not a recording.")
        return Stream(saved, [path], format="SpikeInterface").keep_electrodes()
    kind, place = _recognise(path, kind)
    with _guarded(place, kind):
        own = OWN_READERS.get(kind)
        offer = own(place) if own else generic.offer(kind, place, sampling_frequency=rate, num_channels=channels)
    found = _choose(place, kind, offer, stream)
    found.format = kind
    found.skipped += [f"the stream {name}" for name in offer.streams if name != found.name]
    check_rate(found.recording.sampling_frequency)
    found.keep_electrodes(insist=stream is not None)
    try:
        with _guarded(place, kind):
            found.recording.get_traces(0, 0, min(1, found.recording.get_num_samples(0)))
    except ValueError as error:
        raise ValueError(f"{error} {MAXWELL_ADVICE * (kind == 'maxwell')}") from error
    return found


def describe_growing(path: Path) -> Interleaved:
    """A SpikeGLX ``.bin`` beside its ``.meta``, or the ``continuous.dat`` of an Open Ephys recording."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Name the .ap.bin or continuous.dat that is being written.")
    for kind, module in (("spikeglx", spikeglx), ("openephysbinary", openephys)):
        if module.is_data(path) and path.suffix != ".cbin":
            with _guarded(path, kind):
                file: Interleaved = module.describe(path)
            check_rate(file.rate)
            return file
    raise ValueError(f"{path} has neither SpikeGLX's .meta file beside it, nor Open Ephys's structure.oebin above it.")


def format_of(file: Path) -> str | None:
    if openephys.is_data(file) or file.name == openephys.STRUCTURE:
        return "openephysbinary"
    if spikeglx.is_data(file) or file.suffix == ".cbin":
        return "spikeglx"
    if intan.is_data(file) or intan.header_of(file):
        return "intan"
    return "neuralynx" if neuralynx.is_data(file) else generic.format_of(file)


def _recognise(path: Path, kind: str | None) -> tuple[str, Path]:
    """The format, and the path that its reader takes."""
    wanted = ("openephysbinary", "openephyslegacy") if kind == "openephys" else (kind,) if kind else ()
    if path.is_file():
        twins = [path.with_suffix(suffix) for suffix in (".bin", ".cbin", ".ns6", ".ns5")]
        named = next(filter(Path.is_file, twins), path) if path.suffix in (".meta", ".ch", ".nev") else path
        with _guarded(path, "a recording"):
            found = format_of(named)
        if found and (found in wanted or not wanted):
            return found, named
        if wanted:
            return wanted[0], path
        if path.suffix.lower() in CUT_SUFFIXES:
            raise ValueError(generic.only_cut(path))
        advice = "Convert it to HDF5 with Multi Channel DataManager." if path.suffix in (".mcd", ".msrd") else ""
        advice = advice or "For raw binary, give --rate and --channels; for another reader of SpikeInterface, --format."
        raise ValueError(f"{path} is in no format that nss recognises. {advice}")
    cached_format_of = cache(format_of)
    for depth in range(DEEPEST + 1):
        with _guarded(path, "a folder of recordings"):
            every = files_below(path, lambda _: True, depth)
            kinds = {file: cached_format_of(file) for file in every}
        kinds = {file: found for file, found in kinds.items() if found and (found in wanted or not wanted)}
        if kinds:
            found = next((name for name in BY_FOLDER if name in kinds.values()), None)
            if found in OWN_READERS:
                return found, path
            files = [file for file in kinds if found in (None, kinds[file])]
            only_one(path, {file.parent if found else file.with_suffix(""): file for file in files}.values())
            return str(kinds[files[-1]]), files[-1]
    if any(file.suffix.lower() in CUT_SUFFIXES and not file.suffix[1:].isdigit() for file in every):
        raise ValueError(generic.only_cut(path))
    if wanted:
        return wanted[0], path
    raise ValueError(
        f"{path} holds no recording that nss recognises. For raw binary, name the file, --rate and --channels; "
        "for another reader of SpikeInterface, give --format."
    )


def _choose(place: Path, kind: str, offer: Offer, stream: str | None) -> Stream:
    names = list(offer.streams)
    if not names:
        raise ValueError(f"{place} holds no continuous signal in the format {kind}.")
    if stream is not None:
        likely = [stream] if stream in names else [name for name in names if stream.lower() in name.lower()]
        likely = likely or [name for name in names if f"_{name.replace(' ', '')}_" in stream]  # Neo's, for Neuralynx
        if not likely:
            raise ValueError(f"{place} has no stream {stream!r}; it has {', '.join(map(repr, names))}.")
    elif offer.preferred in names:
        likely = [offer.preferred]
    else:
        likely = [name for name in names if may_hold_spikes(name)] or [n for n in names if not is_auxiliary(n)] or names
    with _guarded(place, kind):
        opened = {name: offer.streams[name]() for name in likely}
    fast = [name for name in likely if len(likely) == 1 or opened[name].recording.sampling_frequency >= MIN_RATE_HZ]
    if len(fast) > 1:
        fast = [name for name in fast if opened[name].has_electrodes()] or fast
    if len(fast) != 1:
        problem = "several streams that may hold spikes" if fast else "no stream that is fast enough for spikes"
        raise ValueError(f"{place} has {problem}; choose one with --stream: {', '.join(map(repr, fast or names))}.")
    opened[fast[0]].name = fast[0]
    return opened[fast[0]]


@contextmanager
def _guarded(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        package = PACKAGES.get(kind) or (error.name or "").partition(".")[0]
        advice = f"Install it with: {Path(sys.executable).name} -m pip install {package}" if package else str(error)
        raise ImportError(f"{path} is in the format {kind}, whose reader needs another package. {advice}") from error
    except Exception as error:  # the readers raise anything on a damaged file
        if str(error).startswith(f"{path} holds "):
            raise
        raise ValueError(f"{path} could not be read as {kind}: {str(error) or type(error).__name__}") from error
