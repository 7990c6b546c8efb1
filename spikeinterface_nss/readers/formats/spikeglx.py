"""SpikeGLX. Neo's reader takes a whole tree of folders, so the files are chosen here."""

import glob
import json
import re
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import probeinterface

from ..streams import DIGITAL, NO_ELECTRODE, Offer, Stream, files_below, natural, only_one
from .interleaved import CompressedRecording, Interleaved, joined

_NAME = re.compile(r"(?P<run>.*?)(_g\d+_t(?P<trigger>\d+|cat))?\.(?P<stream>imec\d*\.(ap|lf)|nidq|obx\d*\.obx)")
_UUID = re.compile(r"\.[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$")  # which IBL's archive puts in each name
#: For each kind of device: its keys for the rate and for the counts of channels, and the kinds that those count.
DEVICES = (
    ("imSampRate", "snsApLfSy", ("AP", "LF", "SY")),
    ("niSampRate", "snsMnMaXaDw", ("MN", "MA", "XA", "XD")),
    ("obSampRate", "snsXaDwSy", ("XA", "XD", "SY")),
)
OTHERS = {"MA": NO_ELECTRODE, "XA": NO_ELECTRODE, "XD": DIGITAL, "SY": DIGITAL}
MAX_CHANNELS = 1 << 16


def beside(path: Path, suffix: str) -> Path | None:
    stem = _UUID.sub("", path.stem)
    found = (
        path.with_suffix(suffix),
        path.with_name(stem + suffix),
        *path.parent.glob(f"{glob.escape(stem)}.*{suffix}"),
    )
    return next((file for file in found if file.is_file() and _UUID.sub("", file.stem) == stem), None)


def is_data(path: Path) -> bool:
    return path.suffix in (".bin", ".cbin") and beside(path, ".meta") is not None


def offer(path: Path) -> Offer:
    if path.is_dir():
        files = [file for file in files_below(path, is_data) if file.suffix == ".bin" or not beside(file, ".bin")]
    elif path.suffix == ".cbin" and not beside(path, ".meta"):
        return Offer({"": partial(_compressed_alone, path)})
    else:
        data = path if is_data(path) else beside(path, ".bin") or beside(path, ".cbin")
        if not data:
            raise ValueError("there is no .bin or .cbin file beside it.")
        files = [data]
    streams = defaultdict(list)
    for file in files:
        streams[_parts(file)[2]].append(file)
    return Offer({name: partial(_open, path, found) for name, found in streams.items()})


def _parts(file: Path) -> tuple[str, bool, str]:
    """The run, whether CatGT wrote it, and the stream."""
    name = _NAME.match(file.name)
    return (name["run"], name["trigger"] == "cat", name["stream"]) if name else (file.stem, False, "")


def _open(path: Path, files: list[Path]) -> Stream:
    originals = {_parts(file)[0] for file in files if not _parts(file)[1]}
    copies = [file for file in files if _parts(file)[1] and _parts(file)[0] in originals]
    files = [file for file in files if file not in copies]
    nearest = min(len(file.parts) for file in files)
    runs = {_parts(file)[0]: file for file in files if len(file.parts) == nearest}
    only_one(path, runs.values())
    own = sorted((file for file in files if _parts(file)[0] in runs), key=lambda file: natural(file.name))
    for name in {file.name for file in own}:
        only_one(path, [file for file in own if file.name == name])
    stream = joined([describe(file) for file in own])
    stream.skipped += [f"{file} (CatGT's copy)" for file in copies]
    stream.skipped += [f"{file} (another run)" for file in files if file not in own]
    return stream


def read_meta(path: Path) -> dict[str, str]:
    lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    return {key.strip().lstrip("~"): value.strip() for key, _, value in (line.partition("=") for line in lines)}


def describe(path: Path) -> Interleaved:
    meta_path = beside(path, ".meta") or path.with_suffix(".meta")
    meta = read_meta(meta_path)
    try:
        rate_key, counts_key, prefixes = next(device for device in DEVICES if device[0] in meta)
        rate = float(meta[rate_key])
        width = int(meta["nSavedChans"])
        first = int(meta.get("firstSample") or 0)
        counts = [int(count) for count in meta[counts_key].split(",")]
    except (StopIteration, KeyError, ValueError) as error:
        raise ValueError(f"{meta_path.name} lacks the sampling rate or the counts of channels ({error!r}).") from None
    if len(counts) != len(prefixes) or min(counts) < 0 or not 0 < sum(counts) == width <= MAX_CHANNELS:
        raise ValueError(f"{meta_path.name} saves {width} channels, which {counts_key}={meta[counts_key]} are not.")
    kinds = [prefix for prefix, count in zip(prefixes, counts) for _ in range(count)]
    names = re.findall(r"\((\w+);", meta.get("snsChanMap", ""))
    if len(names) != width:
        names = [f"{prefix}{number}" for prefix, count in zip(prefixes, counts) for number in range(count)]
    others = {column: OTHERS[kind] for column, kind in enumerate(kinds) if kind in OTHERS}
    file = Interleaved(path, rate, names, others, numbers=lambda: np.array([first]))
    file.is_finished = lambda size: read_meta(meta_path).get("fileSizeBytes") == str(size)  # written at the end
    size = meta.get("fileSizeBytes", "")
    file.declared_bytes = int(size) if size.isdecimal() else 0
    file.index = _index_of(path) if path.suffix == ".cbin" else None
    commands = " ".join(value for key, value in meta.items() if key.startswith("catGTCmdline"))
    file.is_aligned = (_parts(path)[1] or bool(commands)) and "-no_tshift" not in commands
    if kinds[0] == "AP":
        file.probe = _probe(meta_path, meta)
    file.gains_uv = _gains(meta, kinds, file.probe)
    return file


def _probe(meta_path: Path, meta: dict[str, str]) -> Any:
    """From probeinterface's catalogue, or else from the map that SpikeGLX has written since 2023."""
    try:
        return probeinterface.read_spikeglx(meta_path)
    except Exception as error:  # it raises anything on a probe that it does not know
        sites = np.array(re.findall(r"\((\d+):([\d.]+):([\d.]+):\d\)", meta.get("snsGeomMap", "")), float)
        if not len(sites):
            warnings.warn(f"The probe in {meta_path} could not be read ({error!r}). Give --probe.", stacklevel=2)
            return None
    sites[:, 1] += float(meta["snsGeomMap"].split(",")[2]) * sites[:, 0]
    return _probe_at(sites)


def _probe_at(sites: Any) -> Any:
    """Each row is a shank, and µm across and along the probe."""
    probe = probeinterface.Probe(ndim=2)
    probe.set_contacts(sites[:, 1:], shank_ids=sites[:, 0].astype(int).astype(str))
    probe.set_device_channel_indices(np.arange(len(sites)))
    return probe


def served(names: list[str], rate: float, gains_uv: Any, part_number: str, sites: Any) -> Stream:
    """A stream without signal, as the command server describes its electrodes."""
    probe = _probe_at(np.array(sites, float)) if sites else None
    stream = Interleaved(Path(), rate, names, {}, gains_uv, probe, is_aligned=True).without_samples()
    shifts = _shifts(part_number, len(names)) if names[0].startswith("AP") else None
    if shifts is not None:
        stream.recording.set_property("inter_sample_shift", shifts)
    return stream


def read_catalogue() -> None:
    """Now, since the first time takes long enough to make a live run late."""
    _shifts("NP1000", 1)


def _shifts(part_number: str, count: int) -> Any:
    """From the order in which the probe's converters take the channels, in probeinterface's catalogue."""
    try:
        facts = probeinterface.neuropixels_tools.build_neuropixels_probe(part_number).annotations
        turns = re.findall(r"\(([\d ]+)\)", facts["adc_sampling_table"])
        cycles = round(len(turns) * (1 + facts["lf_sample_frequency_hz"] / facts["ap_sample_frequency_hz"]))
        order = {int(channel): turn for turn, channels in enumerate(turns) for channel in channels.split()}
        return np.array([order[channel] for channel in range(count)]) / cycles
    except Exception:  # it raises anything on a probe that it does not know
        warnings.warn(
            f"The probe {part_number!r} is unknown, so its channels are taken to be sampled at once, unless the model "
            "knows better. Without positions from SpikeGLX, give --probe.",
            stacklevel=2,
        )
        return None


def _gains(meta: dict[str, str], kinds: list[str], probe: Any) -> Any:
    """µV for each count, or None where the description does not tell."""
    gains = np.ones(len(kinds))
    try:
        if "niSampRate" in meta:
            gains[: kinds.count("MN")] = float(meta["niMNGain"])
            return 1e6 * float(meta["niAiRangeMax"]) / int(meta.get("niMaxInt", 32768)) / gains
        common = meta.get("imChan0apGain") or probe.annotations.get("ap_gain", "")
        gains[: kinds.count("AP")] = np.asarray(probe.contact_annotations.get("ap_gains", common), float)
        return 1e6 * float(meta["imAiRangeMax"]) / int(meta.get("imMaxInt", 512)) / gains
    except (KeyError, ValueError, AttributeError, ZeroDivisionError):
        return None


def _index_of(path: Path) -> Path:
    index = beside(path, ".ch")
    if index is None:
        raise ValueError(f"{path.with_suffix('.ch').name}, without which it cannot be decompressed, is missing.")
    return index


def _compressed_alone(path: Path) -> Stream:
    index = _index_of(path).absolute()
    rate = float(json.loads(index.read_bytes())["sample_rate"])
    return Stream(CompressedRecording(str(path.absolute()), str(index), rate), [path])
