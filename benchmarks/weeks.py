"""One implant on seven days, and a score for saying which unit is which neuron.

Half the neurons come, go or miss days. The implant shifts three times, each neuron moves by 1 µm and changes by 6% from
day to day, the gain changes, and two channels die and recover. An eighth day is of another animal. A link joins a unit
to the last one that had its neuron id. Only units that hold a true neuron with an F1 of 0.7 are judged.
"""

import json
import shutil
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

from benchmarks import field, scenarios
from benchmarks.scenarios import BEFORE_MS, PHASES, Case

FS = 20_000
SHIFTS_UM = (0, 0, 12, 12, 40, 25, 25)
#: By day, the channel that is dead.
DEAD = {2: 5, 3: 5, 5: 14}
#: The other animal's seed is this much higher, and so are the numbers of its neurons.
STRANGER = 1000
SURE = 0.9
#: A mean waveform for the peers has this much on each side of its trough.
WINDOW_S = 1.35e-3


class Implant(NamedTuple):
    contacts: np.ndarray  # of one group
    groups: int
    neurons: int  # in each group
    seconds: int  # of a day


IMPLANTS = {
    "tetrodes": Implant(scenarios.WIRE_TETRODE, 4, 8, 90),
    "shank": Implant(scenarios._two_columns(32), 1, 36, 60),
}


class Judged(NamedTuple):
    """A unit that holds a true neuron."""

    day: int
    neuron: int
    given_id: int
    probability: float  # of its link


def days(kind: str, seed: int, seconds: int | None = None) -> Iterator[Case]:
    """A neuron has the same number on every day."""
    rng = np.random.default_rng([seed, len(kind)])
    contacts, groups, count, usual_seconds = IMPLANTS[kind]
    seconds = seconds or usual_seconds
    low = contacts.min(axis=0) - [12, 25]
    high = contacts.max(axis=0) + [12, 0]
    cells = []
    for group in range(groups):
        places: list[np.ndarray] = []
        while len(places) < count:
            place = rng.uniform([*low, 8], [*high, 30])
            if all(np.linalg.norm(place - other) > 14 for other in places):
                places.append(place)
        for place, snr in zip(places, rng.permutation(np.geomspace(7, 22, count))):
            away = np.isin(range(7), range(*np.sort(rng.choice(8, 2, replace=False)))) & (rng.random() < 0.5)
            cells.append((scenarios._Neuron(rng, place, contacts, FS, snr), place, group, rng.uniform(2, 10), away))

    positions = np.concatenate([contacts + [400.0 * group, 0] for group in range(groups)])
    for day, shift_um in enumerate(SHIFTS_UM):
        traces = np.hstack([scenarios._noise(rng, contacts, FS, seconds * FS, False) for _ in range(groups)])
        trains = []
        for number, (cell, place, group, rate_hz, away) in enumerate(cells):
            cell.place = place + rng.normal(0, 1, 3)
            shapes = cell.waveforms(shift_um) * rng.normal(1, 0.06)
            times_s, sizes = field._train(rng, rate_hz * rng.uniform(0.6, 1.4), seconds, number % 3 == 0)
            frames, phases = np.divmod((times_s[: 0 if away[day] else None] * FS * PHASES).astype(int), PHASES)
            channels = slice(group * len(contacts), (group + 1) * len(contacts))
            for frame, phase, size in zip(frames, phases, sizes):
                scenarios._add(traces, frame - round(BEFORE_MS * FS / 1e3), size * shapes[phase], channels)
            trains.append(frames)
        traces[:, DEAD.get(day, [])] = 0
        yield field._case(traces * (1.25 if day >= 3 else 1), FS, positions, trains)


def week(kind: str, seed: int, num_days: int = 7, seconds: int | None = None) -> Iterator[Case]:
    """The days, and then the other animal's."""
    yield from islice(days(kind, seed, seconds), num_days)
    other = next(days(kind, seed + STRANGER, seconds))
    yield replace(other, units=other.units + STRANGER)


def sorted_days(root: Path, cases: Iterator[Case], chained: bool = False, **params: bool) -> list[Path]:
    """Their folders, which are kept. With ``chained``, each day starts from the model of the last."""
    from spikeinterface.sorters import run_sorter

    finished = root / "num_days.txt"
    if finished.exists():
        return [root / str(day) for day in range(int(finished.read_text()))]
    shutil.rmtree(root, ignore_errors=True)
    folders: list[Path] = []
    for day, case in enumerate(cases):
        folder = root / str(day)
        model = {"model": folders[-1]} if chained and day else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the dead channels; the folder keeps them
            sorting = run_sorter("nss", case.recording(), folder=folder, progress_bar=False, **model, **params)
        trains = {unit: sorting.get_unit_spike_train(unit) for unit in sorting.unit_ids.tolist()}
        if not chained:
            _save_for_peers(folder / "peers.npz", case, trains)
        (folder / "truth.json").write_text(json.dumps(list(neurons_of(case, trains).items())))
        folders.append(folder)
    finished.write_text(str(len(folders)))
    return folders


def _save_for_peers(path: Path, case: Case, trains: dict[int, np.ndarray]) -> None:
    """Each unit's spikes, and its mean waveform in each half of them: (units, 2, samples, channels)."""
    high_pass = signal.butter(3, 300, "highpass", fs=case.fs, output="sos")
    margin = 200
    offsets = np.arange(-margin, margin)
    reach = round(WINDOW_S * case.fs)
    window = slice(margin - reach, margin + reach + 1)
    halves = []
    for train in trains.values():
        inside = train[(train > margin) & (train < len(case.traces) - margin)]
        halves.append([case.traces[half[:, None] + offsets].mean(axis=0) for half in np.array_split(inside, 2)])
    np.savez(
        path,
        unit_ids=list(trains),
        waveforms=signal.sosfiltfilt(high_pass, halves, axis=2)[:, :, window].astype(np.float32),
        positions=case.positions,
        times_s=np.concatenate(list(trains.values())) / case.fs,
        counts=list(map(len, trains.values())),
    )


def neurons_of(case: Case, trains: dict[int, np.ndarray]) -> dict[int, int]:
    """Each unit that holds a true neuron, and that neuron."""
    truth = {neuron: case.frames[case.units == neuron] for neuron in np.unique(case.units).tolist()}
    return {
        unit: neuron
        for unit, found in trains.items()
        for neuron, true in truth.items()
        if 2 * scenarios.coincidences(found, true, 10) >= 0.7 * (len(found) + len(true))
    }


def judged(folders: list[Path], rows: list[tuple[int, int, int, float]]) -> list[Judged]:
    """``rows`` have a day, a unit, the id that it was given, and the probability of its link."""
    truths = [dict(json.loads((folder / "truth.json").read_text())) for folder in folders]
    return [Judged(day, truths[day][unit], *rest) for day, unit, *rest in sorted(rows) if unit in truths[day]]


def grade(units: list[Judged]) -> dict:
    """``links`` has the probability of each, and whether it is right."""
    own = [unit for unit in units if unit.neuron < STRANGER]
    last_id: dict[int, int] = {}
    last_neuron: dict[int, int] = {}
    kept = []
    links = []
    for _, neuron, given_id, probability in own:
        if neuron in last_id:
            kept.append(last_id[neuron] == given_id)
        if given_id in last_neuron:
            links.append((round(float(np.nan_to_num(probability)), 4), last_neuron[given_id] == neuron))
        last_id[neuron] = given_id
        last_neuron[given_id] = neuron
    strangers = [unit.given_id in last_neuron for unit in units if unit.neuron >= STRANGER]
    return {
        "kept": float(np.mean(kept)),
        "links": links,
        "strangers": len(strangers),
        "strangers_linked": sum(strangers),
    }
