"""SpikeInterface's analyses, as the exports need them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import spikeinterface.core as si
from spikeinterface import metrics, postprocessing, preprocessing  # noqa: F401  (they register their extensions)
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment


@contextmanager
def quiet_jobs() -> Iterator[None]:
    """SpikeInterface's analyses in large chunks, without its progress bars and its notes on provenance."""
    before = si.get_global_job_kwargs()
    si.set_global_job_kwargs(chunk_memory="64M", progress_bar=False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        si.set_global_job_kwargs(**before)


class WithoutNan(BasePreprocessor):
    """Zeros in their place. A filter would spread them over a whole chunk, and principal components refuse them."""

    def __init__(self, recording: Any) -> None:
        super().__init__(recording)
        for segment in recording._recording_segments:
            self.add_recording_segment(_FiniteSegment(segment))
        self._kwargs = {"recording": recording}


class _FiniteSegment(BasePreprocessorSegment):
    def get_traces(self, start_frame: int, end_frame: int, channel_indices: Any) -> Any:
        traces = self.parent_recording_segment.get_traces(start_frame, end_frame, channel_indices)
        return np.nan_to_num(traces, posinf=0, neginf=0)


def band_passed(recording: Any) -> Any:
    """As sortings are customarily looked at: 300 Hz to 6 kHz, without phase shift."""
    if recording.get_dtype().kind == "u":
        recording = preprocessing.unsigned_to_signed(recording)
    top = min(6000.0, 0.45 * recording.sampling_frequency)
    return preprocessing.bandpass_filter(recording, freq_min=300.0, freq_max=top, dtype=np.float32)


def analyse(sorting: Any, filtered: Any, waveforms: bool = False) -> Any:
    analyzer = si.create_sorting_analyzer(sorting, filtered, sparse=filtered.get_num_channels() > 8)
    analyzer.compute(["random_spikes", "noise_levels", *["waveforms"] * waveforms, "templates", "correlograms"])
    analyzer.compute("quality_metrics", metric_names=["num_spikes", "firing_rate", "snr", "isi_violation"])
    return analyzer


def analyse_times(sorting: Any, recording: Any) -> Any:
    """Of a recording without signal, which the analyzer then forgets, so that nothing is ever computed from it."""
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False, return_in_uV=False)
    analyzer.compute(["correlograms", "isi_histograms"])
    analyzer._recording = None
    return analyzer
