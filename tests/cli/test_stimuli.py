"""TTL lines and stimuli, from a rig's folder to the exports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si
from loops import ANY_PORT
from nwbinspector import Importance, inspect_nwbfile
from pynwb import NWBHDF5IO

from benchmarks import tagging
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow
FIRST = 600_000


@pytest.fixture
def rig(write_as, tmp_path):
    """Light pulses on Open Ephys's line 2."""
    tagged = tagging.make(replace(tagging.FORMS["step"], count=40), "tetrode", 21, seconds=12)
    data = write_as["open_ephys"](tmp_path / "rig", np.rint(tagged.case.traces / 0.195), FIRST, rate=30_000).parent
    (events := data.parents[1] / "events" / data.name / "TTL").mkdir(parents=True)
    np.save(events / "sample_numbers.npy", FIRST + tagged.stimuli[:, 1:].ravel())
    np.save(events / "states.npy", np.int16([2, -2] * 40))
    return tagged, tmp_path / "rig"


def test_a_lines_stimuli_are_subtracted_and_reach_the_exports(rig, nss):
    tagged, folder = rig
    assert "2 (40 pulses)" in nss("inspect", folder)[1] and "Its lines are" in nss("sort", folder, "--stimuli", 5)[1]
    code, text = nss("sort", folder, "--stimuli", 2, "-o", "out", "--no-report")
    assert (
        code == 0
        and "40, of 10.0 to 10.0 ms, from 2" in text
        and tagging.judge(tagged, Result.load("out"))["evoked spikes kept"] > 0.9
    )
    assert np.nanmax(si.load("out").get_property("stimulus_latency_ms")) == pytest.approx(2, abs=0.2)
    assert "begun with stimuli=" in nss("sort", folder, "-o", "out", "--resume")[1]

    assert nss("export", "out", "--csv", "--nwb")[0] == 0
    times_s = (FIRST + tagged.stimuli[:, 1:]) / 30_000
    assert np.allclose(pd.read_csv("out/csv/ttl.csv")["time_s"], times_s.ravel(), atol=1e-6, rtol=0)
    assert np.allclose(pd.read_csv("out/csv/stimuli.csv")["duration_s"], 0.01, atol=1e-4)
    assert not list(inspect_nwbfile("out/sorting.nwb", importance_threshold=Importance.CRITICAL))
    with NWBHDF5IO("out/sorting.nwb") as io:
        for name in "ttl", "stimuli":
            assert np.allclose(io.read().intervals[name].to_dataframe()[["start_time", "stop_time"]], times_s)


@pytest.mark.parametrize(
    "command", [("sort", "--no-report"), ("live", "--speed", 20, *ANY_PORT)], ids=lambda own: own[0]
)
def test_a_sort_and_a_replay_leave_out_the_signal_while_a_line_is_high(rig, nss, command):
    tagged, folder = rig
    assert nss(command[0], folder, "--blank-ttl", 2, "-o", "out", *command[1:])[0] == 0
    result = Result.load("out")
    assert result.start_times_s == [FIRST / 30_000]
    assert not (tagged.stimuli[:, 1:].ravel().searchsorted(result.spikes["sample_index"]) % 2).any()
    assert (
        len(result.spikes) > 100 and np.abs(result.gaps["start"][:, None] - tagged.stimuli[:, 1]).min(axis=0).max() < 60
    )
    assert pd.read_csv("out/sorter_output/ttl.csv")["sample_index"].tolist() == tagged.stimuli[:, 1:].ravel().tolist()
