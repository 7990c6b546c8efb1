"""From any sorting of a recording to a model that labels those units."""

from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from .._kernels import Array
from ..engine.model import RATE_TOLERANCE
from ..readers.sortings import open_sorting
from ..sorter import lengths_of, start_model
from ..storage.container import PathLike
from .model import Trains, adopt_sorting

LARGEST_ID, MOST_OUTSIDE = 2**31, 0.001  # of the spikes; Kilosort may put a few just beyond the ends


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
        reported. Ids must be whole numbers.
    path : path
        The file to write. If it exists, it is replaced only if it ends in ``.nss``.
    """
    if not isinstance(recording, BaseRecording):
        raise ValueError(f"recording must be a SpikeInterface recording, not {type(recording).__name__}.")
    if (path := Path(path)).exists() and (path.suffix != ".nss" or path.is_dir()):
        raise FileExistsError(f"{path} already exists, and is no model. Name a new file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    trains = _trains_of(sorting if isinstance(sorting, BaseSorting) else open_sorting(Path(sorting)), recording)
    (recording, model), ends = start_model(recording, {}), np.cumsum(lengths_of(recording)).tolist()

    def read(start: int, stop: int) -> Array:
        """With the segments end to end, as Phy has them."""
        spans = ((index, max(start, a) - a, min(stop, b) - a) for index, (a, b) in enumerate(zip([0, *ends], ends)))
        parts = [recording.get_traces(index, first, end) for index, first, end in spans if end > first]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    adopt_sorting(model, read, ends[-1], trains)
    model.save(path)


def _trains_of(sorting: BaseSorting, recording: BaseRecording) -> Trains:
    lengths, spikes = np.array(lengths_of(recording)), sorting.to_spike_vector()
    if abs((rate := sorting.sampling_frequency) / (theirs := recording.sampling_frequency) - 1) > RATE_TOLERANCE:
        raise ValueError(f"The sorting does not fit the recording: their rates are {rate:g} and {theirs:g} Hz.")
    if (count := sorting.get_num_segments()) not in (1, len(lengths)):
        raise ValueError(f"The sorting does not fit the recording: they have {count} and {len(lengths)} segments.")
    if not len(spikes):
        raise ValueError("The sorting has no spikes.")
    lengths, samples = lengths if count > 1 else lengths.sum(keepdims=True), spikes["sample_index"]
    if (outside := (samples < 0) | (samples >= lengths[spikes["segment_index"]])).mean() > MOST_OUTSIDE:
        raise ValueError(f"The sorting does not fit the recording: {outside.sum()} of its spikes lie beyond the end.")
    samples, units = (samples + (np.cumsum(lengths) - lengths)[spikes["segment_index"]])[~outside], spikes[~outside]
    order = np.lexsort((samples, units["unit_index"]))
    edges = units["unit_index"][order].searchsorted(np.arange(1, len(sorting.unit_ids)))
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
        if (values := sorting.get_property(name)) is not None:
            marked |= values if values.dtype.kind == "b" and name == "noise" else values.astype(str) == "noise"
    return marked
