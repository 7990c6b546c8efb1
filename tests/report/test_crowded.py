"""The report of a crowded probe: against ground truth, and under a user's mouse and keys."""

import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from spikeinterface.sorters import run_sorter

from benchmarks import scenarios
from spikeinterface_nss.curation.reasons import Reason
from spikeinterface_nss.report import trains
from spikeinterface_nss.report.browser import page_of
from spikeinterface_nss.report.clouds import clouds_of
from spikeinterface_nss.report.contents import contents
from spikeinterface_nss.report.omissions import omissions
from spikeinterface_nss.report.page import open_run

pytestmark = pytest.mark.slow
#: In samples: two times that are closer are one spike.
SAME_SPIKE = 6
ROWS = "[...find('#units tbody').rows].map(row => +row.cells[0].innerText)"


@pytest.fixture(scope="module")
def case():
    """34 neurons along 16 contacts."""
    positions = scenarios.SCENARIOS["probe32"]["positions"][:16]
    return scenarios.make("probe32", 20, positions=positions, fs=15_000, seconds=30, units=34, rates=(5, 15))


@pytest.fixture(scope="module")
def run(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("crowded") / "run"
    run_sorter("nss", case.recording(), folder=folder)
    return open_run(folder)


@pytest.fixture(scope="module")
def shown(run):
    return contents(run, "crowded")


@pytest.fixture
def visit(tab, shown, tmp_path):
    """visit(fragment, **changes) opens the page, with some of its contents changed."""

    def open_page(fragment="", **changes):
        path = tmp_path / "page.html"
        path.write_text(page_of(shown | changes), "utf-8")
        tab.open(path.as_uri() + fragment)
        return tab

    return open_page


def coincide(samples, others):
    return np.searchsorted(others, samples + SAME_SPIKE) > np.searchsorted(others, samples - SAME_SPIKE)


def truly_confused(case, run):
    """(units, units): the spikes of either one's neuron that the other was given."""
    neurons = [case.frames[case.units == neuron] for neuron in np.unique(case.units)]
    found = [train["sample_index"] for train in run.trains]
    truth = [max(neurons, key=lambda neuron, own=own: coincide(own, neuron).sum()) for own in found]
    false = [own[~coincide(own, neuron)] for own, neuron in zip(found, truth)]
    missed = [neuron[~coincide(neuron, own)] for own, neuron in zip(found, truth)]
    taken = np.array([[coincide(ours, theirs).sum() for theirs in missed] for ours in false])
    return taken + taken.T


def test_the_rival_is_the_unit_that_is_truly_confused_with_it(case, run, shown):
    confused = truly_confused(case, run)
    ids = [unit["unit_id"] for unit in shown["units"]]
    with_rival = [0 if u["rival"] is None else row[ids.index(u["rival"])] for u, row in zip(shown["units"], confused)]
    most = confused.max(axis=1)
    assert (most >= 10).sum() >= 8
    assert sum(with_rival) > 0.9 * most.sum()
    alone = [count for unit, count in zip(shown["units"], most) if unit["rival"] is None]
    assert alone and max(alone) < 5


def test_every_large_spike_in_the_signal_is_marked_and_the_scale_is_the_units_own(run, shown):
    clouds = clouds_of(run)
    for unit in shown["units"]:
        signal = unit["signal"]
        marked = {owner for _, owner in signal["marks"]}
        for other, cloud, times in zip(shown["units"], clouds, run.times):
            heights = dict(zip(cloud.channels, np.abs(cloud.mean).max(axis=1)))
            is_large = max(heights.get(channel, 0) for channel in signal["channels"]) > 5 * scenarios.NOISE_UV
            if is_large and ((times > signal["start"]) & (times < signal["start"] + 0.1)).any():
                assert other["unit_id"] in marked
        assert signal["pitch"] < 4 * unit["size"]


def test_a_part_names_its_unit_and_no_waveform_is_of_no_spikes(run, shown, visit):
    model = deepcopy(run.model)
    whole, *_, part = sorted((u for u in model.engines[0].learner.units if u.unit_id >= 0), key=lambda u: -u.energy)
    part.unit_id = -1
    part.reason = Reason.PART
    part.num_spikes = 0
    part.set_spike_times(np.zeros(0))
    part.num_stored = 20
    part.stored["time_s"] = whole.spike_times[-20:] + 0.002
    reasons = omissions(replace(run, model=model), run.positions)
    tab = visit(omissions=reasons)
    tab.value("document.querySelectorAll('#left-out details').forEach(details => details.open = true)")
    tab.until(f"find('#left-out').innerText.includes('Learned from 20 spikes. Part of unit {whole.unit_id}.')")
    assert " 0 spikes" not in tab.text("#left-out")
    tab.type("#words", "snr>1000")
    assert "0 of" in tab.text("#left-out h2") and not tab.value("find('#left-out canvas')")


def test_back_the_address_and_the_unit_on_show_agree(shown, visit):
    first, second, third = (unit["unit_id"] for unit in shown["units"][:3])
    tab = visit("#unit-9999")
    assert tab.text("#unit").strip() == "This sorting has no unit 9999."

    def is_at(unit):
        return tab.until(f"location.hash == '#unit-{unit}' && find('#unit h2').innerText.startsWith('Unit {unit} ')")

    tab.click(*tab.middle(f"#row-{first} .spikes"))
    tab.click(*tab.middle(f"#row-{second} .spikes"))
    tab.key("ArrowDown")
    tab.click(*tab.middle("#to-left-out"))
    assert is_at(third)
    tab.value("history.back()")
    assert is_at(first)
    tab.value("history.forward()")
    assert is_at(third)

    tab.type("#words", f"unit!={third} snr>1")
    assert tab.text("#unit h2").startswith(f"The filter hides unit {third}.") and not tab.value("find('#unit canvas')")
    assert "pass the filter" in tab.text("#presence")
    rows = tab.value(ROWS)
    visit(tab.value("location.hash"))
    assert tab.value("words.value") == f"unit!={third} snr>1" and tab.value(ROWS) == rows
    tab.click(*tab.middle("#clear-filter"))
    assert is_at(third)


def test_the_filter_understands_or_says_what_is_wrong(shown, visit):
    units = shown["units"]
    tab = visit()

    def filtered(text):
        typing = f"words.value = {json.dumps(text)}, words.oninput()"
        return tab.value(f"{typing}, [{ROWS}, find('#complaints').innerText]")

    ids = [unit["unit_id"] for unit in units]
    understood = {
        "snr>8, rate>9": lambda unit: unit["snr"] > 8 and unit["rate"] > 9,
        "rate > 9 Hz and SNR ≥ 8": lambda unit: unit["snr"] >= 8 and unit["rate"] > 9,
        "quality!=good": lambda unit: unit["quality"] != "good",
        "depth<70µm;missed<5%": lambda unit: unit["place"][1] < 70 and unit["miss_rate"] < 0.05,
        f"unit={ids[0]}, {ids[2]},{ids[3]}": lambda unit: unit["unit_id"] in (ids[0], ids[2], ids[3]),
    }
    for text, passes in understood.items():
        expected = [unit["unit_id"] for unit in units if passes(unit)]
        assert 0 < len(expected) < len(ids) and filtered(text) == [expected, ""], text
    refused = {"size>3": "columns are", "rate>1,5": "a number", "rate>1kHz": "in Hz", "5<snr<8": "one sign"}
    for text, complaint in (refused | {"quality=<b>": "one sign", "quality=bad": "good, mua", "snr>": "value"}).items():
        rows, said = filtered(text)
        assert rows == ids and complaint in said, text
    assert filtered("zzz") == [[], "No unit meets “zzz”."]


def test_units_at_one_place_can_each_be_clicked_and_the_keys_go_on(shown, visit):
    units = [unit | {"place": [16, 70]} for unit in shown["units"][:3]]
    first, second, third = (unit["unit_id"] for unit in units)
    tab = visit("#unit-9999", units=units)
    clicked = []
    for _ in units:
        tab.click(*tab.middle("#map canvas"))
        clicked.append(tab.value("chosenUnit().unit_id"))
    assert clicked == [third, second, first] and tab.text(f"#row-{first} .depth") == "70"
    tab.key("ArrowDown")
    assert tab.value("chosenUnit().unit_id") == second


def test_any_unit_can_be_the_partner(run, shown, visit):
    unit = shown["units"][0]
    near = [unit["unit_id"]] + [partner["unit_id"] for partner in unit["partners"]]
    row, far = next((row, u["unit_id"]) for row, u in enumerate(shown["units"]) if u["unit_id"] not in near)
    tab = visit(f"#unit-{near[0]}&with={near[-1]}")
    assert tab.value(f"!!find('[aria-label$=\"towards unit {near[-1]}\"]')")
    tab.value(f"partner.value = {far}, partner.dispatchEvent(new Event('change'))")
    assert f"Unit {far} around unit {near[0]}" in tab.text("#unit") and f"with={far}" in tab.value("location.hash")
    counts = tab.value(f"correlogram(unpack(run.units[0].train), unpack(run.units[{row}].train), run.lagMs, 60)")
    assert counts == trains.correlogram(run.times[0], run.times[row]).tolist()


def test_presence_names_its_rows_and_draws_a_silence_whole(run, visit):
    spikes = run.result.spikes
    unit = spikes["unit_id"][0]
    is_silenced = (spikes["unit_id"] == unit) & (np.abs(run.times_of(spikes) - 15) < 3)
    silenced = replace(run, result=replace(run.result, spikes=spikes[~is_silenced]), model=None, spans=[])
    tab = visit(f"#filter=unit%3D{unit}", **contents(silenced, ""))
    white = tab.value("""{
      const canvas = find("#presence canvas");
      const { data } = canvas.getContext("2d").getImageData(54, 20, canvas.width - 68, 1);
      data.filter((red, i) => i % 4 == 0 && red == 255).length / (data.length / 4);
    }""")
    assert 6 <= 30 * white < 7.5
    x, y = tab.middle("#presence canvas")
    tab.call("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)
    assert tab.text("#tip") == f"unit {unit}"


def test_amplitudes_has_every_unit_of_a_bundle_and_no_reason_is_cut_off(shown, visit):
    tab = visit(positions=None, drift=[])
    legends = tab.value("[...document.querySelectorAll('#amplitudes figcaption span')].map(key => key.innerText)")
    assert len(legends) > 10 and sorted(legends) == sorted(f"unit {unit['unit_id']}" for unit in shown["units"])
    for width in 500, 900, 1400:
        tab.call("Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False)
        assert tab.value("""[...document.querySelectorAll("td.reason")].every(cell =>
          cell.scrollWidth <= cell.clientWidth
          && cell.getBoundingClientRect().right <= table.getBoundingClientRect().right
        )""")
    tab.call("Emulation.clearDeviceMetricsOverride")
