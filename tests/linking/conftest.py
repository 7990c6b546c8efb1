"""Short days of one tetrode, sorted once."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from spikeinterface.sorters import run_sorter

from benchmarks import field, scenarios, weeks

FS = 20_000


class Day(NamedTuple):
    folder: Path
    case: scenarios.Case
    units: dict[int, int]  # by true neuron


def record(neurons, seed, animal=21, seconds=10, gain=1.0, dead=(), positions=scenarios.WIRE_TETRODE, shift_um=0.0):
    """Some of an animal's six neurons, or sixteen on a probe."""
    rng = np.random.default_rng([animal, seed])
    cells = np.random.default_rng(animal)
    places = scenarios._places(cells, positions, 6 if len(positions) == 4 else 16)
    shapes = [scenarios._Neuron(cells, place, positions, FS, cells.uniform(12, 22)) for place in places]
    traces = scenarios._noise(rng, positions, FS, seconds * FS, True)
    trains = []
    for neuron in neurons:
        waveforms = shapes[neuron].waveforms(shift_um) * rng.normal(1, 0.05)
        times_s = scenarios._spike_times(rng, 14.0, 0.0, seconds, bursty=False)
        frames, phases = np.divmod((times_s * FS * scenarios.PHASES).astype(int), scenarios.PHASES)
        for frame, phase in zip(frames, phases):
            scenarios._add(traces, frame - round(scenarios.BEFORE_MS * FS / 1e3), waveforms[phase])
        trains.append(frames)
    traces[:, list(dead)] = 0
    case = field._case(gain * traces, FS, positions, trains)
    return replace(case, units=np.array(neurons)[case.units])


def sort_day(case, folder, **params):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sorting = run_sorter("nss", case.recording(), folder=folder, progress_bar=False, **params)
    trains = {unit: sorting.get_unit_spike_train(unit) for unit in sorting.unit_ids.tolist()}
    return Day(folder, case, {neuron: unit for unit, neuron in weeks.neurons_of(case, trains).items()})


@pytest.fixture(scope="session", name="record")
def record_fixture():
    return record


@pytest.fixture(scope="session", name="sort_day")
def sort_day_fixture():
    return sort_day


@pytest.fixture(scope="session")
def days(tmp_path_factory):
    """Neuron 0 misses the second day, and 5 comes then. The names are such as a spreadsheet would change."""
    root = tmp_path_factory.mktemp("days")
    return [
        sort_day(record([0, 1, 2, 3, 4], 0), root / "2026-01-05"),
        sort_day(record([1, 2, 3, 4, 5], 1, dead=[2]), root / "007"),
        sort_day(record([0, 1, 2, 3, 5], 2, gain=2.0), root / "=third"),
    ]


@pytest.fixture(scope="session")
def stranger(tmp_path_factory):
    return sort_day(record(range(6), 0, animal=22), tmp_path_factory.mktemp("stranger") / "other_rat")
