"""What the first pass keeps of each spike."""

import numpy as np

from spikeinterface_nss.engine.offline.spool import Packed
from spikeinterface_nss.learning.history.relabelling import _unpack, store_matches
from spikeinterface_nss.learning.model.features import TO_SAMPLES, features_of
from spikeinterface_nss.matching.bank import ENTRY, Bank
from spikeinterface_nss.matching.scanner import MATCH, Evidence
from spikeinterface_nss.matching.shapes import LENGTH


def test_a_probes_spike_is_kept_in_its_units_components_in_under_150_bytes():
    rng = np.random.default_rng(0)
    templates = rng.standard_normal((3, 24, LENGTH), np.float32)
    components = np.linalg.qr(rng.standard_normal((3, 24, 8)))[0].transpose(0, 2, 1).astype(np.float32, order="C")
    matches = np.zeros(500, MATCH)
    matches["unit"] = rng.integers(3, size=500)
    matches["amplitude"] = rng.normal(1, 0.1, 500)
    fitted = matches["amplitude"][:, None, None] * templates[matches["unit"]]
    waveforms = fitted + rng.standard_normal(fitted.shape, np.float32)
    bank = Bank(None, None, np.zeros(3, ENTRY), templates)

    stored = store_matches(Evidence(bank, matches, waveforms, None, None), components)
    restored = np.empty_like(waveforms)
    _unpack(matches, stored.features, stored.templates, stored.components, TO_SAMPLES, restored)

    own = components[matches["unit"]]
    assert np.std(features_of(own @ (restored - waveforms))) < 0.1
    assert sum(map(len, Packed.of(stored).pieces)) < 150 * len(matches)
