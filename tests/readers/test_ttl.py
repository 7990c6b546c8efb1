"""The rigs' TTL lines, and users' tables of stimuli, in the samples of the recording."""

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si

from spikeinterface_nss.readers.recordings import open_stream
from spikeinterface_nss.readers.stimuli import stimuli_of
from spikeinterface_nss.readers.ttl import read_edges
from spikeinterface_nss.readers.ttl.neuralynx import EVENT

PULSES = np.array([[1000, 1200], [30_000, 30_050], [150_000, 150_400]])


def pulses(path, line):
    stream = open_stream(path)
    return stimuli_of(line, stream.recording, read_edges(stream))


def words(length, bit, spans=PULSES):
    return (np.searchsorted(np.ravel(spans), np.arange(length), "right") % 2 << bit).astype("<u2")


@pytest.mark.parametrize("old", [False, True])
def test_open_ephys(counts, write_as, tmp_path, old):
    for number, first in (1, 5000), (2, 900_000):
        data = write_as["open_ephys"](tmp_path, counts, first, recording=number, old=old).parent
        (events := data.parents[1] / "events" / data.name / ("TTL_1" if old else "TTL")).mkdir(parents=True)
        np.save(events / ("timestamps.npy" if old else "sample_numbers.npy"), first + PULSES.ravel().astype("i8"))
        np.save(events / ("channel_states.npy" if old else "states.npy"), np.int16([3, -3] * 3))
    assert pulses(tmp_path, 3).tolist() == [[segment, *pulse] for segment in (0, 1) for pulse in PULSES.tolist()]
    if not old:
        (card := events.parents[1] / "NI-DAQmx-102.PXIe-6341" / "TTL").mkdir(parents=True)
        np.save(card / "timestamps.npy", (first + PULSES.ravel()) / 20_000)
        np.save(card / "states.npy", np.int16([2, -2] * 3))
        assert pulses(tmp_path, "nidq:2").tolist() == pulses(tmp_path, 2).tolist() == np.c_[[1] * 3, PULSES].tolist()
    with pytest.raises(ValueError, match=r"Its lines are: 3 \(6 pulses\)"):
        pulses(tmp_path, 4)


@pytest.mark.parametrize("max_read_bytes", [0, 1 << 30])
def test_spikeglx_maps_the_cards_lines_by_the_sync_wave(counts, write_as, tmp_path, monkeypatch, max_read_bytes):
    monkeypatch.setattr("spikeinterface_nss.readers.ttl.spikeglx.MAX_READ_BYTES", max_read_bytes)
    path = write_as["neuropixels"](tmp_path, counts)
    sync = np.arange(4000, 200_000, 10_000)
    np.c_[counts, words(len(counts), 6, sync)].astype("<i2").tofile(path)
    true_rate = 25_010  # its description is off by far more than a real one's
    card = [words(250_000, bit, np.rint(spans * true_rate / 20_000)) for bit, spans in ((0, sync), (3, PULSES))]
    (card[0] | card[1]).tofile(tmp_path / "run_g0" / "run_g0_t0.nidq.bin")
    meta = "niSampRate=25000\nnSavedChans=1\nsnsMnMaXaDw=0,0,0,1\nsyncNiChan=0\nsyncNiChanType=0\n"
    (tmp_path / "run_g0" / "run_g0_t0.nidq.meta").write_text(meta)
    assert np.abs(pulses(tmp_path, "nidq:3")[:, 1:] - PULSES).max() <= 2
    assert pulses(tmp_path, 6)[:, 1:].ravel().tolist() == sync.tolist()
    assert np.array_equal(stimuli_of("nidq:3", open_stream(tmp_path).recording), pulses(tmp_path, "nidq:3"))


def test_intan(counts, write_as, tmp_path):
    digital = words(len(counts), 5)
    for name, rows in ("a_240101_100000", slice(0, 30_000)), ("a_240101_100100", slice(30_000, None)):
        write_as["intan"](tmp_path / "joined", counts[rows], name, rows.start, digital=digital[rows])
    write_as["intan"](tmp_path / "apart", counts[:0], "info", digital=digital[:0])
    counts.tofile(tmp_path / "apart" / "amplifier.dat")
    digital.tofile(tmp_path / "apart" / "digitalin.dat")
    assert (
        pulses(tmp_path / "joined", 5)[:, 1:].tolist()
        == pulses(tmp_path / "apart", 5)[:, 1:].tolist()
        == PULSES.tolist()
    )


def test_neuralynx_across_a_pause(counts, write_as, tmp_path):
    write_as["neuralynx"](tmp_path, counts, late_us=20e6 * (np.arange(390) >= 200))
    events = np.zeros(7, EVENT)
    events["timestamp"][1:] = 5e6 + 50 * PULSES.ravel() + 20e6 * (PULSES.ravel() > 102_400)
    events["ttl_input"][1::2] = 4
    events["event_string"] = ["Starting Recording", *["TTL Input on AcqSystem1_0 board 0 port 2 value (0x0004)."] * 6]
    (tmp_path / "Events.nev").write_bytes(bytes(16384) + events.tobytes())
    expected = [[0, 1000, 1200], [0, 30_000, 30_050], [1, 47_600, 48_000]]
    assert pulses(tmp_path, "port2:2").tolist() == pulses(tmp_path, "2").tolist() == expected


RECORDING = si.NumpyRecording([np.zeros((50_000, 1), "i2")], 10_000.0, t_starts=[10.0])
TABLES = [
    "11.5,11.51\n12,12.02\n",
    "Rat 7, day 2\nStart (s);Stop (s)\r\n11,5;11,51\r\n12;12,02\r\n",
    ",trial,onset_ms,duration_ms,power\n0,1,11500,10,high\n1,2,12000,20,low\n",
    "end\tbegin\n12.02\t12\n11.51\t11.5\n\n",
    "start_sample stop_sample\n15000 15100\n20000 20200",
    'led_onset_ms,led_offset_ms,note\n"11,500","11,510"\n"12,000","12,020",late\n',
    "start_sample\tstop_sample\n15,000\t15,100\n20.000\t20.200",
    "# StartTime StopTime\n1.15e+01 1.151e+01\n1.2e+01 1.202e+01",
    "start_time,stop_time\n1.15e1,11.51\n12,12.02",
]


@pytest.mark.parametrize("text", TABLES)
def test_a_table_of_stimuli_is_read_as_people_save_one(tmp_path, text):
    (tmp_path / "light.csv").write_bytes(text.encode("utf-8-sig"))
    assert stimuli_of(tmp_path / "light.csv", RECORDING).tolist() == [[0, 15_000, 15_100], [0, 20_000, 20_200]]


def test_a_table_that_could_be_misread_is_read_by_its_header_or_refused(tmp_path):
    def read(text, recording=RECORDING):
        (tmp_path / "light.csv").write_text(text)
        return stimuli_of(tmp_path / "light.csv", recording).tolist()

    assert read("onset\n11,5\n12,75") == read("Rat 7\n11.5\n12.75") == [[0, 15_000, 15_000], [0, 27_500, 27_500]]
    assert read("start_sample\n5\n105", si.NumpyRecording([np.zeros((100, 1))] * 2, 1e4)) == [[0, 5, 5], [1, 5, 5]]
    for text, cause in (
        ("start,stop\n11.5,\n12,12.1", "Line 2"),
        ("on_ms\toff_ms\n11,500\t11,510", "may mark thousands"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(text)
    with pytest.warns(UserWarning, match="start before the last has stopped"):
        read("onset,duration\n11.5,10\n12.5,10")


def test_times_that_do_not_fit_are_refused_with_the_cause():
    frame = pd.DataFrame({"duration": [0.01], "start": [11.5]})
    assert stimuli_of(frame, RECORDING).tolist() == [[0, 15_000, 15_100]]
    for given, cause in ([[1.5, 1.51]], "runs from 10.000"), ([[11.5, 0.01]], "stops before"), ([], "one at least"):
        with pytest.raises(ValueError, match=cause):
            stimuli_of(given, RECORDING)
    with pytest.warns(UserWarning, match="1 of the 2 stimuli lie outside"):
        assert stimuli_of([11.5, 99], RECORDING).tolist() == [[0, 15_000, 15_000]]
    with pytest.raises(ValueError, match="Give the times"):
        stimuli_of(3, RECORDING)
