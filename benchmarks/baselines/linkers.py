"""UnitMatch and DANT, given the same units as `link_units`, and their mean waveforms from the traces."""

import contextlib
import importlib.util
import io
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import resample

from benchmarks.scenarios import MissingData

#: Both expect waveforms at 30 kHz.
SAMPLES = 82
#: Those of the settings file in DANT's repository, without responses to events, which these recordings lack.
DANT_FEATURES = ["Waveform", "AutoCorr"]
DANT_SETTINGS = {
    "n_jobs": 1,
    "centering_waveforms": True,
    "spikeLocation": {"location_algorithm": "monopolar_triangulation", "n_nearest_channels": 20},
    "waveformCorrection": {"n_nearest_channels": 36, "linear_correction": False, "n_templates": 2},
    "autoCorr": {"window": 300, "binwidth": 1, "gaussian_sigma": 5},
    "ISI": {"window": 100, "binwidth": 1, "gaussian_sigma": 1},
    "motionEstimation": {"features": [DANT_FEATURES] * 2, "max_iter": 2},
    "clustering": {"max_distance": 100, "features": DANT_FEATURES, "n_iter": 10},
    "autoCuration": {"auto_split": True},
}

#: A day, a unit, the id that it was given, and the probability of its link.
Rows = list[tuple[int, int, int, float]]


class Units(NamedTuple):
    """Of all days."""

    days: np.ndarray
    ids: np.ndarray
    waveforms: np.ndarray  # (units, 2 halves, SAMPLES, channels)
    times_s: list[np.ndarray]
    positions: np.ndarray


def _units_in(folders: list[Path]) -> Units:
    files = [np.load(folder / "peers.npz") for folder in folders]
    ids, waveforms, times_s, counts = (
        np.concatenate([file[name] for file in files]) for name in ("unit_ids", "waveforms", "times_s", "counts")
    )
    days = np.repeat(np.arange(len(files)), [len(file["unit_ids"]) for file in files])
    trains = np.split(times_s, np.cumsum(counts)[:-1])
    return Units(days, ids, resample(waveforms.astype(float), SAMPLES, axis=2), trains, files[0]["positions"])


@contextlib.contextmanager
def _quietly(package: str) -> Iterator[None]:
    if importlib.util.find_spec(package) is None:
        raise MissingData(f"{package} is not installed")
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def unitmatch(folders: list[Path]) -> Rows:
    """With its defaults, and its intermediate ids. A link's probability is the mean of its two directions."""
    with _quietly("UnitMatchPy"):
        from UnitMatchPy import assign_unique_id, bayes_functions, default_params, overlord, utils

        units = _units_in(folders)
        count, sessions, starts, num_sessions = utils.get_session_data(np.bincount(units.days))
        places = np.c_[np.ones(len(units.positions)), units.positions]
        sizes = {"n_units": count, "n_sessions": num_sessions, "n_channels": len(places)}
        settings = utils.get_probe_geometry(units.positions, default_params.get_default_param(sizes))
        about = {"session_switch": starts, "session_id": sessions, "original_ids": units.ids}
        waveforms = units.waveforms.transpose(0, 2, 3, 1).copy()
        features = overlord.extract_parameters(waveforms, [places] * num_sessions, about, settings)
        within = utils.get_within_session(sessions, settings)
        _, candidates, scores, predictors = overlord.extract_metric_scores(features, starts, within, settings)
        share = settings["n_expected_matches"] / count**2
        classes = np.array([0, 1])
        kernels = bayes_functions.get_parameter_kernels(scores, candidates.astype(int), classes, settings)
        chances = bayes_functions.apply_naive_bayes(
            kernels, np.array([1 - share, share]), predictors, settings, classes
        )
        chances = chances[:, 1].reshape(count, count)
        given = assign_unique_id.assign_unique_id(chances, settings, about)[1].tolist()
    rows = []
    last: dict[int, int] = {}
    for row, (day, unit_id, given_id) in enumerate(zip(units.days.tolist(), units.ids.tolist(), given)):
        before = last.get(given_id, row)
        rows.append((day, unit_id, given_id, float(chances[row, before] + chances[before, row]) / 2))
        last[given_id] = row
    return rows


def dant(folders: list[Path]) -> Rows:
    """It gives no probabilities. Each tetrode is a shank."""
    with _quietly("pyDANT"), tempfile.TemporaryDirectory() as temporary:
        import matplotlib
        import pyDANT

        matplotlib.use("Agg")
        units = _units_in(folders)
        root = Path(temporary)
        shanks = 1 + (units.positions[:, 0] // 400).astype(int)
        np.save(root / "waveform_all.npy", units.waveforms.mean(axis=1).transpose(0, 2, 1))
        np.save(root / "channel_locations.npy", units.positions)
        np.save(root / "channel_shanks.npy", shanks)
        np.save(root / "session_index.npy", units.days + 1)
        (root / "spike_times").mkdir()
        for row, times_s in enumerate(units.times_s):
            np.save(root / "spike_times" / f"Unit{row}.npy", 1e3 * times_s)
        settings = DANT_SETTINGS | {"path_to_data": str(root), "output_folder": str(root / "output")}
        for name in "spikeLocation", "waveformCorrection":
            most = min(settings[name]["n_nearest_channels"], int(np.sum(shanks == 1)))
            settings[name] = settings[name] | {"n_nearest_channels": most}
        try:
            (pyDANT.runDANTMultiShank if shanks.max() > 1 else pyDANT.runDANT)(settings)
        except IndexError as error:
            raise MissingData(f"DANT failed: {error}") from error
        clusters = np.load(root / "output" / "IdxCluster.npy")
    given = np.where(clusters > 0, clusters, -1 - np.arange(len(clusters)))
    return [(*row, np.nan) for row in zip(units.days.tolist(), units.ids.tolist(), given.tolist())]
