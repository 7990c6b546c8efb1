"""Sends only the rows of a large bank that have changed since the last one. On a still probe, that is about a fifth."""

from typing import Any

import numpy as np

from ..._kernels import Array
from ...matching.bank import Bank
from ...storage.serialiser import Allocator
from .recycling import MIN_BYTES

#: Unless this share of the rows is unchanged, picking the rest out costs more than sending them all.
MIN_KEPT_SHARE = 1 / 3


def without_known_rows(body: dict[str, Any], bank: Bank, earlier: Bank | None) -> dict[str, Any]:
    """``body`` is the ``bank_body`` of ``bank``, with its tables. The other side has the ``earlier`` bank."""
    if earlier is None or bank.table.shapes.nbytes < MIN_BYTES:
        return body
    sources = _earlier_rows(bank, earlier)
    is_new = sources < 0
    if 1 - is_new.mean() < MIN_KEPT_SHARE:
        return body
    table = bank.table._replace(shapes=bank.table.shapes[is_new])
    return body | {"templates": bank.templates[is_new], "table": table, "sources": sources}


def with_known_rows(body: dict[str, Any], earlier: Bank | None, allocate: Allocator) -> dict[str, Any]:
    """Undoes ``without_known_rows``."""
    if "sources" not in body:
        return body
    assert earlier is not None
    sources = body["sources"]

    def joined(known: Array, new: Array) -> Array:
        rows = allocate((len(sources), *known.shape[1:]), known.dtype)
        known.take(sources, axis=0, out=rows, mode="clip")  # a new row gets row 0 at first
        rows[sources < 0] = new
        return rows

    table = body["table"]._replace(shapes=joined(earlier.table.shapes, body["table"].shapes))
    return body | {"templates": joined(earlier.templates, body["templates"]), "table": table}


def _earlier_rows(bank: Bank, earlier: Bank) -> Array:
    """For each entry, the earlier one with the very same template, or -1. One that has a tail always counts as new."""
    known = {template.tobytes(): row for row, template in enumerate(earlier.templates) if row not in earlier.tails}
    sources = np.array([known.get(template.tobytes(), -1) for template in bank.templates], np.int64)
    sources[list(bank.tails)] = -1
    return sources
