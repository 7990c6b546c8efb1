"""What passes between a sorter and its learner's process, besides plain values."""

from typing import Any

from ..._kernels import Array
from ...frontend.conditioner import Signal
from ...frontend.layout import Group
from ...frontend.noise import Noise
from ...learning.state import LearnerState, UnitChange
from ...matching.bank import Bank
from ...matching.networks import BankNetworks
from ...matching.shapes import Neighbourhoods
from ...matching.table import Table
from ...network.classifier import Classifiers
from ...storage.learner import learner_section, read_learner
from ...storage.serialiser import Allocator, Message, by_name, from_bytes, read_message, to_bytes
from .recycling import allocate

_CLASSES = by_name([Signal, Table, BankNetworks, Classifiers])


def receive(stream: Any, allocator: Allocator = allocate) -> Message:
    """Its head names its ``kind``. Raises EOFError once the other side has gone."""
    return read_message(stream, _CLASSES, allocator)


def bank_body(bank: Bank, with_tables: bool) -> dict[str, Any]:
    """All but its noise model and its neighbourhoods."""
    body = {"entries": bank.entries, "templates": bank.templates, "tails": list(bank.tails.items())}
    if with_tables:
        body["table"] = bank.table
    if with_tables and len(bank.entries):
        body["networks"] = bank.networks
        body["energies"] = bank.energies
    return body


def bank_of(body: dict[str, Any], noise: Noise, neighbourhoods: Neighbourhoods) -> Bank:
    bank = Bank(noise, neighbourhoods, body["entries"], body["templates"], dict(body["tails"]))
    bank.derived.table = body.get("table")
    bank.derived.networks = body.get("networks")
    bank.derived.energies = body.get("energies")
    return bank


def pack_learner(learner: LearnerState) -> Array:
    """As bytes, which cost the sorter's process nothing to keep."""
    return to_bytes(learner_section(learner))


def unpack_learner(data: Array, group: Group, told_ids: list[int], next_id: int) -> LearnerState:
    """It may be older than what the user has been told: that there are these ids, and none from ``next_id`` on.

    Its ``changes`` then tell of the difference.
    """
    learner = read_learner(group, from_bytes(data, allocate=allocate))
    own_ids = ids_of(learner)
    learner.next_id = max(learner.next_id, next_id)
    learner.changes += [UnitChange("retirement", unit_id, -1) for unit_id in sorted(set(told_ids) - own_ids)]
    learner.changes += [UnitChange("birth", unit_id, -1) for unit_id in sorted(own_ids - set(told_ids))]
    return learner


def ids_of(learner: LearnerState) -> set[int]:
    return set(learner.units.column("unit_id").tolist()) - {-1}
