"""The messages that a live run publishes."""

import json
import math
from typing import Any

from ..curation.verdict import Verdict
from .names import VERDICTS, section_of

VERSION = 1


def topic_of(subject: str, unit_id: int) -> bytes:
    return f"nss/{VERSION}/{subject}/{unit_id}/".encode()


def body_of(sequence: int, unit_id: int, fields: dict[str, Any]) -> bytes:
    return json.dumps({"version": VERSION, "sequence": sequence, "unit_id": unit_id, **fields}).encode()


def spike_body(sequence: int, unit_id: int, segment: int, sample_index: int, amplitude: float, age_ms: float) -> bytes:
    """What ``body_of`` gives for these fields, without the JSON encoder's cost."""
    return (
        f'{{"version": {VERSION}, "sequence": {sequence}, "unit_id": {unit_id}, "segment": {segment}, '
        f'"sample_index": {sample_index}, "amplitude": {amplitude}, "age_ms": {age_ms}}}'
    ).encode()


def verdict_fields(verdict: Verdict) -> dict[str, Any]:
    """JSON has no NaN, so a figure that is unknown is null."""
    values = section_of(verdict, VERDICTS)
    return {name: None if isinstance(value, float) and math.isnan(value) else value for name, value in values.items()}
