"""What passes between a sorter and its learner's process. A message is JSON and raw arrays, and never a pickle."""

import io
import json
import struct
from typing import IO, Any

import numpy as np

from ..._kernels import Array
from ...frontend.conditioner import Signal
from ...frontend.layout import Group
from ...frontend.noise import Noise
from ...learning.learner import Learner
from ...learning.population import Change
from ...matching.bank import ENTRY, Bank
from ...matching.networks import BankNetworks
from ...matching.scanner import MATCH
from ...matching.shapes import Neighbourhoods
from ...matching.table import FIGURES, TAP, Table
from ...network.classifier import Classifiers
from ...storage.container import decode, encode
from ...storage.learner import learner_section, read_learner
from .recycling import Recycler, fresh

GREETING = b"nss learner\n"  # the child's first words, after whatever its interpreter prints as it starts
_LENGTH = struct.Struct("<Q")
_RECORDS = [ENTRY, MATCH, FIGURES, TAP]
_CLASSES = {kind.__name__: kind for kind in (Signal, Table, BankNetworks, Classifiers)}

#: A head of plain values, which names its ``kind``; and a tree of arrays.
Message = tuple[dict[str, Any], Any]


def send(stream: IO[bytes], head: dict[str, Any], body: Any = None) -> None:
    arrays: dict[str, Array] = {}
    tree = encode(body, arrays)
    forms = [(name, _RECORDS.index(a.dtype) if a.dtype.names else a.dtype.str, a.shape) for name, a in arrays.items()]
    text = json.dumps([head, tree, forms]).encode()
    stream.write(_LENGTH.pack(len(text)) + text)
    for array in arrays.values():
        stream.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    stream.flush()


def receive(stream: Any, memory: Recycler | None = None) -> Message:
    """Raises EOFError once the other side has gone."""
    (length,) = _LENGTH.unpack(_filled(stream, bytearray(_LENGTH.size)))
    head, tree, forms = json.loads(_filled(stream, bytearray(length)))
    arrays, make = {}, memory.empty if memory else fresh
    for name, kind, shape in forms:
        arrays[name] = array = make(shape, _RECORDS[kind] if isinstance(kind, int) else kind)
        _filled(stream, array.reshape(-1).view(np.uint8))
    return head, decode(tree, arrays, _CLASSES)


def _filled(stream: Any, room: Any) -> Any:
    if stream.readinto(room) != len(room):
        raise EOFError
    return room


def bank_body(bank: Bank, prepared: bool) -> dict[str, Any]:
    """All but its noise and its sites; if ``prepared``, with all that the fast path makes of it."""
    body = {"entries": bank.entries, "templates": bank.templates, "tails": list(bank.tails.items())}
    names = ("table", "networks", "energies") if prepared and len(bank.entries) else ("table",) * prepared
    return body | {"made": {name: getattr(bank, name) for name in names}}


def bank_of(body: dict[str, Any], noise: Noise, neighbourhoods: Neighbourhoods) -> Bank:
    bank = Bank(noise, neighbourhoods, body["entries"], body["templates"], dict(body["tails"]))
    for name, part in body["made"].items():
        setattr(bank.derived, name, part)
    return bank


def packed(learner: Learner) -> Array:
    """As bytes, which cost the sorter's process nothing to keep."""
    send(stream := io.BytesIO(), {}, learner_section(learner))
    return np.frombuffer(stream.getbuffer(), np.uint8)


def unpacked(data: Array, group: Group, ids: list[int], next_id: int) -> Learner:
    """A packed learner may be older than what users have been told: that there are these ``ids``, and none from
    ``next_id`` on. Its ``changes`` then tell them of the difference."""
    learner = read_learner(group, receive(io.BytesIO(data.data))[1])
    own, learner.next_id = ids_of(learner), max(learner.next_id, next_id)
    learner.changes += [Change("retirement", unit, -1) for unit in sorted(set(ids) - own)]
    learner.changes += [Change("birth", unit, -1) for unit in sorted(own - set(ids))]
    return learner


def ids_of(learner: Learner) -> set[int]:
    return set(learner.units.column("unit_id").tolist()) - {-1}
