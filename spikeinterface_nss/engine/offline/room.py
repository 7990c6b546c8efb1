"""Checks before a sort that the disk has room for its temporary file."""

import shutil
import tempfile
import warnings
from pathlib import Path

#: The file grows by about this much for each spike.
SPIKE_BYTES = 250
#: A busy recording has this many spikes a second, for each channel.
BUSY_HZ = 15.0
#: One that is worth sorting has at least this many.
QUIET_HZ = 0.5


def check_room(folder: Path | None, channel_seconds: float) -> None:
    """For so much signal. Raises if there cannot be room, and warns if there may not be."""
    place = folder or Path(tempfile.gettempdir())
    total_bytes, _, free_bytes = shutil.disk_usage(place)
    busy_bytes = SPIKE_BYTES * BUSY_HZ * channel_seconds
    if free_bytes >= busy_bytes or not total_bytes:  # some network drives tell no size
        return
    message = (
        f"The disk of {place} has {free_bytes / 1e6:,.0f} MB free, and this sort may need {busy_bytes / 1e6:,.0f} MB "
        "for its temporary file. Make room, or sort into a folder on another disk."
    )
    if free_bytes < SPIKE_BYTES * QUIET_HZ * channel_seconds:
        raise OSError(message)
    warnings.warn(message, stacklevel=2)
