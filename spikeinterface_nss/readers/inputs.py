"""Decides whether a path is sorted from its continuous signal, or from the spikes that the rig cut out."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from .recordings import format_of, open_stream
from .spike_files import plexon
from .spike_files.trials import SpikeFiles, find_files, open_files
from .streams import Stream, files_below

#: The name by which ``--stream`` chooses the spike files.
SPIKES = "spikes"
#: An error with these words says that the continuous signal is too slow or empty, and not that it is damaged.
NO_SPIKE_BAND = ("too low for spikes", "fast enough for spikes", "no samples", "no continuous signal")


def open_input(
    path: Path, stream: str | None, rate: float | None, channels: int | None, dtype: str, kind: str | None
) -> Stream | SpikeFiles:
    """The continuous signal, if there is one."""
    is_described = channels is not None or kind is not None or stream not in (None, SPIKES)
    files = [] if is_described else find_files(path)
    if not files:
        return open_stream(path, stream, rate, channels, dtype, kind)
    if stream == SPIKES:
        return open_files(path, files, rate)
    why = f"{path} holds no continuous signal that is fast enough for spikes."
    if any(map(_may_be_continuous, files_below(path, Path.is_file) if path.is_dir() else [path])):
        try:
            found = open_stream(path)
        except ValueError as error:
            if not any(words in str(error) for words in NO_SPIKE_BAND):
                raise ValueError(f"{error} To sort its cut spikes instead, add --stream {SPIKES}.") from error
            why = f"Its continuous signal cannot be sorted: {error}"
        else:
            if rate is not None:
                raise ValueError(f"{path} holds a continuous signal, which gives its own rate. Leave --rate out.")
            names = files[0].name + " and more" * (len(files) > 1)
            found.skipped.append(f"the cut spikes in {names} (to sort those instead, add --stream {SPIKES})")
            return found
    return replace(open_files(path, files, rate), why_not_continuous=why)


def _may_be_continuous(file: Path) -> bool:
    """Whether it holds a continuous signal, or names a file beside it that does."""
    if file.suffix.lower() == ".set":
        return file.with_suffix(".bin").is_file()
    if file.suffix.lower() == ".nev":
        return any(file.with_suffix(suffix).is_file() for suffix in (".ns5", ".ns6"))
    with suppress(ValueError, OSError):
        return plexon.has_spike_band(file) if plexon.is_data(file) else format_of(file) is not None
    return False
