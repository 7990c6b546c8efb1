"""Finds the spike files at a path, and lays them out as trials of one implant."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

import numpy as np

from ...parameters import check_rate
from ..streams import files_below, natural, only_one
from . import axona, blackrock, neuralynx, plexon
from .electrode import Electrode, restarts_of, warn_damaged

MAKERS = (axona, neuralynx, plexon, blackrock)
#: For a file that gives no rate.
ASSUMED_RATES_HZ = {axona.NAME: 48_000.0, neuralynx.NAME: 32_000.0, blackrock.NAME: 30_000.0}
#: A clock that is past this at the first spike did not start with the trial. Neuralynx's never does.
LATE_START_S = 1e5


@dataclass
class Trial:
    name: str
    start_s: float  # on the rig's clock
    stop_s: float
    electrodes: list[Electrode]


@dataclass
class SpikeFiles:
    maker: ModuleType
    rate: float
    trials: list[Trial]
    skipped: list[str] = field(default_factory=list)  # what is not sorted, and why
    why_not_continuous: str = ""

    @property
    def electrodes(self) -> list[Electrode]:
        return [electrode for trial in self.trials for electrode in trial.electrodes]

    @property
    def groups(self) -> dict[int | str, list[Electrode]]:
        """Each tetrode or wire in all its trials, in the order of their names."""
        found: dict[int | str, list[Electrode]] = {}
        for electrode in sorted(self.electrodes, key=lambda electrode: natural(electrode.label)):
            found.setdefault(electrode.label, []).append(electrode)
        return found


def maker_of(path: Path) -> ModuleType | None:
    return next((maker for maker in MAKERS if maker.is_data(path)), None)


def find_files(path: Path) -> list[Path]:
    """The spike files that a path stands for: in a folder, those nearest its top. A ``.set`` stands for its trial's."""
    if path.suffix.lower() == ".set" and path.is_file():
        return files_below(path.parent, lambda file: file.stem == path.stem and axona.is_data(file), 0)
    if not path.is_dir():
        return [path] if path.is_file() and maker_of(path) else []
    files = files_below(path, lambda file: maker_of(file) is not None)
    nearest = min((len(file.parts) for file in files), default=0)
    return [file for file in files if len(file.parts) == nearest]


def open_files(path: Path, files: list[Path], rate: float | None) -> SpikeFiles:
    """``rate`` overrules the files' own. One that cannot be read is left out, unless it is the only one."""
    only_one(path, [file.parent for file in files])
    makers = {maker for file in files if (maker := maker_of(file))}
    if len(makers) > 1:
        raise ValueError(f"{path} holds spike files of {' and '.join(sorted(own.NAME for own in makers))}. Name one.")
    maker = makers.pop()
    electrodes = []
    skipped = []
    errors = []
    for file in files:
        try:
            found = _checked(file, read_file(file))
        except ValueError as error:
            errors.append(str(error))
            continue
        electrodes += found
        skipped += [] if found else [f"{file.name} (no waveforms)"]
    if not electrodes:
        raise ValueError(errors[0] if errors else f"{path} holds no continuous signal, and no spike's waveform.")
    for message in errors:
        warnings.warn(f"{message} It is left out.", stacklevel=2)
    names = sorted({electrode.trial for electrode in electrodes}, key=natural)
    trials = [_trial(name, [electrode for electrode in electrodes if electrode.trial == name]) for name in names]
    return joined([SpikeFiles(maker, rate or _rate_of(electrodes, maker), trials, skipped)])


def read_file(path: Path) -> list[Electrode]:
    maker = maker_of(path)
    if maker is None:
        raise ValueError(f"{path} is no spike file that nss recognises.")
    try:
        return list(maker.read(path))
    except (ValueError, TypeError, OverflowError, IndexError) as error:  # a damaged header declares anything
        raise ValueError(f"{path} could not be read as a spike file of {maker.NAME}: {error}.") from error


def _checked(path: Path, electrodes: list[Electrode]) -> list[Electrode]:
    """Those that have a sound spike."""
    for electrode in electrodes:
        restarts = restarts_of(electrode.times_s[electrode.are_sound])
        if len(restarts):
            raise ValueError(
                f"The clock of {path} goes back at its spike {restarts[0]}. It is damaged, or holds two trials."
            )
    warn_damaged(path, sum(int(np.sum(~electrode.are_sound)) for electrode in electrodes))
    return [electrode for electrode in electrodes if electrode.are_sound.any()]


def joined(parts: list[SpikeFiles]) -> SpikeFiles:
    """The trials of all, which must be of one implant."""
    first = parts[0]
    check_rate(first.rate)
    if len({(part.maker, part.rate) for part in parts}) > 1:
        kinds = " and ".join(dict.fromkeys(f"{part.maker.NAME} at {part.rate:g} Hz" for part in parts))
        raise ValueError(f"Trials that share units need the same rig and rate, and these are of {kinds}.")
    whole = SpikeFiles(first.maker, first.rate, [trial for part in parts for trial in part.trials], first.skipped)
    for label, electrodes in whole.groups.items():
        odd = [own for own in electrodes if own.waveforms.shape[1:] != electrodes[0].waveforms.shape[1:]]
        if odd:
            raise ValueError(
                f"The waveforms of {label} differ in their wires or samples between {electrodes[0].path} and "
                f"{odd[0].path}. Sort them apart."
            )
    return whole


def _trial(name: str, electrodes: list[Electrode]) -> Trial:
    times_s = [electrode.times_s[electrode.are_sound] for electrode in electrodes]
    first_s = float(min(map(np.min, times_s)))
    start_s = first_s if not name or first_s > LATE_START_S else 0.0
    stop_s = max(*map(np.max, times_s), *(electrode.duration_s for electrode in electrodes))
    return Trial(name or electrodes[0].path.absolute().parent.name, start_s, float(stop_s), electrodes)


def _rate_of(electrodes: Iterable[Electrode], maker: ModuleType) -> float:
    rates = {electrode.rate: electrode.path for electrode in electrodes}
    unknown = rates.pop(None, None)
    if len(rates) > 1:
        listed = " and ".join(f"{path.name} at {rate:g} Hz" for rate, path in rates.items())
        raise ValueError(f"These files have different rates: {listed}. Sort them apart.")
    rate = next(iter(rates), None) or ASSUMED_RATES_HZ[maker.NAME]
    if unknown:
        warnings.warn(
            f"{unknown} gives no sampling rate, so {rate:g} Hz is assumed. --rate gives another.", stacklevel=2
        )
    return rate
