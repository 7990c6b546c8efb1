"""The section of a model file that lets ``backend="chip"`` go on in mid-stream."""

from typing import Any

from ..matching.bank import Bank
from ..network.streaming.dynamics import MachineState
from ..presets.chip.labeller import ChipLabeller
from . import names
from .names import attributes_of, section_of


def chip_section(chip: ChipLabeller, bank: Bank | None) -> dict[str, Any] | None:
    """The weights are left out, because they follow from ``bank``."""
    if chip.recent is None:
        return None
    state = chip.state if chip.bank is bank else None
    return section_of(chip, names.CHIP) | {"network": state and section_of(state, names.CHIP_STATE)}


def read_chip(section: dict[str, Any] | None, bank: Bank | None) -> ChipLabeller:
    if section is None:
        return ChipLabeller()
    state = section["network"] and MachineState(**attributes_of(section["network"], names.CHIP_STATE))
    return ChipLabeller(bank=bank if state else None, state=state, **attributes_of(section, names.CHIP))
