"""A bank that is sent as its changed rows arrives whole."""

import numpy as np
import pytest

from spikeinterface_nss.engine.process.changed_rows import with_known_rows, without_known_rows
from spikeinterface_nss.engine.process.messages import bank_body
from spikeinterface_nss.engine.process.recycling import allocate
from spikeinterface_nss.matching.bank import ENTRY, Bank
from spikeinterface_nss.matching.shapes import LENGTH, Neighbourhoods

WIDTH = 24


def bank_with(templates, tails):
    entries = np.zeros(len(templates), ENTRY)
    entries["cost"] = 10
    return Bank(None, Neighbourhoods.bundle(WIDTH), entries, templates, tails)


@pytest.mark.parametrize("num_changed, num_sent", [(0, 2), (20, 22), (100, 120)])
def test_rows_that_changed_moved_came_or_got_a_tail(num_changed, num_sent):
    rng = np.random.default_rng(0)
    templates = rng.standard_normal((130, WIDTH, LENGTH), "float32")
    tail = rng.standard_normal((WIDTH, 2 * LENGTH), "float32")
    earlier = bank_with(templates, {129: tail})
    later = templates[:9:-1].copy()
    later[2 : 2 + num_changed] += 1
    bank = bank_with(later, {1: tail})

    sent = without_known_rows(bank_body(bank, with_tables=True), bank, earlier)
    assert len(sent["templates"]) == len(sent["table"].shapes) == num_sent
    received = with_known_rows(sent, earlier, allocate)
    assert np.array_equal(received["templates"], bank.templates)
    assert all(map(np.array_equal, received["table"], bank.table))
