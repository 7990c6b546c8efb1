"""Every recording that sorters are compared on, by name."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from benchmarks import everyday, field, hazards, labs, scenarios
from benchmarks.scenarios import Case

#: Seconds, and the other arguments of SpikeInterface's generator.
GENERATED: dict[str, tuple[float, dict[str, Any]]] = {
    "si_tetrode": (120.0, {"num_channels": 4, "num_units": 6}),
    "si_probe16": (120.0, {"num_channels": 16, "num_units": 12}),
    "si_large": (
        180.0,
        {
            "num_channels": 4,
            "num_units": 8,
            "generate_sorting_kwargs": {"firing_rates": 6.0, "refractory_period_ms": 4.0},
        },
    ),
}
VARIANTS = {"probe32_drift": ("probe32", {"drift_um": 30})}
FIELD_VARIANTS = {
    "zigzag384": ("zigzag", {"channels": 384, "seconds": 60}),
    "zigzag384_long": ("zigzag", {"channels": 384, "seconds": 90}),
    "short_jumps": ("jumps", {"channels": 32, "seconds": 100}),
    "short_hour": ("hour", {"seconds": 900}),
    "short_real_moving": ("real_moving", {"units": 40, "seconds": 80}),
    "four_hours": ("hour", {"seconds": 14_400}),
}
FIELD_VARIANTS |= {f"days{um}": ("real", {"units": 72, "replaced": 12, "overnight_um": um}) for um in (10, -25, 40, 60)}
LOCUST_FS = 15_000.0
SNR_BAND_HZ = (300, 3000)
MAD_PER_SIGMA = 0.6745
MOST_SNR_VALUES = 2e8  # larger recordings are not in the plot against SNR, and filtering them takes minutes


def load(name: str, seed: int = 0, data: Path | str | None = None, seconds: float | None = None) -> Case:
    """A scenario, a case of `field`, `labs`, `hazards` or `everyday`, a variant, one of GENERATED, or a real one.

    "locust" has no truth, and "hybrid" is it with added neurons. "needle" is a muscle, with its motor units labelled.
    `seconds` sets the length of the simulated ones. Raises `scenarios.MissingData` if `data` lacks a file.
    """
    if name in GENERATED:
        usual_s, arguments = GENERATED[name]
        return _generated(seed, seconds or usual_s, arguments)
    if build := (hazards.CASES | everyday.CASES).get(name):
        return build(seed)
    if name in labs.CASES:
        return labs.make(name, seed)
    if name in field.CASES or name in FIELD_VARIANTS:
        case, overrides = FIELD_VARIANTS.get(name, (name, {}))
        overrides = overrides | ({"seconds": max(seconds, 60) if case == "hour" else seconds} if seconds else {})
        return field.make(case, seed, data=data, **overrides)
    if name in VARIANTS:
        scenario, overrides = VARIANTS[name]
        return scenarios.make(scenario, seed, **overrides, **({"seconds": seconds} if seconds else {}))
    if name == "needle":
        with np.load(scenarios.data_file(data, "labelled/needle_emg.npz")) as file:
            return Case(file["traces"], float(file["fs"]), np.zeros((1, 2)), file["frames"], file["units"])
    if name == "locust":
        return _locust(data)
    if name == "hybrid":
        background = _locust(data)
        noise = np.mean([_noise_level(_band_passed(trace, background.fs)) for trace in background.traces.T])
        return scenarios.add_neurons(background, seed, float(noise))
    return scenarios.make(name, seed, data=data, **({"seconds": seconds} if seconds else {}))


def unit_snrs(case: Case) -> np.ndarray:
    """Peak of each true unit's mean band-passed waveform over the noise level, on its best channel: (units,)."""
    if case.traces.size > MOST_SNR_VALUES:
        return np.zeros(0)
    reach = round(case.fs / 1e3)
    inside = (case.frames >= reach) & (case.frames < len(case.traces) - reach)
    windows = [
        case.frames[inside & (case.units == unit), None] + np.arange(-reach, reach) for unit in np.unique(case.units)
    ]
    snrs = np.zeros(len(windows))
    for trace in case.traces.T:
        filtered = _band_passed(trace, case.fs)
        peaks = np.array([np.abs(filtered[window].mean(0)).max() for window in windows])
        snrs = np.maximum(snrs, peaks / _noise_level(filtered))
    return snrs


def _band_passed(trace: np.ndarray, fs: float) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(3, SNR_BAND_HZ, "bandpass", fs=fs, output="sos"), trace)


def _noise_level(filtered: np.ndarray) -> float:
    return float(np.median(np.abs(filtered))) / MAD_PER_SIGMA


def _generated(seed: int, seconds: float, arguments: dict[str, Any]) -> Case:
    from spikeinterface.core import generate_ground_truth_recording

    recording, truth = generate_ground_truth_recording(durations=[float(seconds)], seed=seed, **arguments)
    positions = recording.get_channel_locations()
    return Case(recording.get_traces(), recording.sampling_frequency, positions, *scenarios.spikes_of(truth))


def _locust(data: Path | str | None) -> Case:
    """Both trials end to end, in converter steps, without their offset. The geometry is assumed."""
    paths = [scenarios.data_file(data, f"locust/locust_trial_0{trial}.raw") for trial in (1, 2)]
    trials = [np.fromfile(path, "<i2").reshape(-1, 4) for path in paths]
    traces = np.concatenate([trial - np.median(trial, axis=0) for trial in trials]).astype("float32")
    return Case(traces, LOCUST_FS, scenarios.WIRE_TETRODE, np.empty(0, int), np.empty(0, int))
