"""Raw binary, which does not describe itself. What the user says of it is checked against the samples."""

import warnings
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from spikeinterface.core import BaseRecording, read_binary

from ..._kernels import Array
from ...frontend.layout import MAX_CHANNELS
from ...parameters import check_rate

TYPES = ("int16", "uint16", ">i2", "int32", "float32", "float64")
SHORTER = 0.85  # another type is named if it would store the samples' changes in this share of the bits
MORE_BITS = 0.12  # another count of channels is named if it predicts a sample better by this much
#: The count of channels is checked on this many excerpts.
NUM_EXCERPTS = 4
#: Each has up to this many frames.
FRAMES = 1500
#: On very many channels it has fewer, so that it holds about this many values.
EXCERPT_VALUES = 1 << 22
#: Fewer show nothing.
MIN_FRAMES = 200
#: The type of the samples is checked on this many values.
TYPE_VALUES = 1 << 15
#: Counts up to this are tried, or up to twice the given one.
MAX_TRIED_CHANNELS = 1100
#: Each is tried on this many channels.
TRIED_COLUMNS = 4
#: The sign is checked on this many excerpts.
SIGN_EXCERPTS = 32
#: The other sign is named if the given one makes this many more leaps across half the range, and four times as many.
MIN_LEAPS = 4
#: It must also change this share of the samples.
MIN_CHANGED_SHARE = 0.005


def open_raw(path: Path, rate: float | None, channels: int | None, dtype: str) -> BaseRecording:
    if rate is None or channels is None or channels < 1 or not path.is_file():
        raise ValueError("Raw binary needs a file, with both --rate and --channels; other formats need neither.")
    check_rate(rate)
    if channels > MAX_CHANNELS:
        raise ValueError(f"--channels {channels} is over the limit of {MAX_CHANNELS:,}.")
    try:
        kind = np.dtype(dtype)
    except TypeError:
        kind = np.dtype(object)
    if kind.kind not in "iuf":
        raise ValueError(f"--dtype {dtype} is not a type of sample, such as int16, uint16 or float32.")
    size = path.stat().st_size
    advice = doubt_of(np.memmap(path, np.uint8, "r"), channels, kind) if size else ""
    if not size or size % (channels * kind.itemsize):
        raise ValueError(
            f"{path} has {size} bytes, which are not whole frames of {channels} channels of {kind}. {advice}"
        )
    if advice:
        warnings.warn(f"{path} may be read wrongly. {advice}", stacklevel=2)
    return read_binary(path.absolute(), sampling_frequency=rate, dtype=kind.str, num_channels=channels)


def doubt_of(data: Array, channels: int, kind: np.dtype) -> str:
    """A sentence, if another type or count of channels fits these bytes clearly better."""
    with np.errstate(all="ignore"):
        bits = {name: _bits(data, np.dtype(name), channels, kind.itemsize) for name in TYPES}
        given = _bits(data, kind, channels, kind.itemsize)
        best = min(bits, key=bits.__getitem__)
        floats = [name for name in ("float32", "float64") if kind.kind != "f" and _are_floats(data, name)]
        floats = [name for name in floats if SHORTER * bits[name] < given]
        if floats or bits[best] < SHORTER * given:
            best = floats[0] if floats else best
            return f"Its samples look like {best}, and not {kind}: try --dtype {best}."
        if kind.kind != "f":
            other = np.dtype(kind.str.translate(str.maketrans("iu", "ui")))
            if _has_other_sign(data, kind, other, channels):
                return f"Its samples look like {other}, and not {kind}: try --dtype {other}."
        count = _likely_channels(_values(data, kind), channels)
    return (
        ""
        if count == channels
        else f"Its samples look like {count} channels, and not {channels}: try --channels {count}."
    )


def _values(data: Array, kind: np.dtype) -> Array:
    return data[: len(data) // kind.itemsize * kind.itemsize].view(kind)


def _has_other_sign(data: Array, kind: np.dtype, other: np.dtype, channels: int) -> bool:
    """With the wrong sign, a signal that crosses its middle leaps from one end of the range to the other."""
    values = _values(data, kind)
    length = max(TYPE_VALUES, 8 * channels)
    starts = range(0, len(values) - length + 1, max(len(values) // SIGN_EXCERPTS, length))
    parts = np.array([values[start : start + length] for start in starts] or [values], kind)

    def count_leaps(samples: Array) -> int:
        steps = samples[:, channels:].astype(np.float64) - samples[:, :-channels]
        return int((np.abs(steps) > 2.0 ** (8 * kind.itemsize - 1)).sum())

    as_other = parts.view(other)
    is_changed = (parts < 0) | (as_other < 0)
    return is_changed.mean() > MIN_CHANGED_SHARE and count_leaps(parts) >= MIN_LEAPS + 4 * count_leaps(as_other)


def _are_floats(data: Array, name: str) -> bool:
    """Integers that are read as floats are not numbers, or absurdly large or small."""
    values = _values(data, np.dtype(name))
    sizes = np.abs(values[len(values) // 2 :][:TYPE_VALUES])
    sizes = sizes[sizes != 0]
    return len(sizes) > MIN_FRAMES and bool(np.mean((sizes > 1e-12) & (sizes < 1e9)) > 0.999)


def _bits(data: Array, kind: np.dtype, channels: int, given_size: int) -> float:
    """For each byte: the bits in the change from a channel's last sample. A wrong type makes those look like noise."""
    lags = {channels, max(channels * given_size // kind.itemsize, 1)}
    values = _values(data, kind)
    length = TYPE_VALUES + max(lags)
    part = np.array(values[max(len(values) - length, 0) // 2 :][:length], np.float64)
    if len(part) < max(lags) + MIN_FRAMES:
        return np.nan
    levels = np.unique(part[np.isfinite(part)])
    step = np.diff(levels).min() if len(levels) > 1 else 1.0
    if kind.kind == "f":
        narrow = kind.itemsize <= 4 or np.array_equal(levels, levels.astype(np.float32))
        step = np.maximum(step, np.spacing(np.abs(part).astype(np.float32 if narrow else np.float64)))
        step = np.where((part == np.rint(part)) & (np.abs(part) < 1 << 24), np.maximum(step, 1.0), step)
    most = 8 * kind.itemsize
    steps = np.broadcast_to(step, part.shape)
    bits = (np.log2(1 + np.abs(part[lag:] - part[:-lag]) / steps[lag:]) for lag in lags)
    # A missing sample costs what the others do, as a gap of NaN is no sign of a wrong type; scattered ones are.
    missing = np.isnan(part)
    kept = [~(missing[lag:] & missing[:-lag] & np.roll(missing, 1)[lag:]) for lag in lags]
    return (
        min(float(np.fmin(each, most)[rows].mean()) if rows.any() else np.nan for each, rows in zip(bits, kept))
        / kind.itemsize
    )


def _likely_channels(values: Array, channels: int) -> int:
    """The first samples of a frame are best predicted by their own channels, a frame before.

    Neighbours within a frame can be more alike than that, so only samples of earlier frames are tried.
    """
    most = max(MAX_TRIED_CHANNELS, 2 * channels)
    columns = min(TRIED_COLUMNS, channels)
    lead = -(-most // channels) * channels
    frames = min(FRAMES, max(EXCERPT_VALUES // lead, MIN_FRAMES), (len(values) - lead) // channels // NUM_EXCERPTS)
    if frames < MIN_FRAMES:
        return channels
    likeness = []
    for start in np.linspace(0, (len(values) - lead) // channels - frames, NUM_EXCERPTS).astype(np.int64) * channels:
        part = np.nan_to_num(np.array(values[start : start + lead + frames * channels], np.float64), posinf=0, neginf=0)
        rows = sliding_window_view(part, lead + columns)[::channels]
        rows = rows - rows.mean(axis=0)
        limit = 4 * np.abs(rows).mean(axis=0)
        rows = rows.clip(-limit, limit)
        rows /= np.linalg.norm(rows, axis=0) + 1e-300
        products = rows[:, lead:].T @ rows
        likeness.append([products[c, lead + c - most : lead + c][::-1] for c in range(columns)])
    bits = -0.5 * np.log2(1 - np.median(likeness, axis=0).clip(0, 1 - 1e-9) ** 2)  # (columns, lag − 1)
    gains = np.where(np.arange(columns)[:, None] <= np.arange(most), bits - bits[:, channels - 1, None], np.nan)
    gains = np.nanmedian(gains, axis=0)
    return int(gains.argmax()) + 1 if gains.max() > MORE_BITS else channels
