"""The groups that a file declares, which SpikeInterface's readers leave in the channels' names or do not read."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..streams import Stream

#: Where Neo's name for a channel has its group.
PATTERNS = {"spikegadgets": r"trode(\d+)chan\d+", "axona": r"(\d+)[a-d]"}


def declare_groups(kind: str, stream: Stream) -> Stream:
    if stream.recording.has_probe():
        return stream
    groups: dict[object, int] = {}
    if kind == "neuroscope":
        groups, reasons = _neuroscope(stream.files[0].with_suffix(".xml"), list(stream.channels))
        stream.leave_out(reasons)
    elif kind in PATTERNS:
        found = {key: re.fullmatch(PATTERNS[kind], name) for key, name in stream.channels.items()}
        groups = {key: int(match[1]) for key, match in found.items() if match}
    labels = [groups.get(key) for key in stream.recording.channel_ids.tolist()]
    if None not in labels and len(set(labels)) < len(labels):  # a probe is often set up as a group for each channel
        stream.recording.set_property("group", np.array(labels))
        stream.has_groups = True
    return stream


def is_neuroscope(path: Path) -> bool:
    if path.suffix.lower() != ".dat":
        return False
    description = path.with_suffix(".xml")
    if not description.is_file():
        return False
    with open(description, "rb") as file:
        return b"<acquisitionSystem" in file.read(1 << 16)


def _neuroscope(path: Path, ids: list[object]) -> tuple[dict[object, int], dict[object, str]]:
    """Each channel's spike group, or its anatomical one if there are none; and why the others are left out."""
    root = ElementTree.parse(path).getroot()
    anatomical, spike = (
        root.findall(f"{part}/channelGroups/group") for part in ("anatomicalDescription", "spikeDetection")
    )
    keys = {str(number): key for number, key in enumerate(ids)}
    listed = [(channel, label) for label, group in enumerate(spike or anatomical) for channel in group.iter("channel")]
    numbers = [((channel.text or "").strip(), label) for channel, label in listed]
    groups = {keys[number]: label for number, label in numbers if number in keys}
    reasons = {key: f"in no group of {path.name}" for key in ids if groups and key not in groups}
    for channel in (channel for group in anatomical for channel in group.iter("channel")):
        number = (channel.text or "").strip()
        if channel.get("skip") == "1" and number in keys:
            reasons[keys[number]] = f"skipped in {path.name}"
    return groups, reasons
