"""What `nss batch` does, and does not do again."""

import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spike_rigs
import spikeinterface as si

from spikeinterface_nss.batch.names import new_names
from spikeinterface_nss.batch.run import opened
from spikeinterface_nss.batch.summary import summary_of
from spikeinterface_nss.batch.table import write_tables
from spikeinterface_nss.engine.offline import checkpointing
from spikeinterface_nss.storage.container import FileError
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.usefixtures("jobs_done")
QUICK = "--no-report"
FORMATS = Path(__file__).parents[1] / "formats"


def spikes_of(folder):
    return Result.load(folder).spikes


def test_each_is_sorted_as_if_alone_and_a_failure_stops_no_other(raw, batch, nss, rows, jobs_done):
    Path("empty.bin").touch()
    paths = raw("rat1/day.bin"), "empty.bin", "mistyped.bin", raw("rat2/day.bin", 5), "rat1/../rat1/day.bin"
    code, text = batch(*paths, QUICK)
    assert code == 1 and "2 of 4 failed: empty, mistyped" in text
    table = rows()
    assert [row["status"] for row in table.values()] == ["sorted", "failed", "failed", "sorted"]
    assert "does not exist" in table["mistyped"]["error"] and "empty.bin" in table["empty"]["error"]
    assert nss("sort", "rat2/day.bin", "--rate", 20_000, "--channels", 4, "-o", "alone", QUICK)[0] == 0
    assert np.array_equal(spikes_of("alone"), spikes_of("out/rat2_day"))
    qualities = si.load("out/rat2_day").get_property("quality").tolist()
    assert int(table["rat2_day"]["units"]) == len(qualities) > 0
    assert int(table["rat2_day"]["good_units"]) == qualities.count("good")

    jobs_done.clear()
    assert batch(raw("empty.bin"), raw("rat3/day.bin"), "rat1/day.bin", "out", QUICK, "--n-jobs", 2)[0] == 0
    assert jobs_done == ["empty", "rat3_day"]
    assert list(rows()) == ["rat1_day", "empty", "rat2_day", "rat3_day"] and rows()["rat2_day"] == table["rat2_day"]


@pytest.mark.slow
def test_a_changed_recording_or_setting_is_sorted_again_and_the_earlier_sort_is_kept(raw, batch, rows, jobs_done):
    assert batch(raw("a.bin"), QUICK)[0] == 0
    first = spikes_of("out/a")
    Path("out/a/notes.txt").write_text("mine")
    written = Path("out/a/sorter_output/result.npz").stat().st_mtime_ns
    os.utime("a.bin", (1e9, 1e9))
    assert batch("a.bin", QUICK)[0] == batch("a.bin", QUICK)[0] == 0 and jobs_done == ["a", "a"]
    assert batch("a.bin", QUICK, "--channels", 7)[0] == 1 and batch("a.bin", QUICK)[0] == 0
    assert Path("out/a/sorter_output/result.npz").stat().st_mtime_ns == written

    assert batch(raw("a.bin", 5), QUICK)[0] == 0
    assert "kept as a.earlier1" in rows()["a"]["warnings"] and not np.array_equal(first, spikes_of("out/a"))
    assert np.array_equal(first, spikes_of("out/a.earlier1")) and Path("out/a.earlier1/notes.txt").exists()
    assert batch("a.bin", QUICK, "--freq-min", 400)[0] == 0
    assert si.load("out/a").sorting_info["params"]["sorter_params"]["freq_min"] == 400

    Path("a.bin").unlink()
    assert batch("a.bin", QUICK, "--freq-min", 400)[0] == 0 and batch("a.bin", QUICK)[0] == 1


@pytest.mark.slow
def test_only_a_missing_report_or_result_is_made(raw, batch, rows, jobs_done):
    assert batch(raw("a.bin"), raw("b.bin"), QUICK)[0] == 0 and rows()["a"]["report"] == ""
    written = Path("out/a/sorter_output/result.npz").stat().st_mtime_ns
    assert batch("a.bin")[0] == 0 and Path("out", rows()["a"]["report"]).exists()
    Path("out/a/report.html").unlink()
    shutil.rmtree("out/b")
    assert batch("a.bin", "b.bin")[0] == 0 and Path("out/a/report.html").exists() and len(spikes_of("out/b"))
    assert Path("out/a/sorter_output/result.npz").stat().st_mtime_ns == written


@pytest.mark.slow
@pytest.mark.parametrize("damage", [None, "out/a/sorter_output/features.tmp"])
def test_a_stopped_sort_goes_on_or_begins_anew(raw, batch, rows, monkeypatch, damage):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(checkpointing, "EVERY_S", 0.0)
        patch.setattr(Result, "save", full)
        assert batch(raw("a.bin"), QUICK)[0] == 1
    assert os.strerror(errno.ENOSPC) in rows()["a"]["error"]
    Path("out/a/sorter_output/mark").touch()
    if damage:
        Path(damage).write_text("damaged")
    assert batch("a.bin", raw("whole.bin"), QUICK)[0] == 0
    assert Path("out/a/sorter_output/mark").exists() == (damage is None) and not list(Path("out").glob("*earlier*"))
    assert np.array_equal(spikes_of("out/a"), spikes_of("out/whole"))


@pytest.mark.slow
def test_spike_files_and_signals_share_a_batch_whose_table_says_what_was_left_out(short, counts, nss, rows, jobs_done):
    waveforms, times_s, _ = spike_rigs.cut(short)
    spike_rigs.axona(Path("cut"), waveforms, times_s)
    traces = np.c_[counts[:80_000], np.zeros(80_000, "int16")]
    traces[20_000:40_000] = 0
    si.NumpyRecording([traces], 20_000, channel_ids=["a", "b", "c", "d", "SYNC"]).save(folder="=1+1", verbose=False)
    command = "batch", "cut", "=1+1", "-o", "cut/out", QUICK
    assert nss(*command)[0] == nss(*command)[0] == 0 and jobs_done == ["cut", "=1+1"]
    signal = rows("cut/out")["'=1+1"]
    assert "SYNC" in signal["left_out"] and "was left out" in signal["warnings"]
    assert float(signal["left_out_share"]) == pytest.approx(0.25, abs=0.03) and signal["channels"] == "4"

    spike_rigs.axona(Path("cut"), waveforms, times_s, name="trial.3")
    assert nss(*command)[0] == 0 and jobs_done[2:] == ["cut"] and rows("cut/out")["cut"]["channels"] == "8"


def test_motion_is_the_largest_range_at_one_place():
    result = Result.load(FORMATS / "v2/moving")
    is_first = result.motion["position_um"] == result.motion["position_um"][0]
    result.motion["displacement_um"] = 100.0
    result.motion["displacement_um"][is_first] = np.linspace(-5, 7, is_first.sum())
    assert summary_of(result, 1, 1).motion_um == 12
    result.motion = result.motion[:0]
    assert summary_of(result, 1, 1).motion_um is None


def test_names_differ_on_any_file_system():
    paths = "/a/x/Day.bin", "/a/y/day.bin", "/a/z.bin", "/a/z.dat", "/a/batch.csv.bin", "/a/.jobs.bin", "/a/b:c.bin"
    names = new_names([Path(path) for path in paths], ["batch.csv", "JOBS"])
    assert names == ["x_Day", "y_day", "z_1", "z_2", "batch.csv_1", "jobs_1", "b_c"]


def test_one_pattern_finds_all_the_days_of_an_animal():
    paths = [Path(path) for path in ("/rat1/mon/raw.bin", "/rat1/tue/raw.bin", "/rat2/mon/raw.bin")]
    names = new_names(paths, [])
    assert names == ["rat1_mon_raw", "rat1_tue_raw", "rat2_mon_raw"]
    assert new_names([Path("/rat1/wed/raw.bin")], names, paths) == ["rat1_wed_raw"]


def test_a_batch_of_version_1_opens_and_gives_its_table(tmp_path):
    (tmp_path / ".jobs").mkdir()
    file = shutil.copy(FORMATS / "v4/batch_ledger.json", tmp_path / ".jobs/.ledger.json")
    with opened(tmp_path) as ledger:
        write_tables(tmp_path, ledger.entries)
    kept = pd.read_csv(FORMATS / "v4/batch.csv").drop(columns="log")
    assert pd.read_csv(tmp_path / "batch.csv")[kept.columns].equals(kept)
    for content, cause in ('{"version": 2}', "newer release"), ('{"version": 1, "ent', "is damaged"):
        file.write_text(content)
        with pytest.raises(FileError, match=cause), opened(tmp_path):
            pass


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--probe", "none.json"), "none.json, which does not exist"),
        (("--stimuli", "a.bin"), "of one recording"),
        (("--blank-ttl", "x"), "is not a line"),
        (("--no-learn",), "needs model"),
        (("--sbatch", "mem=1G"), "needs --engine slurm"),
        (("--scheduler", "127.0.0.1:1"), "needs --engine dask"),
        (("out/inside.bin",), "in the batch's own folder"),
        (("-o", "."), "own folder"),
        (("-o", "mine"), "holds no batch"),
    ],
)
def test_what_would_fail_for_all_is_refused_at_once(raw, batch, jobs_done, arguments, cause):
    raw("mine/batch.csv")
    code, text = batch(raw("a.bin"), "b.bin", *arguments)
    assert code == 1 and cause in text and not jobs_done and not Path("out").exists()


def test_a_second_batch_in_one_folder_is_refused(raw, batch, jobs_done):
    with ThreadPoolExecutor(1) as other:
        first = opened(Path("out").absolute())
        other.submit(first.__enter__).result()
        code, text = batch(raw("a.bin"))
        other.submit(first.__exit__, None, None, None).result()
    assert code == 1 and "Another batch is at work" in text and not jobs_done
