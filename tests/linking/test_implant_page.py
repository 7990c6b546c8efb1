"""The page that `nss link` writes, in a browser."""

import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from benchmarks import browser
from spikeinterface_nss.linking.implant import link_implant
from spikeinterface_nss.report.implant import write_implant_page

pytestmark = [pytest.mark.slow, pytest.mark.skipif(browser.PROGRAM is None, reason="Chromium is not installed")]
MARKUP = "</script><img src=x>/* scripts */"
CELLS = '[...find("#neurons tbody").rows].map(row => [...row.cells].map(cell => cell.textContent.split(" ")[0]))'
#: For each recording, the titles of the chosen neuron's charts that have colour in them.
CHARTS = """[...find("#neuron .days").children].map(card => [...card.querySelectorAll("canvas")].filter(canvas => {
  const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.some((red, i) => i % 4 == 0 && data[i + 3] > 99 && Math.abs(red - data[i + 2]) > 90);
}).map(canvas => canvas.ariaLabel.split(";")[0]))"""


@pytest.fixture(scope="module")
def tab():
    with closing(browser.Tab()) as tab:
        yield tab


def test_it_shows_the_table_and_a_chosen_neuron_beside_its_stranger(days, nss, tab):
    folders = [shutil.copytree(day.folder, name) for day, name in zip(days, ("day #1", "day2", "day3"))]
    Path(folders[0], "report.html").touch()
    code, printed = nss("link", *folders, "-o", "rat")
    assert code == 0 and "neurons.html" in printed
    table = pd.read_csv("rat/neurons.csv")
    units = table.pivot(index="neuron_id", columns="recording", values="unit_id")[folders]
    tab.open(Path("rat/neurons.html").absolute().as_uri())
    shown = {int(row[0]): [int(cell or -1) for cell in row[2:]] for row in tab.value(CELLS)}
    assert shown == {neuron: row.tolist() for neuron, row in units.fillna(-1).iterrows()}

    neuron = units.index[units[folders[0]].notna() & units.isna().any(axis=1)][-1]
    is_found = units.loc[neuron].notna()
    tab.click(*tab.middle(f"#row-{neuron} th"))
    tab.until(f'location.hash && find("#neuron h2").innerText.startsWith("Neuron {neuron} in {is_found.sum()} of 3")')
    assert tab.value(CHARTS) == [["Waveforms", "Autocorrelogram", "The stranger's"] * found for found in is_found]
    report = Path(folders[0], "report.html").resolve().as_uri()
    assert tab.value('find("#neuron a").href') == f"{report}#unit-{shown[neuron][0]}"

    stranger = '#neuron a[href^="#neuron"]'
    name = tab.text(stranger).capitalize()
    assert name != f"Neuron {neuron}"
    tab.click(*tab.middle(stranger))
    tab.until(f'find("#neuron h2").innerText.startsWith("{name} ")')


def test_it_marks_doubts_corrections_and_shifts_and_names_stay_text(days, tmp_path, tab):
    implant = link_implant([day.folder for day in days[:2]])
    first, second = implant.recordings
    doubtful, corrected, left_out, *rest = sorted(second.units, key=lambda unit: not unit.probability > 0)
    units = [
        replace(doubtful, probability=0.899, quality=MARKUP),
        replace(corrected, by="user", group=MARKUP),
        replace(left_out, neuron_id=-1),
        *rest,
    ]
    recordings = [replace(first, shift_um=0.0), replace(second, name=MARKUP, shift_um=12.0, units=units)]
    tab.open(write_implant_page(replace(implant, recordings=recordings, warnings=[MARKUP]), tmp_path).as_uri())
    assert tab.text(".warning") == tab.text("#neurons thead th:last-child") == MARKUP
    assert f"left out these units: {left_out.unit_id} of {MARKUP}" in tab.text("#header")
    assert tab.text(f"#row-{corrected.neuron_id} .user") == str(corrected.unit_id)
    assert tab.value('find("#trends canvas").ariaLabel').startswith("Shift since the first recording; µm")

    names = [{"name": f"a_long_name_{day}_g0"} for day in ("03-31", "04-01")]
    assert tab.value(f"labelsOf({names}, 10)") == ["…03-31…", "…04-01…"]

    tab.value('find("#which").value = "with a doubtful link"; find("#which").dispatchEvent(new Event("change"))')
    assert tab.text(f"#row-{doubtful.neuron_id} .doubtful") == f"{doubtful.unit_id} (0.89)"
    assert tab.value(f'find("#row-{corrected.neuron_id}") == null')
    tab.value(f'location.hash = "neuron-{doubtful.neuron_id}"')
    tab.until('find("#neuron").innerText.includes("Linked at 0.89")')
    assert tab.text("#neuron .days").count(MARKUP) == 2 and not tab.value("document.images.length")
