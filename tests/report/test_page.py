"""The page of a finished sort, in a browser."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import spike_rigs
import spikeinterface as si
from scipy.ndimage import gaussian_filter1d
from spikeinterface.sorters import run_sorter

from benchmarks import browser, scenarios, tagging
from spikeinterface_nss.report.drift import drift_maps
from spikeinterface_nss.report.page import open_run, write_report
from spikeinterface_nss.storage.result import Result

pytestmark = [pytest.mark.slow, pytest.mark.skipif(browser.PROGRAM is None, reason="Chromium is not installed")]
HOSTILE = "</script><img src=x onerror=alert(1)>/* scripts */"
#: Each chart's title and axes, if it has colour in it.
CHARTS = """[...document.querySelectorAll("canvas")].filter(canvas => {
  const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.some((red, i) => i % 4 == 0 && data[i + 3] > 99 && Math.abs(red - data[i + 1]) > 60);
}).map(canvas => canvas.ariaLabel)"""


def sorted_folder(traces, name, **params):
    recording = si.NumpyRecording([traces], 20_000, channel_ids=[f"{i}{HOSTILE}" for i in range(4)])
    return run_sorter("nss", recording, folder=name, **params)


def test_the_table_sorts_filters_and_chooses_and_names_stay_text(counts, nss):
    sorting = sorted_folder(counts, "<b>&run")
    spikes, snrs = sorted(sorting.count_num_spikes_per_unit().values()), sorting.get_property("snr")
    assert nss("report", "<b>&run", "-o", "page.html")[0] == 0
    assert not re.search(r"<b>&run|<img src=x|https?:", Path("page.html").read_text("utf-8"))
    steps = f"""
      const box = find("#words"), cells = n => [...find("#units tbody").rows].map(row => row.cells[n].textContent);
      const click = () => (find("#units th:nth-child(5) button").click(), cells(4).map(Number));
      const filter = words => (box.value = words, box.dispatchEvent(new Event("input")), cells(0));
      const seen = {{ rising: click(), falling: click(), channel: cells(3)[0], none: filter("zzz") }};
      seen.large = filter("snr > {np.sort(snrs)[-2:].mean()}");
      find("#units tbody tr").click();
      find("#network").open = true, find("#network").ontoggle();
      return {{ ...seen, heading: find("#unit h2").textContent, name: find("h1").textContent, charts: {CHARTS} }};"""
    seen, largest = browser.evaluate(Path("page.html"), steps), sorting.unit_ids[snrs.argmax()]
    assert seen["rising"] == spikes == seen["falling"][::-1] and seen["none"] == [] and seen["large"] == [str(largest)]
    assert seen["channel"].endswith(HOSTILE) and seen["name"].startswith("<b>&run")
    assert seen["heading"].startswith(f"Unit {largest} ") and "rival" in seen["heading"]
    for title in (
        "By group",
        "Waveforms",
        "Features",
        "Autocorrelogram",
        "Amplitude;",
        "Filtered",
        "Presence",
        "Network",
    ):
        assert any(chart.startswith(title) for chart in seen["charts"]), title
    assert not any("µm" in chart or "µV" in chart for chart in seen["charts"])  # neither positions nor gains are known


def test_the_paper_preset_with_and_without_its_recording(counts, nss):
    units = sorted_folder(counts[:60_000], "run", preset="paper", num_outputs=3).get_num_units()
    for has_signal in True, False:
        assert nss("report", "run")[0] == 0
        rows, charts = browser.evaluate(Path("run/report.html"), f'return [find("tbody").rows.length, {CHARTS}]')
        assert rows == units > 0 and any(chart.startswith("Waveforms") for chart in charts) == has_signal
        shutil.rmtree("run/recording", ignore_errors=True)


def test_verdicts_and_what_was_left_out(counts, nss):
    sorting = sorted_folder(counts, "run")
    path = Path("run/sorter_output/result.npz")
    result, largest = Result.load(path), sorting.unit_ids[sorting.get_property("snr").argmax()]
    assert result.large_events > 100 and result.unexplained_share < 0.05
    kept = result.units["unit_id"] != largest
    spikes = result.spikes[result.spikes["unit_id"] != largest]
    replace(result, spikes=spikes, units=result.units[kept], large_events=0, unexplained_share=None).save(path)
    assert nss("report", "run")[0] == 0
    text = browser.evaluate(Path("run/report.html"), "return document.body.innerText")
    assert float(re.search(r"([\d.]+)% are in no unit", text)[1]) > 15 and "are in no returned unit" in text
    assert re.search(f"(?s)fewer than 12 spikes.*?Unit {largest}, channel", text) and "NaN" not in text
    for unit in result.units[kept]:
        assert re.search(f"\n{unit['unit_id']}\t{unit['quality']}\t.*{re.escape(unit['quality_reason'])}", text)


def test_a_probe_has_a_map_and_shows_the_tissue_move(tmp_path):
    case = scenarios.make("probe32", 20, fs=15_000, seconds=16, units=6, snr=(14, 20), rates=(8, 12), drift_um=20)
    run_sorter("nss", case.recording(), folder=tmp_path / "run")
    (shank,) = drift_maps(open_run(tmp_path / "run"))
    times, depths, _ = shank.events.T
    early, late = (np.histogram(depths[rows], np.arange(-50, 350))[0] for rows in (times < 4, times > 12))
    moved = gaussian_filter1d(np.correlate(late, early, "same").astype(float), 3).argmax() - len(early) // 2
    assert 9 < moved < 21 and len(shank.paths) and all(path[-1, 1] > path[0, 1] + 5 for path in shank.paths)
    write_report(tmp_path / "run", tmp_path / "page.html", "probe")
    steps = f"""
      const at = offsetY => (find("#map canvas").onclick({{ offsetX: 170, offsetY }}), chosenUnit());
      return [at(0).place[1] - at(300).place[1], {CHARTS}];"""
    rise, charts = browser.evaluate(tmp_path / "page.html", steps)
    assert rise > 50 and {"Probe; y (µm); x (µm)", "Drift map; depth (µm); time (s)"} <= set(charts)


def test_a_report_without_its_recording_says_so_and_keeps_the_richer_one(counts, nss):
    sorted_folder(counts[:60_000], "run")
    assert nss("report", "run") == (0, "Report: run/report.html\n")
    richer = Path("run/report.html").read_bytes()
    Path("run/recording").rename("moved")
    for is_first in True, False:
        code, said = nss("report", "run")
        assert code == 0 and "has moved" in said and ("kept as run/report_with_signal.html" in said) == is_first
        assert Path("run/report_with_signal.html").read_bytes() == richer
    assert "has moved" in Path("run/report.html").read_text("utf-8")


def test_no_units(nss):
    with pytest.warns(UserWarning, match="No units"):
        sorted_folder(np.zeros((9000, 4), "int16"), "run")
    assert nss("report", "run")[0] == 0
    assert "No units were found" in browser.evaluate(Path("run/report.html"), "return document.body.innerText")
    assert nss("report", ".") == (1, "nss: The folder . holds no result.npz.\n")


def test_the_page_shows_a_units_answer_to_stimuli(tmp_path):
    tagged = tagging.make(replace(tagging.FORMS["step"], count=40), "tetrode", 21, seconds=12)
    recording = si.NumpyRecording([tagged.case.traces], 30_000.0, t_starts=[7.0])
    sorting = run_sorter("nss", recording, folder=tmp_path / "out", stimuli=7 + tagged.stimuli[:, 1:] / 30_000)
    write_report(tmp_path / "out", tmp_path / "page.html", "tagging")
    steps = f"""
      setFilter("latency<3", "");
      find("#units tbody tr").click();
      return {{ ids: listed.map(unit => unit.unit_id), text: find("#unit").textContent, charts: {CHARTS} }};"""
    seen = browser.evaluate(tmp_path / "page.html", steps)
    assert seen["ids"] == [sorting.unit_ids[sorting.get_property("stimulus_reliability").argmax()]]
    assert re.search(r"answers [6-9]\d% of them, after [12]\.\d\d ± 0\.[12]\d ms", seen["text"])
    assert all(any(title in chart for chart in seen["charts"]) for title in ("Raster", "Around the", "Evoked waveform"))


def test_the_page_sets_a_spike_files_clusters_beside_the_units(tetrode, nss, tmp_path):
    spike_rigs.axona(tmp_path / "rig", *spike_rigs.cut(tetrode), name="a&amp;b.1")
    assert nss("sort", tmp_path / "rig", "-o", "out")[0] == 0
    cells = 'return [...find("#agreement tbody").rows].map(row => [...row.cells].map(cell => cell.textContent));'
    rows = browser.evaluate(Path("out/report.html"), cells)
    assert [row[:3] for row in rows] == [["a&amp;b.1", "1", str(cluster)] for cluster in range(1, 6)]
    assert min(float(row[-1]) for row in rows) > 0.9
