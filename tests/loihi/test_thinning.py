"""The thinner whitening filter, against the full one on a recording."""

import numpy as np

from spikeinterface_nss.frontend import whitening
from spikeinterface_nss.frontend.inputs import filter_traces
from spikeinterface_nss.presets.chip.thinning import thinned
from spikeinterface_nss.presets.freezing import filter_constants


def test_most_weights_go_and_the_signal_and_templates_hardly_change(short, sort):
    model = sort(short)[0]
    bank, front_end = model.engines[0].labeller.bank, filter_constants(model.contexts()[0]) | {"reference": False}
    (thin, templates), full = thinned(bank), bank.noise.whitener
    assert np.count_nonzero(thin.weights) < 0.7 * np.count_nonzero(full.weights)
    signal = filter_traces(
        {name: np.asarray(value) for name, value in front_end.items()}, short.traces[:40_000], 1
    ).body
    ours, theirs = (whitening.whiten(whitener.on(np.arange(4)), signal) for whitener in (thin, full))
    assert np.median((ours - theirs) ** 2) < 0.01 * np.median(theirs**2)
    assert 0 < ((templates - bank.templates) ** 2).sum() < 0.02 * (bank.templates**2).sum()
