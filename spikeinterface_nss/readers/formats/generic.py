"""The formats that SpikeInterface's readers open as they are."""

import difflib
import inspect
from functools import partial
from pathlib import Path
from typing import Any

import h5py
from spikeinterface.extractors import extractor_classes
from spikeinterface.extractors.neoextractors import neo_recording_extractors_dict

from ..streams import Offer, Stream, files_below
from . import mda
from .declared import declare_groups, is_neuroscope

SUFFIXES = {f".ns{number}": "blackrock" for number in range(1, 7)} | {
    ".nwb": "nwb", ".plx": "plexon", ".pl2": "plexon2", ".brw": "biocam", ".rec": "spikegadgets", ".smr": "spike2",
    ".smrx": "ced", ".set": "axona", ".continuous": "openephyslegacy", ".tsq": "tdt", ".mda": "mda",
}  # fmt: skip
ALIASES = {"3brain": "biocam", "mcs": "mcsraw", "cbin": "spikeglx", "cbinibl": "spikeglx", "raw": "binary"}
MCS_STREAMS = "Data/Recording_0/AnalogStream"
#: Given to each reader that takes them. Without the first, Blackrock's refuses a pause; Maxwell's would go online.
ARGUMENTS = {"gap_tolerance_ms": 1.0, "load_time_vector": True, "install_maxwell_plugin": False}


def readers() -> dict[str, Any]:
    """SpikeInterface's, by name, less those that read no file."""
    classes = {read.__name__.removesuffix("RecordingExtractor").lower(): read for read in neo_recording_extractors_dict}
    known = extractor_classes.recording_extractor_full_dict | classes
    return {name: read for name, read in known.items() if name not in ("ibl", "numpy")}


def checked_format(name: str) -> str:
    plain = name.lower().removeprefix("read_").replace("_", "").replace("-", "").replace(" ", "")
    plain = ALIASES.get(plain, plain)
    known = sorted([*readers(), "openephys"])
    if plain not in known:
        close = "".join(f"Did you mean {match}? " for match in difflib.get_close_matches(plain, known, n=1))
        raise ValueError(f"--format {name} is no reader of SpikeInterface. {close}They are: {', '.join(known)}.")
    return plain


def format_of(path: Path) -> str | None:
    suffix = path.suffix.lower()
    if suffix == ".bin" and path.with_suffix(".set").is_file():
        return "axona"
    if is_neuroscope(path):
        return "neuroscope"
    if suffix == ".mda" and path.name.startswith("firings"):
        return None
    if suffix == ".raw":
        with open(path, "rb") as file:
            return "mcsraw" if file.read(11) == b"MC_DataTool" else None
    if suffix in (".h5", ".hdf5") and h5py.is_hdf5(path):
        with h5py.File(path, "r") as content:
            if "version" in content and any(key in content for key in ("wells", "mapping", "sig")):
                return "maxwell"
            return "mcsh5" if MCS_STREAMS in content else None
    return SUFFIXES.get(suffix)


def only_cut(path: Path) -> str:
    return f"{path} holds only events or spikes that the rig has cut out, and no continuous signal."


def offer(kind: str, path: Path, **raw: Any) -> Offer:
    """``raw`` are the sampling_frequency and num_channels, for the readers that need to be told."""
    if kind == "mda":
        return mda.offer(path)
    read = readers()[kind]
    takes = inspect.signature(read).parameters
    if kind == "axona" and not path.with_suffix(".bin").is_file() and path.is_file():
        raise ValueError(only_cut(path))
    if next(iter(takes)) == "folder_path" and kind != "tdt" and path.is_file():
        path = path.parent
    missing = [name for name in raw if raw[name] is None and name in takes]
    if missing:
        raise ValueError(f"its reader must be told {' and '.join(missing)}: give --rate and --channels.")
    given = {name: value for name, value in (ARGUMENTS | raw).items() if name in takes}
    path = path.with_suffix(".set") if kind == "axona" else path

    def open_stream(file: Path, **choice: Any) -> Stream:
        recording = read(file.absolute(), **given, **choice)
        recording._kwargs |= {name: value for name, value in given.items() if name == "install_maxwell_plugin"}
        return declare_groups(kind, Stream(recording, [file]))

    if kind == "blackrock":  # a file for each stream; Neo would read them all at once, and stumble on the others
        files = files_below(path.parent, lambda file: file.stem == path.stem and format_of(file) == kind, 0)
        named = f"nsx{path.suffix[-1]}" if format_of(path) else "nsx6"
        return Offer({f"nsx{file.suffix[-1]}": partial(open_stream, file) for file in files}, named)
    if kind == "nwb":
        series = read.fetch_available_electrical_series_paths(path)
        acquired = [name for name in series if name.startswith("acquisition")]
        streams = {name: partial(open_stream, path, electrical_series_path=name) for name in series}
        return Offer(streams, acquired[0] if len(acquired) == 1 else None)  # type: ignore[arg-type]
    if kind == "mcsh5":
        with h5py.File(path, "r") as content:
            labels = {key: group.attrs.get("DataSubType", b"") for key, group in content[MCS_STREAMS].items()}
        names = {
            key: f"{key} {text.decode() if isinstance(text, bytes) else text}".strip() for key, text in labels.items()
        }
        return Offer({names[key]: partial(open_stream, path, stream_id=int(key.split("_")[1])) for key in names})
    found = _maxwell_recordings(path) if kind == "maxwell" else []
    if len({name for name, _ in found}) > 1:
        return Offer(
            {f"{name}/{well}": partial(open_stream, path, rec_name=name, stream_id=well) for name, well in found}
        )
    if hasattr(read, "get_streams") and "stream_name" in takes and kind != "biocam":  # which has only one
        listed = read.get_streams(path)[0]
        wide = next((name for name in listed if name.startswith("WB")), None)  # Plexon also keeps it filtered
        return Offer({name: partial(open_stream, path, stream_name=name) for name in listed}, wide)
    return Offer({"": partial(open_stream, path)})


def _maxwell_recordings(path: Path) -> list[tuple[str, str]]:
    """Each recording's name and well."""
    with h5py.File(path, "r") as content:
        wells = content.get("wells", {})
        return sorted((name, well) for well in wells for name in wells[well] if "groups/routed" in wells[well][name])
