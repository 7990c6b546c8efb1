"""The motion that a run estimated, as SpikeInterface knows it."""

from collections.abc import Sequence
from itertools import chain, repeat

import numpy as np
from spikeinterface.core import Motion

from .storage.container import PathLike
from .storage.result import Result

BIN_S = 0.2  # as fine as a jump is timed


def read_motion(folder: PathLike, group: int | str | None = None) -> Motion:
    """The tissue's displacement along the probe, in µm, from a folder that `run_sorter` or `nss` wrote.

    Times are on the recording's own clock. ``group`` chooses one shank; by default, all are averaged.
    """
    result = Result.load(folder)
    labels = np.unique(result.motion["group"]).tolist()
    if not labels:
        raise ValueError(
            f"{folder} holds no motion. That needs a probe with over 8 contacts at most 60 µm apart, "
            "preset='adaptive', motion=True and learn=True."
        )
    if group is not None and group not in labels:
        raise ValueError(f"group={group!r} has no motion in {folder}. These have: {labels}.")
    return motion_of(result, labels if group is None else [group], result.start_times_s)


def motion_of(result: Result, labels: list[int | str], starts_s: Sequence[float] = ()) -> Motion:
    rows = result.motion[np.isin(result.motion["group"], labels)]
    rate = result.sampling_frequency
    positions = np.unique(rows["position_um"])
    times = []
    displacements = []
    for segment, (first, end) in enumerate(zip(result.first_samples, result.num_samples)):
        times.append(np.arange(first / rate, max(end / rate, first / rate + 2 * BIN_S), BIN_S) + BIN_S / 2)
        sums = np.zeros((len(times[-1]), len(positions)))
        counts = np.zeros(len(positions))
        for label in labels:
            own = rows[(rows["segment_index"] == segment) & (rows["group"] == label)]
            knots = np.unique(own["position_um"])
            if not len(knots):
                continue
            paths = [own[own["position_um"] == knot] for knot in knots]
            at_knots = np.array([np.interp(times[-1] * rate, p["sample_index"], p["displacement_um"]) for p in paths])
            covered = (positions >= knots[0]) & (positions <= knots[-1])
            sums += at_knots.T @ [np.interp(positions, knots, row) for row in np.eye(len(knots))] * covered
            counts += covered
        displacements.append(sums / np.maximum(counts, 1))
    times = [bins + start for bins, start in zip(times, chain(starts_s, repeat(0.0)))]
    return Motion(displacements, times, positions, direction="xyz"[rows["axis"][0]])
