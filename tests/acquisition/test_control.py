"""The experimenter's hold on a run: control, the gate, signals, a full disk, and what a decoder is told."""

import errno
import json
import os
import signal
import subprocess
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import zmq
from loops import ANY_PORT, COMMAND, RATE, interrupt, router_of, spike, table, wait_for

from benchmarks import rig
from spikeinterface_nss.acquisition import publisher, recorder, tables
from spikeinterface_nss.acquisition.source import Chunk, Edge
from spikeinterface_nss.acquisition.triggers import client
from spikeinterface_nss.acquisition.triggers.control import ControlServer
from spikeinterface_nss.acquisition.ttl import Lines
from spikeinterface_nss.presets.parts import Event
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow


def levels(target):
    return [level for *_, level in target.edges]


@contextmanager
def running(folder, counts, *options):
    np.tile(counts, (10, 1)).tofile(folder / "data.bin")
    command = [*COMMAND, "live", "data.bin", "-o", "run", *ANY_PORT]
    command += map(str, ["--rate", RATE, "--channels", 4, "--block-ms", 5, *options])
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True, start_new_session=True) as run:
        try:
            yield run
        finally:
            run.kill()


def test_a_unit_that_has_just_appeared_gets_a_trigger_which_is_disarmed_armed_and_removed(
    counts, events, nss, tmp_path
):
    with running(tmp_path, counts, "--control", "tcp://127.0.0.1:*", "--max-delay-ms", 2000) as run:
        address = next(line for line in run.stdout if "Control" in line).split()[-2]
        assert "no triggers" in nss("trigger", address, "status")[1]
        wait_for(lambda: nss("trigger", address, "add", f"0={events.address}/2")[0] == 0, 60)
        wait_for(lambda: sum(levels(events)) > 2)
        assert "disarmed. It was disarmed by the user" in nss("trigger", address, "disarm")[1]
        wait_for(lambda: "disarmed" in client.ask(address, {"command": "status"})["counts"][f"{events.address}/2"])
        sent = sum(levels(events))
        assert "Unit 7 has no trigger" in nss("trigger", address, "arm", 7)[1] and sum(levels(events)) == sent
        assert "/2: armed" in nss("trigger", address, "arm", 0)[1]
        wait_for(lambda: sum(levels(events)) > sent)
        assert "no triggers" in nss("trigger", address, "remove", 0)[1]
        interrupt(run, tmp_path)
        assert run.wait(60) == 0
    changes, pulses = (
        pd.read_csv(tmp_path / f"run/sorter_output/{name}.csv") for name in ("trigger_changes", "triggers")
    )
    assert changes["change"].tolist() == ["added", "disarmed", "armed", "removed"] and set(changes["by"]) == {"user"}
    # On a busy machine, the imitation may take a pulse and answer too late.
    assert pulses["outcome"].isin(["sent", "unanswered"]).sum() == sum(levels(events)) and not levels(events)[-1]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"arm", "is a JSON object"),
        (b"\xff" * 9, "is a JSON object"),
        (b'{"command": "arm", "units": 4}', "no field 'units'"),
        (b'{"command": "arm", "unit": true}', "of type int"),
        (b'{"command": "arm", "expires": 5}', "too late"),
        (b'{"command": "arm", "version": 2}', "knows version 1"),
        (b'{"command": "remove"}', "needs a unit"),
        (b'{"command": "add", "unit": 4, "target": "lamp"}', "is not a target"),
        (b'{"command": "add", "unit": 9, "target": "openephys://127.0.0.1:5/1"}', "does not report"),
    ],
)
def test_a_bad_request_gets_a_clear_answer_and_changes_nothing(events, body, words):
    with (
        router_of(f"{events.address}/1", []) as router,
        closing(ControlServer("*", router, lambda: {4: "good"})) as server,
        zmq.Context() as context,
        context.socket(zmq.REQ) as socket,
    ):
        router.disarm(None)
        socket.connect(server.address)
        socket.send(body)
        answer = socket.recv_json()
        assert not answer["ok"] and words in answer["message"]
        assert [own["state"] for own in answer["triggers"]] == ["disarmed"]


@pytest.mark.parametrize("address", ["tcp://*:5561", "tcp://0.0.0.0:5561", "ipc://nss", "tcp://127.0.0.1"])
def test_control_is_only_for_this_computer(address):
    with pytest.raises(ValueError, match="127.0.0.1:5561"):
        client.loopback_address(address)


def test_a_trigger_that_is_added_after_a_general_disarming_is_disarmed(events):
    with router_of(name := f"{events.address}/1", []) as router:
        router.disarm(None)
        router.add(5, router.outlets[name].pulser.target, {5: "good"})
        router.fire(spike(5))
        wait_for(lambda: router.counts() == {name: {"disarmed": 1}})
        router.arm(None)
        assert [own.state for own in router.states()] == ["armed"] * 2 and not any(levels(events))


@pytest.mark.skipif(os.name != "posix", reason="Windows has none of these signals")
def test_ctrl_z_and_ctrl_backslash_lower_the_line_first(counts, events, calibration, tmp_path, request):
    inherited = signal.signal(signal.SIGQUIT, signal.SIG_DFL)  # a shell's background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGQUIT, inherited))
    options = "--model", calibration[0], "--trigger", f"{calibration[1]}={events.address}/1"
    with running(tmp_path, counts, *options, "--pulse-ms", 10_000, "--max-delay-ms", 2000) as run:
        wait_for(lambda: levels(events) == [0, 1], 60)
        os.killpg(run.pid, signal.SIGTSTP)
        assert os.WIFSTOPPED(os.waitpid(run.pid, os.WUNTRACED)[1]) and levels(events) == [0, 1, 0]
        os.killpg(run.pid, signal.SIGCONT)
        wait_for(lambda: levels(events) == [0, 1, 0, 1], 60)
        os.killpg(run.pid, signal.SIGQUIT)
        assert run.wait(60) == 0 and not levels(events)[-1]
    times = [when for when, *_ in events.edges]
    assert times[2] - times[1] < 9 and times[4] - times[3] < 9 and len(Result.load(tmp_path / "run").spikes)


def falcon(traces, codes, size=200):
    starts = range(0, len(traces), size)
    return [rig.falcon_messages(traces[at : at + size], at, RATE, codes[at : at + size])[0] for at in starts]


def test_pulses_go_only_while_the_gate_is_high(counts, events, calibration, nss):
    codes = np.zeros(80_000, "u2")
    codes[20_000:50_000] = 1 << 2
    options = "--model", calibration[0], "--trigger", f"{calibration[1]}={events.address}/1", "--max-delay-ms", 20_000
    with rig.publishing(falcon(counts[:80_000].astype("f4"), codes)) as (port, _):
        source = f"falcon://127.0.0.1:{port}"
        assert nss("live", source, *options, "--gate-ttl", 3, "--idle", 1, "-o", "run", *ANY_PORT)[0] == 0
    log = table("triggers")
    is_inside = log["sample_index"].between(20_000, 50_000)
    assert set(log["outcome"][~is_inside]) == {"gate closed"}
    inside = log["outcome"][is_inside]  # the stream comes faster than a rig's, so many fall in the dead time
    assert inside.isin(["sent", "dead time"]).mean() > 0.7 and (inside == "sent").sum() >= 3


@pytest.mark.parametrize("options", [(), ("--backend", "chip"), ("--preset", "paper")], ids=str)
def test_a_decoder_hears_of_every_spike_and_gap_before_the_clock_passes_it(
    counts, calibration, nss, monkeypatch, options
):
    sent = []
    monkeypatch.setattr(publisher.Publisher, "listen", lambda out: setattr(out, "wanted", (b"",)))
    monkeypatch.setattr(publisher.Publisher, "_send", lambda _, topic, body: sent.append((topic, json.loads(body))))
    monkeypatch.setattr("spikeinterface_nss.acquisition.loop.GATHERED_S", 0)
    codes = np.zeros(60_000, "u2")
    codes[30_000:33_000] = 1
    options += ("--model", calibration[0]) * ("paper" not in options)
    with rig.publishing(falcon(counts[:60_000].astype("f4"), codes, 100)) as (port, _):
        source = f"falcon://127.0.0.1:{port}"
        assert nss("live", source, *options, "--blank-ttl", 1, "--idle", 0.5, "-o", "run", *ANY_PORT)[0] == 0
    heard = pd.DataFrame([body | {"subject": topic.split(b"/")[2].decode()} for topic, body in sent])
    heard["clock"] = heard["sample_index"].where(heard["subject"] == "clock").ffill().fillna(0)
    spikes, clocks, edges, gaps = (heard[heard["subject"] == name] for name in ("spike", "clock", "ttl", "gap"))
    assert len(spikes) > 30 and (spikes["sample_index"] >= spikes["clock"]).all()
    assert np.diff(clocks["sample_index"][clocks["sample_index"] > 20_000][:-1]).max() < 0.016 * RATE
    assert clocks["sample_index"].iloc[-1] == 60_000
    assert edges[["sample_index", "line", "state"]].values.tolist() == [[30_000, 1, 1], [33_000, 1, 0]]
    assert abs(gaps["sample_index"].min() - 30_000) < 100 and abs(gaps["stop"].max() - 33_000) < 100
    assert "--model" not in options or "chip" in options or (gaps["sample_index"] >= gaps["clock"]).all()


class Filling:
    """A file on a disk that is full at times. As a real one does, it takes part of a write before it fails."""

    def __init__(self, file, is_full):
        self.file, self.is_full, self.has_room = file, is_full, True

    def write(self, data):
        if not self.is_full():
            self.has_room = True
            return self.file.write(data)
        if not self.has_room:
            self.has_room = True
            raise OSError(errno.ENOSPC, "No space left on device")
        self.has_room = False
        return self.file.write(data[:5])

    def __getattr__(self, name):
        return getattr(self.file, name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()


def test_on_a_full_disk_no_pulse_goes_unlogged_and_lost_spikes_are_a_gap(counts, events, calibration, nss, monkeypatch):
    seen = SimpleNamespace(sample=0)
    add, make = recorder.Recorder.add, tables.io.FileIO

    def is_full():
        return 30_000 < seen.sample < 60_000

    def adding(own, records):
        own.journal = own.journal if isinstance(own.journal, Filling) else Filling(own.journal, is_full)
        seen.sample = records["sample_index"][0]
        add(own, records)

    monkeypatch.setattr(recorder.Recorder, "add", adding)
    monkeypatch.setattr(
        tables, "io", SimpleNamespace(**vars(tables.io) | {"FileIO": lambda *a: Filling(make(*a), is_full)})
    )
    counts[:80_000].tofile("data.bin")
    options = "--model", calibration[0], "--trigger", f"{calibration[1]}={events.address}/1", "--max-delay-ms", 2000
    code, text = nss("live", "data.bin", "--rate", RATE, "--channels", 4, *options, "-o", "run", *ANY_PORT)
    result, log = Result.load("run"), table("triggers")
    assert code == 1 and "not logged" in text and "Not all of the run could be saved" in text
    assert (log["outcome"] == "sent").sum() == sum(levels(events)) > 5 and log["sample_index"].max() > 60_000
    assert np.abs(np.array(result.gaps[["start", "stop"]].tolist()) - [[30_000, 60_000]]).max() < 3000
    samples = result.spikes["sample_index"]
    assert (
        (np.diff(samples) >= 0).all() and samples[-1] > 70_000 and not ((samples > 30_100) & (samples < 60_000)).any()
    )


def test_a_gap_closes_a_gate_whose_fall_may_have_been_lost(tmp_path):
    for has_levels in True, False:
        lines, block = Lines([], ("", 3), tmp_path, print), Chunk(np.zeros((10, 1)), 0, RATE, has_levels=has_levels)
        lines.take(block._replace(edges=(Edge(5, "", 3, 1),)), 0)
        lines.take(block._replace(first=10), 0)
        assert lines.was_gate_open(0, 5) and not lines.was_gate_open(0, 4)
        lines.take(block._replace(first=500), 0)
        lines.table.close()
        assert lines.is_gate_open() == has_levels


def test_removing_a_trigger_ends_its_pulse_and_a_change_after_the_end_is_still_logged(events, tmp_path):
    with router_of(name := f"{events.address}/1", [], pulse_s=100) as router:
        router.log_in(tmp_path, lambda: (0, 7))
        router.add(5, router.outlets[name].pulser.target, {5: "good"})
        router.fire(spike(4))
        wait_for(lambda: levels(events) == [0, 1])
        router.remove(4)
        wait_for(lambda: levels(events) == [0, 1, 0])
        router.close()
        router.follow(Event("retirement", 0, 5, -1))
    assert pd.read_csv(tmp_path / "trigger_changes.csv")["change"].tolist()[-2:] == ["removed", "disarmed"]


def test_a_row_is_amended_in_its_place_among_later_ones(tmp_path):
    with closing(tables.CsvTable(tmp_path / "table.csv", ["name", "outcome"], print)) as log:
        offsets = [log.add([(name, "sent")]) for name in ("a", "b,c", "d")]
        log.amend(offsets[0], ("a", "unanswered"))
        offsets.append(log.add([("e", "sent")]))
        for row, name in (3, "e"), (1, "b,c"):
            log.amend(offsets[row], (name, "x"))
    assert (tmp_path / "table.csv").read_text().split()[1:] == ["a,unanswered,1", '"b,c",x,1', "d,sent,1", "e,x,1"]
