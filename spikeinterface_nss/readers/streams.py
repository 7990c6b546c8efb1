"""What was understood of a recording, in the same terms for every format."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from ..frontend.channels import is_auxiliary, is_digital
from ..storage.folder import LOG_FILE

#: Why a channel is not sorted, as the user is told.
NO_ELECTRODE = "no electrode"
DIGITAL = "sync or digital"
NO_PLACE = "not on the probe"
GROUPS_CHOSEN = "nss_groups_chosen"  # a recording's annotation: whether its groups are the user's, or a probe file's
DEEPEST = 24  # folders, below which no recording is looked for


@dataclass
class Stream:
    recording: BaseRecording  # after ``leave_out``, the channels to sort
    files: list[Path]
    channels: dict[Any, str] = field(default_factory=dict)  # the name of each id, in the rig's order, left out or not
    left_out: dict[Any, str] = field(default_factory=dict)  # the reason, for each id
    skipped: list[str] = field(default_factory=list)  # files and streams beside it that are not sorted
    format: str = ""
    name: str = ""
    has_groups: bool = False  # that the file declares

    def __post_init__(self) -> None:
        self.channels = self.channels or names_of(self.recording)

    def leave_out(self, reasons: dict[Any, str]) -> None:
        self.left_out = reasons | self.left_out
        kept = [channel for channel in self.recording.channel_ids.tolist() if channel not in self.left_out]
        if not kept:
            raise ValueError(f"No channel is left to sort: {describe_left_out(self)}.")
        if len(kept) < self.recording.get_num_channels():
            self.recording = self.recording.select_channels(kept)

    def has_electrodes(self) -> bool:
        return not (other_channels(self.recording) | self.left_out).keys() >= self.channels.keys()

    def keep_electrodes(self, insist: bool = False) -> "Stream":
        """With ``insist``, a stream that has nothing but analog inputs is taken to have electrodes on them."""
        reasons = other_channels(self.recording) | self.left_out
        if insist and not self.has_electrodes():
            self.left_out = {}
            reasons = {channel: why for channel, why in reasons.items() if why != NO_ELECTRODE}
        self.leave_out(reasons)
        return self


@dataclass
class Offer:
    streams: dict[str, Callable[[], Stream]]
    preferred: str | None = None  # of several that hold the same spikes


def names_of(recording: BaseRecording) -> dict[Any, str]:
    keys = ("channel_name", "electrode_labels")
    names = next((found for key in keys if (found := recording.get_property(key)) is not None), recording.channel_ids)
    return dict(zip(recording.channel_ids.tolist(), map(str, names)))


def other_channels(recording: BaseRecording) -> dict[Any, str]:
    """The ids of the channels that are no electrodes, each with the reason."""
    names = names_of(recording)
    reasons = {}
    ids = list(names)
    places = recording.get_property("location")
    if places is not None and places.dtype.kind == "f" and (placed := np.isfinite(places).all(axis=1)).any():
        reasons = {ids[index]: NO_PLACE for index in np.flatnonzero(~placed)}
    for labels in (recording.get_property("group"), recording.get_property("brain_area"), list(names.values())):
        for channel, label in zip(ids, () if labels is None else map(str, labels)):
            if is_auxiliary(label):
                reasons[channel] = DIGITAL if is_digital(label) else NO_ELECTRODE
    return reasons


def describe_left_out(stream: Stream) -> str:
    reasons: dict[str, list[str]] = {}
    for channel, name in stream.channels.items():
        if channel in stream.left_out:
            reasons.setdefault(stream.left_out[channel], []).append(name)
    return "; ".join(f"{in_ranges(names)} ({reason})" for reason, names in reasons.items())


def numbered(name: str) -> tuple[str, int] | None:
    """The stem and the number of a name such as CSC12."""
    stem = name.rstrip("0123456789")
    return (stem, int(name[len(stem) :])) if 0 < len(name) - len(stem) < 10 else None


def in_ranges(names: Iterable[str]) -> str:
    """Such as "CH1 to CH4, CH6"."""
    runs: list[list[str]] = []
    for name in names:
        before = numbered(runs[-1][-1]) if runs else None
        if before and numbered(name) == (before[0], before[1] + 1):
            runs[-1].append(name)
        else:
            runs.append([name])
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)


def natural(name: object) -> list[Any]:
    """A key by which CSC2 comes before CSC10."""
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(re.split(r"([0-9]+)", str(name)))]


def distinct(names: Sequence[str]) -> list[str]:
    """Names that can serve as ids."""
    return list(names) if len(set(names)) == len(names) else [f"{name}#{index}" for index, name in enumerate(names)]


def files_below(folder: Path, wanted: Callable[[Path], bool], depth: int = DEEPEST) -> list[Path]:
    """In natural order. Sorters' folders are passed over, and hidden files, such as macOS's "._" twins."""
    found = []
    for path in sorted(folder.iterdir(), key=natural):
        if path.name.startswith("."):
            continue
        try:
            if path.is_dir():
                loops = path.is_symlink() and any(
                    above.resolve().is_relative_to(path.resolve()) for above in path.parents
                )
                if depth and not loops and not (path / LOG_FILE).exists():
                    found += files_below(path, wanted, depth - 1)
            elif wanted(path):
                found.append(path)
        except PermissionError:
            continue
    return found


def only_one(path: Path, places: Iterable[Path]) -> None:
    """Refuse a ``path`` that holds several recordings, which lie at these ``places``."""
    found = list(dict.fromkeys(places))
    if len(found) > 1:
        raise ValueError(
            f"{path} holds {len(found)} recordings, such as {found[0]} and {found[1]}. Name one; or, to follow the "
            "units of one implant through several, name each in turn."
        )
