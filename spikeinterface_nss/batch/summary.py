"""What became of one recording."""

from dataclasses import dataclass, field

import numpy as np

from ..storage.result import Result


@dataclass(kw_only=True)
class Summary:
    """Plain values, which JSON holds. A sort that failed has only an ``error``, and perhaps ``warnings``."""

    error: str = ""
    warnings: list[str] = field(default_factory=list)
    duration_s: float | None = None
    channels: int | None = None
    units: int | None = None
    good_units: int | None = None
    spikes: int | None = None
    motion_um: float | None = None
    left_out_share: float | None = None  # of the signal
    left_out: list[str] = field(default_factory=list)  # channels, streams and files
    inputs: list[str] = field(default_factory=list)  # the paths that were read
    inputs_stamp: str = ""  # from before the sort
    options_stamp: str = ""
    outputs: list[str] = field(default_factory=list)  # within its folder


def summary_of(result: Result, num_channels: int, num_groups: int) -> Summary:
    num_samples = sum(result.num_samples)
    left_out_samples = int((result.gaps["stop"] - result.gaps["start"]).sum())
    return Summary(
        warnings=list(result.warnings),
        duration_s=round(num_samples / result.sampling_frequency, 3),
        channels=num_channels,
        units=len(result.units),
        good_units=int(np.count_nonzero(result.units["quality"] == "good")),
        spikes=len(result.spikes),
        motion_um=_motion_um(result),
        left_out_share=round(left_out_samples / (num_samples * num_groups), 4),
    )


def _motion_um(result: Result) -> float | None:
    """The largest range of the displacement at any one place. None if no motion was followed."""
    motion = result.motion
    places = motion[["group", "axis", "position_um"]]
    ranges_um = [np.ptp(motion["displacement_um"][places == place]) for place in np.unique(places)]
    return round(float(max(ranges_um)), 1) if ranges_um else None
