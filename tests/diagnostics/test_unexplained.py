"""The share of large events that no unit explains."""

from dataclasses import replace

import numpy as np
import pytest
from arrays import FS, Array, grid

from benchmarks import labs
from spikeinterface_nss.diagnostics.unexplained import note_unexplained


def test_events_that_never_recur_are_counted_and_warned_of(short, sort):
    traces, rng = short.traces.copy(), np.random.default_rng(0)
    for start in range(1000, len(traces) - 1000, 1300):
        traces[start : start + 24] += np.hanning(24)[:, None] * np.repeat(rng.normal(0, 150, (6, 4)), 4, axis=0)
    with pytest.warns(UserWarning, match="of the events over 7 noise levels are in no returned unit"):
        assert 0.15 < sort(short, traces)[1].unexplained_share < 0.5
    assert sort(short)[1].unexplained_share < 0.03


def test_a_spikes_later_lobes_are_its_own_and_another_neuron_is_not(sort):
    scene = Array(0, grid(4, 1, 25), 12)
    long, other, sizes = scene.times(8), scene.times(8), np.array([220, 120, 40, 10])
    scene.fire(sizes, 0, 0.2, long)
    scene.fire(0.6 * sizes, 0, 0.2, long + 0.006, scored=False)
    scene.fire(sizes[::-1], 0, 0.2, other)
    model, result = sort(case := scene.case())
    shares = []
    for trains in (long, other), (long,):
        spikes = result.spikes
        spikes = spikes[np.abs(spikes["sample_index"][:, None] - FS * np.concatenate(trains)).min(axis=1) < 10]
        note_unexplained(model, part := replace(result, spikes=spikes), lambda _, a, b: case.traces[a:b])
        shares.append(part.unexplained_share)
    assert shares[0] < 0.05 and 0.4 < shares[1] < 0.6


@pytest.mark.slow
def test_cancelled_hum_is_not_counted(sort):
    case = labs.make("mains_harmonics", 0)
    with pytest.warns(UserWarning, match="Mains hum"):
        assert sort(case)[1].unexplained_share < 0.15
