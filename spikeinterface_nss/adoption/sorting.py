"""From any sorting of a recording to a model that labels those units."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._kernels import Array
from ..engine.model import RATE_TOLERANCE
from ..readers.sortings import open_sorting
from ..sorter import lengths_of, start_model
from ..storage.container import PathLike, find_file
from ..storage.folder import PARAMS_FILE
from ..storage.model import FILE_NAME
from .model import Trains, adopt_sorting

#: Ids are stored as 32-bit integers by Phy and NWB.
LARGEST_ID = 2**31
#: This share of the spikes may lie outside the recording. Kilosort may put a few just beyond the ends.
MAX_OUTSIDE_SHARE = 0.001


def model_from_sorting(recording: BaseRecording, sorting: BaseSorting | PathLike, path: PathLike) -> None:
    """Write a model whose units are those of ``sorting``, under the same ids. Use it as ``model=path``.

    The model follows their drift, and never merges, splits or retires them. It learns other neurons as usual, and gives
    them higher ids. This takes about as long as sorting the recording.

    Parameters
    ----------
    recording : BaseRecording
        The raw recording that was sorted.
    sorting : BaseSorting or path
        Or the folder of Phy, Kilosort or SpikeInterface. A unit whose ``quality`` is "noise" is subtracted, and not
        reported. Ids must be whole numbers. A sorter folder, or the Phy folder in one, also passes on the neurons that
        its own model knew, and that this recording lacks.
    path : path
        The file to write. If it exists, it is replaced only if it ends in ``.nss``.
    """
    if not isinstance(recording, BaseRecording):
        raise ValueError(f"recording must be a SpikeInterface recording, not {type(recording).__name__}.")
    path = Path(path)
    if path.exists() and (path.suffix != ".nss" or path.is_dir()):
        raise FileExistsError(f"{path} already exists, and is no model. Name a new file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    trains = _trains_of(sorting if isinstance(sorting, BaseSorting) else open_sorting(Path(sorting)), recording)
    recording, model = start_model(recording, {})
    ends = np.cumsum(lengths_of(recording), dtype=np.int64).tolist()

    def read(start: int, stop: int) -> Array:
        """With the segments end to end, as Phy has them."""
        spans = ((index, max(start, a) - a, min(stop, b) - a) for index, (a, b) in enumerate(zip([0, *ends], ends)))
        parts = [recording.get_traces(index, first, end) for index, first, end in spans if end > first]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    adopt_sorting(model, read, ends[-1], trains, _sorter_folder_of(sorting))
    model.save(path)


def _sorter_folder_of(sorting: BaseSorting | PathLike) -> Path | None:
    """The one that the sorting is, or lies in, if that was sorted from a model."""
    path = sorting.get_annotation("phy_folder") if isinstance(sorting, BaseSorting) else sorting
    if path is None:
        return None
    for folder in Path(path), Path(path).absolute().parent:
        with suppress(OSError, ValueError, KeyError):
            params = json.loads((folder / PARAMS_FILE).read_bytes())
            if params["sorter_name"] == "nss" and params["sorter_params"]["model"] and find_file(folder, FILE_NAME):
                return folder
    return None


def _trains_of(sorting: BaseSorting, recording: BaseRecording) -> Trains:
    lengths = np.array(lengths_of(recording))
    spikes = sorting.to_spike_vector()
    rate = sorting.sampling_frequency
    theirs = recording.sampling_frequency
    if abs(rate / theirs - 1) > RATE_TOLERANCE:
        raise ValueError(f"The sorting does not fit the recording: their rates are {rate:g} and {theirs:g} Hz.")
    count = sorting.get_num_segments()
    if count not in (1, len(lengths)):
        raise ValueError(f"The sorting does not fit the recording: they have {count} and {len(lengths)} segments.")
    if not len(spikes):
        raise ValueError("The sorting has no spikes.")
    if count == 1:
        lengths = lengths.sum(keepdims=True)
    outside = (spikes["sample_index"] < 0) | (spikes["sample_index"] >= lengths[spikes["segment_index"]])
    if outside.mean() > MAX_OUTSIDE_SHARE:
        raise ValueError(f"The sorting does not fit the recording: {outside.sum()} of its spikes lie beyond the end.")
    spikes = spikes[~outside]
    samples = spikes["sample_index"] + (np.cumsum(lengths, dtype=np.int64) - lengths)[spikes["segment_index"]]
    order = np.lexsort((samples, spikes["unit_index"]))
    edges = spikes["unit_index"][order].searchsorted(np.arange(1, len(sorting.unit_ids)))
    return Trains(_whole_ids(sorting.unit_ids), np.split(samples[order], edges), _are_noise(sorting))


def _whole_ids(ids: Any) -> Array:
    texts = [str(unit) for unit in ids.tolist()]
    numbers = [int(text) for text in texts if text.isascii() and text.isdecimal() and int(text) < LARGEST_ID]
    if len(set(numbers)) < len(texts):
        raise ValueError(
            f"A model's ids are whole numbers from 0, and the sorting has ids such as {', '.join(texts[-3:])}. "
            "Number them first, with sorting.rename_units."
        )
    return np.array(numbers, np.int64)


def _are_noise(sorting: BaseSorting) -> Array:
    """By Phy's label, or by SpikeInterface's curation, which may store a flag for each label."""
    marked = np.zeros(len(sorting.unit_ids), np.bool_)
    for name in "quality", "group", "noise":
        values = sorting.get_property(name)
        if values is not None:
            marked |= values if values.dtype.kind == "b" and name == "noise" else values.astype(str) == "noise"
    return marked
