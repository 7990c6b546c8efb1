"""The page of a live run, in a browser. The viewer is real, and the run is played by the test."""

import os
import signal
from collections import Counter
from contextlib import closing
from threading import Lock
from types import SimpleNamespace

import numpy as np
import pytest

from spikeinterface_nss.acquisition.loop import Status
from spikeinterface_nss.acquisition.problems import Problems
from spikeinterface_nss.acquisition.triggers.state import ARMED, DISARMED, DOWN, GATE_CLOSED, TriggerState
from spikeinterface_nss.report.view.viewer import Viewer
from spikeinterface_nss.storage import journal
from spikeinterface_nss.storage import result as result_file

RATE = 20_000
TARGET = "lsl:<b>light"
NEW_UNIT = 77


class Run:
    """30 s of 40 units, of which the first falls silent and is merged; and one that the folder's table lacks."""

    def __init__(self, folder):
        self.states = []
        self.counts = {}
        self.suspension = Lock()  # while it is held, the viewer's process hears nothing, as after Ctrl-Z
        self.problems = Problems(lambda _: None)
        timing = SimpleNamespace(max_age_s=0.05)
        router = SimpleNamespace(states=self.present_states, counts=lambda: self.counts, timing=timing)
        self.viewer = Viewer(folder, router, self.problems, 100.0)
        self.output = folder / "sorter_output"
        model = SimpleNamespace(intake=SimpleNamespace(scaled=np.asarray))
        self.session = SimpleNamespace(width=4, rate=RATE, columns=slice(None), model=model, dropped=0)
        self.session.counts = Counter()

    def present_states(self):
        with self.suspension:
            return self.states

    def begin(self):
        units = np.zeros(40, result_file.unit_dtype("i8"))
        units["unit_id"] = np.arange(40)
        units[["group", "peak_channel", "snr", "quality", "quality_reason"]] = 2, 3, 9.0, "good", "It is clear."
        events = np.array([(0, 10 * RATE, "merge", 0, 1)], result_file.EVENT)
        gaps = np.zeros(0, result_file.gap_dtype(units))
        motion = np.zeros(0, result_file.motion_dtype("i8"))
        spikes = np.zeros(0, journal.RECORD)
        self.output.mkdir(parents=True)
        result = result_file.Result(RATE, [30 * RATE], spikes, units, events, gaps, [], [0], motion)
        result.save(self.output / result_file.FILE_NAME)
        (self.output / journal.FILE_NAME).write_bytes(journal.HEADER)
        for second in range(30):
            self.fire(second, range(0 if second < 10 else 1, 40))
        self.fire(29, [NEW_UNIT])
        self.viewer.watch(self.session)
        self.sort()

    def fire(self, second, units):
        spikes = np.array([(0, (second + 0.5) * RATE, unit, 9, 1) for unit in units], journal.RECORD)
        self.session.counts.update(units)
        with open(self.output / journal.FILE_NAME, "ab") as file:
            file.write(spikes.tobytes())

    def sort(self):
        self.session.tap(0, 0, np.zeros((RATE, 4), "f4"))

    def close(self):
        self.viewer.process.kill()
        self.viewer.close()
        self.problems.close()


@pytest.fixture
def run(tmp_path, tab):
    with closing(Run(tmp_path / "run")) as run:
        tab.open(run.viewer.address)
        yield run


def until_title(tab, words, meanwhile=lambda: None):
    for _ in range(600):
        meanwhile()
        if words in tab.value("pause(100).then(() => document.title)"):
            return
    raise TimeoutError(tab.value("document.title"))


@pytest.mark.slow
def test_each_fault_raises_the_alarm_also_before_any_sample_and_in_a_hidden_tab(run, tab):
    run.states = [TriggerState(1, TARGET, ARMED, ""), TriggerState(2, TARGET, GATE_CLOSED, "")]
    run.problems("hum", "<i>Hum</i> was found.")
    until_title(tab, "1 warning · unit 1 armed · unit 2 gate closed · <i>Hum</i> was found.")
    assert tab.text("#state") == "Waiting for the first samples." and tab.value("banner.className") == "caution"
    assert "<i>Hum</i> was found." in tab.text("#problems")

    tab.hide()
    run.states = [TriggerState(1, TARGET, ARMED, ""), TriggerState(3, TARGET, DISARMED, "It triggers itself.")]
    until_title(tab, "🔴 unit 3 disarmed")
    assert tab.value("document.hidden") and "unit 2" not in tab.value("document.title")
    assert f"Unit 3 to {TARGET}: disarmed. It triggers itself." in tab.text("#trigger-states")
    tab.show()

    run.states = [TriggerState(1, TARGET, ARMED, "")]
    run.begin()
    run.viewer.show(Status(1.0, age_s=0.07))
    until_title(tab, "🔴 DELAY 70 ms")
    assert "over the bound of 50 ms for triggers." in tab.text("#state")
    run.viewer.show(Status(1.0, age_s=0.12))
    until_title(tab, "DELAY 120 ms")
    assert "and 100 ms for publishing." in tab.text("#state")

    run.viewer.tap.heard_at -= 10
    until_title(tab, "🔴 NO SAMPLES", lambda: run.viewer.show(Status(1.0)))
    run.states = [TriggerState(1, TARGET, DOWN, "")]
    run.viewer.shown_at -= 10
    until_title(tab, "🔴 FROZEN · unit 1 target down")
    run.states = []
    run.problems.latest.clear()
    for _ in range(5):
        run.viewer.show(Status(1.0))
    until_title(tab, "Running · NSS: run", run.sort)
    assert tab.value("banner.className") == "calm"

    run.states = [TriggerState(1, TARGET, ARMED, "")]
    until_title(tab, "unit 1 armed")
    with run.suspension:
        until_title(tab, "🔴 FROZEN · unit 1 unknown")
    until_title(tab, "unit 1 armed")
    os.kill(run.viewer.process.pid, signal.SIGSTOP)
    until_title(tab, "🔴 FROZEN · unit 1 unknown")
    run.viewer.process.kill()
    until_title(tab, "🔴 LOST · unit 1 unknown")
    assert "counts here may be incomplete" in tab.text("#state")


@pytest.mark.slow
def test_the_table_is_true_to_the_end_and_renewal_disturbs_nothing(run, tab):
    run.states = [TriggerState(1, TARGET, ARMED, "")]
    run.begin()
    tab.until("find('#row-1 .status')?.innerText == 'trigger: armed'")
    assert tab.text("#row-0 .status") == "ended: merged into 1"
    assert [tab.text(f"#row-{unit} .{rate}") for unit in (0, 1) for rate in ("rate", "recent")] == [
        *("0.3", "0.0"),
        *("1.0", "1.0"),
    ]
    assert {tab.text(f"#row-{NEW_UNIT} .{name}") for name in ("quality", "group", "channel", "snr")} == {"–"}
    assert "channels" not in tab.text("#header")  # no model is saved, so their number is not known

    tab.type("#words", "spikes>0")
    place = tab.middle("#row-30 .spikes")
    tab.press(*place)
    run.fire(29, [30])
    tab.until("heldDrawings.size > 1 && (takeContents({ ...run, made: run.made + 0.001 }), true)")
    tab.release(*place)
    tab.until("chosenUnit().unit_id == 30")

    tab.click(*tab.middle("#sort-spikes"))
    tab.value("scrollTo(0, 1e4), find('#table').scrollTop = 200")
    where = "[find('#overview').getBoundingClientRect().top, find('#table').scrollTop, document.activeElement.id]"
    before = tab.value(where)
    run.problems("late", "A warning makes the banner taller.")
    run.fire(29, [30])
    run.counts = {TARGET: {"sent": 12, "poor fit": 3}}
    with pytest.raises(OSError), run.viewer:
        raise OSError("The rig <b>refused.")
    tab.until("find('#row-30 .spikes').innerText == '32' && !live.isTableStale")
    assert tab.value(where) == pytest.approx(before, abs=1) and before[1:] == [200, "sort-spikes"]
    assert tab.value("words.value") == "spikes>0" and tab.value("scrollY > 0 && banner.getBoundingClientRect().y == 0")
    assert tab.text("#state").endswith("an error: The rig <b>refused. — 1.0 s, 1183 spikes, 0 samples dropped.")
    assert tab.value("document.title").startswith("🔴 FAILED")
    assert "1183 spikes" in tab.text("#header") and tab.text(".trigger") == f"Unit 1 to {TARGET}: 12 sent, 3 poor fit"
    assert run.viewer.process.returncode == 0  # it left by itself, once the page had everything


def test_a_run_does_not_wait_for_a_page_that_nobody_has_open(tmp_path):
    with closing(Run(tmp_path / "run")) as run:
        run.viewer.close()
        assert run.viewer.process.returncode != 0
