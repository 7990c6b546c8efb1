"""Axona's ``.1`` to ``.32``, and Tint's ``.cut``."""

import re
import warnings
from pathlib import Path

import numpy as np

from ..._kernels import Array
from ..tables import decoded
from .electrode import Electrode, bytes_of, whole_records

NAME = "Axona"
#: Tint has this many clusters, beside cluster 0.
MAX_UNITS = 30
MAX_HEADER_BYTES = 1 << 14
START = b"data_start"
END = b"\r\ndata_end\r\n"
#: What every Axona rig has used, for a header that does not say.
USUAL = {"num_chans": 4, "samples_per_spike": 50, "timebase": 96_000, "bytes_per_sample": 1}
LABELS_EACH_LINE = 25
_EXACT = re.compile(r"Exact_cut_for:\s*(.*?)\s*spikes:\s*(\d+)")


def is_data(path: Path) -> bool:
    if not re.fullmatch(r"\.[1-9]\d?", path.suffix) or path.with_suffix("").suffix in (".clu", ".res", ".fet", ".spk"):
        return False
    with open(path, "rb") as file:
        head = file.read(MAX_HEADER_BYTES)
    return b"trial_date" in head[:200] or START in head or path.with_suffix(".set").is_file()


def read(path: Path) -> list[Electrode]:
    data = bytes_of(path)
    head, start, _ = data[:MAX_HEADER_BYTES].tobytes().partition(START)
    if not start:
        raise ValueError("it ends within its header")
    fields = USUAL | _numbers_in(head.decode("latin-1"))
    wires = int(fields["num_chans"])
    size = int(fields["bytes_per_sample"])
    wire = np.dtype([("time", ">u4"), ("samples", f"<i{size}", (int(fields["samples_per_spike"]),))])
    data = data[len(head) + len(start) :]
    data = data[: -len(END)] if data[-len(END) :].tobytes() == END else data
    spikes = whole_records(path, data, np.dtype([("wires", wire, (wires,))]), int(fields.get("num_spikes", 0)))["wires"]
    number = int(path.suffix[1:])
    electrode = Electrode(
        path,
        trial=path.stem,
        label=number,
        names=[f"{number}{chr(ord('a') + index)}" for index in range(wires)],
        rate=fields.get("sample_rate") or None,
        times_s=spikes["time"][:, 0] / fields["timebase"],
        waveforms=spikes["samples"].transpose(0, 2, 1),
        gains_uv=_gains(path, wires, 2 ** (8 * size - 1)),
        clusters=_clusters(path, len(spikes), int(fields.get("num_spikes", 0))),
        are_damaged=(spikes["time"] != spikes["time"][:, :1]).any(axis=1),
        duration_s=fields.get("duration", 0.0),
    )
    return [electrode]


def _numbers_in(text: str) -> dict[str, float]:
    return {name: float(value) for name, value in re.findall(r"^(\w+) +(\d+\.?\d*)", text, re.MULTILINE)}


def _gains(path: Path, wires: int, full_scale: int) -> Array | None:
    settings = path.with_suffix(".set")
    fields = _numbers_in(settings.read_text("latin-1")) if settings.is_file() else {}
    first = (int(path.suffix[1:]) - 1) * wires
    gains = np.array([fields.get(f"gain_ch_{first + wire}", 0.0) for wire in range(wires)])
    range_mv = fields.get("ADC_fullscale_mv")
    return 1e3 * range_mv / full_scale / gains if range_mv and gains.all() else None


def _clusters(path: Path, count: int, declared: int) -> Array | None:
    """From a ``.cut`` beside it, which may have any name that ends in the tetrode's number."""
    ending = f"_{path.suffix[1:]}.cut"
    cuts = [file for file in path.parent.iterdir() if file.name.lower().endswith(ending) and file.name[0] != "."]
    for cut in sorted(cuts, key=lambda file: (file.name != path.stem + ending, file.name)):
        try:
            stem, clusters = read_cut(cut)
        except ValueError as error:
            warnings.warn(f"{error} Its clusters are passed over.", stacklevel=2)
            continue
        is_own = cut.name == path.stem + ending or stem.lower() == path.stem.lower()
        if len(clusters) in (count, max(declared, count)) and (is_own or not path.with_stem(stem or "?").is_file()):
            return clusters[:count]
        if is_own:
            message = f"{cut} has {len(clusters)} labels, and {path.name} has {count} spikes, so it is passed over."
            warnings.warn(message, stacklevel=2)
    return None


def read_cut(path: Path) -> tuple[str, Array]:
    """The stem of the spike file that it names, and each spike's cluster."""
    text = decoded(path.read_bytes())
    found = _EXACT.search(text)
    words = text[found.end() :].split() if found else []
    if not found or not all(word.isdecimal() and len(word) < 10 for word in words):
        raise ValueError(f"{path} has no list of clusters, as Tint writes after 'Exact_cut_for'.")
    return re.split(r"[\\/]", found[1])[-1], np.array(words, np.int64)


def cut_text(stem: str, numbers: Array) -> str:
    """With no boxes or centres, so that Tint goes by the list."""
    zeros = f"{0:5}" * 8
    lines = [f"n_clusters: {MAX_UNITS + 1}", "n_channels: 4", "n_params: 2", "times_used_in_Vt:" + f"{0:5}" * 4]
    for cluster in range(MAX_UNITS + 1):
        lines += [f" cluster: {cluster} center:{zeros}", f"{'min:':>19}{zeros}", f"{'max:':>19}{zeros}"]
    lines += ["", f"Exact_cut_for: {stem} spikes: {len(numbers)}"]
    for start in range(0, len(numbers), LABELS_EACH_LINE):
        lines.append("".join(f"{number:3}" for number in numbers[start : start + LABELS_EACH_LINE].tolist()))
    return "\r\n".join([*lines, ""])
