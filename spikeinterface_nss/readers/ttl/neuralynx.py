"""Neuralynx's ``Events.nev``. A device is a port, and a line is one of its bits, from 0."""

import re

import numpy as np
from neo.rawio.neuralynxrawio.neuralynxrawio import nev_dtype

from ...storage.ttl import changes_of
from ..formats.neuralynx import HEADER_BYTES
from ..streams import Stream, files_below
from .edges import Edges, positions_of

EVENT = np.dtype(nev_dtype)
#: Such as "TTL Input on AcqSystem1_0 board 0 port 1 value (0x0008)", or "RecID: 4098 Port: 0 TTL Value: 8".
_PORT = re.compile(rb"(?:board (\d) )?port:? (\d)", re.IGNORECASE)


def read(stream: Stream) -> list[Edges]:
    files = files_below(stream.files[0].parent, lambda file: file.suffix.lower() == ".nev", 0)
    data = [file.read_bytes()[HEADER_BYTES:] for file in files]
    parts = [np.frombuffer(own, EVENT, len(own) // EVENT.itemsize) for own in data]
    events = np.concatenate([np.zeros(0, EVENT), *parts])
    events = events[np.argsort(events["timestamp"], kind="stable")]
    texts = [text.partition(b"\0")[0] for text in events["event_string"].tolist()]
    devices = np.array([_device_of(text) if b"TTL" in text else "none" for text in texts], str)
    found = []
    for device in sorted(set(devices.tolist()) - {"none"}):
        own = events[devices == device]
        rows, bits, states = changes_of(own["ttl_input"], 0)
        found.append(Edges(device, positions_of(own["timestamp"][rows] / 1e6, stream.recording), bits, states))
    return found


def _device_of(text: bytes) -> str:
    found = _PORT.search(text)
    if not found:
        return ""
    board = int(found[1] or 0)
    return f"board{board}" * bool(board) + f"port{int(found[2])}"
