"""From a rig's samples to a trigger. SpikeGLX and Open Ephys are imitations; LSL is the real library, on loopback."""

import json
import subprocess
import threading
import time
from contextlib import closing

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from loops import ANY_PORT, COMMAND, RATE, interrupt, router_of, spike, table, wait_for

from benchmarks import rig, servers
from spikeinterface_nss.acquisition import lsl, openephys, rig_clock
from spikeinterface_nss.acquisition.spikeglx import connection
from spikeinterface_nss.acquisition.spikeglx.source import SpikeGlxSource
from spikeinterface_nss.acquisition.triggers import pulser
from spikeinterface_nss.acquisition.ttl import Words
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.presets.parts import Event
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow


@pytest.fixture
def glx(short, counts):
    """Its run starts when it is asked for the second time whether it has."""
    with closing(servers.SpikeGlx(counts, RATE, short.positions, lf=4)) as server:
        answer, asked = server.answer, []

        def starting(line):
            asked.extend([line] * (line == "ISRUNNING"))
            server.start() if len(asked) == 2 and line == "ISRUNNING" else None
            return answer(line)

        server.answer = starting
        yield server


def source_of(server, told, stream=None, blanking=()):
    return closing(SpikeGlxSource(*server.server_address, stream, blanking, lambda _, text: told.append(text)))


def read_until(source, is_done, most_s=20):
    blocks, deadline = [], time.perf_counter() + most_s
    while not is_done(blocks):
        assert time.perf_counter() < deadline
        blocks += filter(None, [source.read(0.05)])
    return blocks


def test_spikeglx_to_two_triggers_on_one_neuron(glx, events, calibration, short, nss):
    (model, unit), lines = calibration, "Dev1/port0/line2"
    triggers = ("--trigger", f"{unit}={events.address}/3", "--trigger", f"{unit}={glx.address}/{lines}")
    options = ("--model", model, "--max-delay-ms", 1000, "--dead-ms", 20, "--duration", 4, "-o", "run", *ANY_PORT)
    code, text = nss("live", glx.address, *triggers, *options)
    assert code == 0 and "Waiting for a run" in text and f"Triggers to {events.address}/3: " in text
    spikes, log, saved = Result.load("run").spikes, table("triggers"), Model.load("run")
    own = spikes["sample_index"][spikes["unit_id"] == unit]
    assert len(own) > 15 and np.mean(np.abs(own[:, None] - short.frames).min(axis=1) < 8) > 0.95
    assert np.allclose(saved.intake.data_uv, 2.34375) and np.allclose(saved.intake.shifts * 13, [0, 0, 1, 1])
    for server, line in (events, "3"), (glx, lines):
        rows = log[log["target"] == f"{server.address}/{line}"]
        sent, (times, names, levels) = rows[rows["outcome"] == "sent"], map(np.array, zip(*server.edges))
        assert len(rows) >= len(own) - 1 and rows["outcome"][:-1].isin(["sent", "dead time"]).all()
        assert set(names) == {line} and levels.sum() == len(sent) and not levels[0] and not levels[-1]
        assert not (levels[1:] & levels[:-1]).any() and np.diff(sent["sample_index"]).min() >= 0.02 * RATE
        assert (times[levels == 1] - glx.origin - sent["sample_index"] / RATE > 0.002).all()


def test_a_stalled_rig_triggers_on_no_stale_spike(glx, events, calibration, nss):
    """Its samples then come one small block at a time, so that only the clock shows their age."""
    (model, unit), stalled = calibration, []

    def stall(command, answer):
        if command.startswith("FETCH") and glx.count() > RATE and not stalled:
            stalled.append(time.sleep(1.2))
        time.sleep(0.01 * bool(stalled))
        return [answer]

    glx.mangle = stall
    options = ("--model", model, "--trigger", f"{unit}={events.address}/1", "--duration", 3, "-o", "run", *ANY_PORT)
    assert nss("live", glx.address, *options)[0] == 0
    log = table("triggers")
    sent = log[log["outcome"] == "sent"]
    assert (log["outcome"] == "too old").sum() > 3 and (sent["age_ms"] <= 50).all()
    assert not sent["sample_index"].between(1.05 * RATE, 2.0 * RATE).any()


def test_spikeglx_is_read_whole_through_split_answers_and_hang_ups(glx, counts):
    rng, told = np.random.default_rng(0), []

    def tear(command, answer):
        cuts = [0, *np.unique(rng.integers(1, len(answer), 3)), len(answer)]
        pieces = [answer[a:b] for a, b in zip(cuts, cuts[1:])]
        return pieces[:1] + [b""] if command.startswith("FETCH") and rng.random() < 0.02 else pieces

    glx.mangle = tear
    with source_of(glx, told) as source:
        blocks = read_until(source, lambda found: found and found[-1].first > RATE and len(told) > 2)
    samples = np.concatenate([block.samples for block in blocks])
    assert np.array_equal(samples, counts[blocks[0].first :][: len(samples)]) and "hung up" in told[-1]


def test_too_late_is_a_gap_and_a_new_run_starts_again(glx):
    glx.kept_s = 0.1
    with source_of(glx, []) as source:
        last = read_until(source, lambda found: found and found[-1].first > 2000)[-1]
        glx.origin -= 2
        blocks = read_until(source, lambda found: found and found[-1].first > last.first + 2 * RATE)
        assert sum(len(block.samples) for block in blocks) < RATE
        glx.start()
        read_until(source, lambda found: found and found[-1].first < RATE)


@pytest.mark.parametrize(
    ("command", "answer", "words"),
    [
        ("FETCH", b"BINARY_DATA 5 999999999 uint64(0)\n", "offers 999999999 samples"),
        ("FETCH", b"BINARY_DATA 5 1 uint64(0)\n0123456789NO\n", "ended with 'NO'"),
        ("FETCH", b"x" * 100_000, "over 4096 bytes"),
        ("GETGEOMMAP", b"a=1\n" * 100_000, "lines"),
        ("GETGEOMMAP", b"head_shankPitch=0\nOK\n", "lacks a position"),
        ("GETSTREAMACQCHANS", b"99999999 0 1\nOK\n", "100000000 channels"),
        ("GETSTREAMSAMPLERATE", b"nan\nOK\n", "answered with 'nan'"),
        ("FETCH", b"BINARY", "timed out"),
    ],
    ids=range(8),
)
def test_a_bad_answer_of_spikeglx_is_named_and_survived(glx, command, answer, words, monkeypatch):
    monkeypatch.setattr(connection, "ANSWER_S", 0.5)
    told, glx.mangle = [], lambda asked, right: [answer if asked.startswith(command) else right]
    with source_of(glx, told) as source:
        assert not read_until(source, lambda _: any(words in text for text in told))
        glx.mangle = lambda _, right: [right]
        assert read_until(source, len)


def test_one_of_several_probes_has_to_be_chosen(glx):
    glx.probes = 2
    with source_of(glx, []) as source, pytest.raises(ValueError, match="--stream among: imec0, imec1"):
        read_until(source, len)
    with source_of(glx, [], "imec1.ap") as source:
        assert read_until(source, len) and source.stream.address == "2 1"


def test_a_line_of_the_ni_card_blanks_the_probe_and_the_sync_is_kept(glx, counts, nss):
    glx.traces, glx.ni = counts.copy(), np.zeros(200_000, "<i2")
    glx.traces[30_000:34_000:100] = 9000
    glx.sync[25_000:27_000], glx.ni[servers.NI_LEAD :][15_000:17_000] = 1 << 6, 1 << 3
    assert nss("live", glx.address, "--blank-ttl", "nidq:3", "--duration", 2, "-o", "run", *ANY_PORT)[0] == 0
    edges, gaps = table("ttl"), Result.load("run").gaps
    assert edges[["device", "line", "state"]].values.tolist() == [
        ["", 6, 1],
        ["", 6, 0],
        ["nidq", 3, 1],
        ["nidq", 3, 0],
    ]
    assert np.abs(edges["sample_index"] - [25_000, 27_000, 30_000, 34_000]).max() <= 2
    assert np.abs(np.array(gaps[["start", "stop"]].tolist()) - [[30_000, 34_000]]).max() < 60


@pytest.mark.parametrize("kind", ["falcon", "zmq"])
def test_nothing_is_found_or_learned_while_a_stimulus_is_on(counts, nss, kind):
    traces, codes, messages = counts.astype("f4"), np.zeros(len(counts), "u2"), []
    for start in range(1010, len(counts) - 500, 3000):
        traces[start + 60 : start + 70] -= np.hanning(10)[:, None] * [900, 500, 200, 100]
        codes[start : start + 150] = 1 << 4
    for at in range(0, len(traces), 400):
        write = rig.falcon_messages if kind == "falcon" else rig.interface_messages
        messages += write(traces[at : at + 400], at, RATE, codes[at : at + 400], codes[at - 1])
    with rig.publishing(messages) as (port, _):
        assert (
            nss("live", f"{kind}://127.0.0.1:{port}", "--blank-ttl", 5, "--idle", 0.5, "-o", "run", *ANY_PORT)[0] == 0
        )
    edges, result = table("ttl"), Result.load("run")
    assert np.array_equal(edges["sample_index"], 1 + np.flatnonzero(np.diff(codes))) and set(edges["line"]) == {5}
    assert len(result.units) == len(Model.load("run").units()) <= 5 and not codes[result.spikes["sample_index"]].any()
    assert all(unit.energy < 5000 for unit in Model.load("run").engines[0].learner.units)


@given(words=st.lists(st.sampled_from([0, 1, 5, 0x8000, 0xFFFF]), min_size=2, max_size=30), cut=st.integers(1, 29))
def test_edges_rebuild_the_words_in_any_blocks(words, cut):
    reader, words, rebuilt = Words(1), np.array(words, "u2"), np.zeros(len(words), int)
    for sample, _, line, state in reader.edges(words[:cut], 0) + reader.edges(words[cut:], cut):
        rebuilt[sample:] += (2 * state - 1) << line - 1
    assert np.array_equal(rebuilt, words)


def test_a_ttl_event_of_zmq_interface_0_2_is_read():
    content = {"type": 3, "sample_num": 4, "event_id": 1, "event_channel": 2, "timestamp": 900}
    frames = [b"EVENT\0", json.dumps({"type": "event", "content": content}).encode()]
    assert openephys.parse_interface(frames) == (900, "", 3, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--trigger", "{unit}"], "is not UNIT=TARGET"),
        (["--trigger", "{unit}=openephys://127.0.0.1:5/0"], "is not a target"),
        (["--trigger", "{unit}=spikeglx://127.0.0.1:5/a\nSTOPRUN"], "is not a target"),
        (["--trigger", "999={events}/1"], "unit 999, which the model does not report"),
        (["--trigger", "{unit}={events}/1", "--dead-ms", "1"], "at least as long"),
        (["--trigger", "{unit}={events}/1"], "does not answer: timed out"),
        (["--blank-ttl", "17"], "from 1 to 16"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(events, calibration, nss, monkeypatch, tmp_path, options, words):
    monkeypatch.setattr(pulser, "FIRST_ANSWER_S", 0.3)
    events.awake.clear()
    options = [option.format(unit=calibration[1], events=events.address) for option in options]
    source = events.address.replace("openephys", "falcon")
    code, text = nss("live", source, "--model", calibration[0], *options, "-o", "run", *ANY_PORT)
    assert code == 1 and words in text and not (tmp_path / "here/run").exists()


def test_a_trigger_follows_a_merge_and_tells_of_a_split_and_a_retirement(events):
    with router_of(f"{events.address}/1", told := []) as router:
        for event in Event("merge", 0, 4, 2), Event("split", 0, 9, 2), Event("birth", 0, 7, -1):
            router.follow(event)
        router.fire(spike(2))
        wait_for(lambda: router.counts() == {f"{events.address}/1": {"sent": 1}})
        router.follow(Event("retirement", 0, 2, -1))
        assert 9 not in router.routes and [" ".join(text.split()[2:5]) for text in told] == [
            "was merged into",
            "2 was split.",
            "2 was retired,",
        ]


def test_a_target_that_hangs_gets_one_pulse_at_most_and_ends_low(events):
    with router_of(name := f"{events.address}/1", told := []) as router:
        events.awake.clear()
        for _ in range(30):
            router.fire(spike(4))
            time.sleep(0.003)
        wait_for(lambda: sum(router.counts()[name].values()) == 30)
        assert router.counts()[name] == {"unanswered": 1, "target down": 29}
        events.awake.set()
        wait_for(lambda: "answers again" in told[-1])
        assert sum(level for *_, level in events.edges) <= 1 and not events.edges[-1][2]
        router.fire(spike(4, age_s=0.6))
        router.fire(spike(4))
        wait_for(lambda: router.counts()[name].get("sent") == router.counts()[name].get("too old") == 1)


def test_an_idle_spikeglx_target_is_kept_from_hanging_up(glx, monkeypatch):
    monkeypatch.setattr(pulser, "ALIVE_S", 0.05)
    glx.silence_s = 0.5
    with router_of(f"{glx.address}/Dev1/port0", told := []) as router:
        time.sleep(1)
        router.fire(spike(4))
        wait_for(lambda: any(level for *_, level in glx.edges))
    assert not told


def test_an_error_in_mid_pulse_leaves_the_line_low(glx, events, calibration, nss, monkeypatch):
    def fail(*_):
        if any(level for *_, level in events.edges):
            raise ValueError("broken")

    monkeypatch.setattr("spikeinterface_nss.acquisition.announcer.UnitAnnouncer.announce", fail)
    trigger = ("--trigger", f"{calibration[1]}={events.address}/1", "--pulse-ms", 10_000, "--max-delay-ms", 1000)
    code, text = nss("live", glx.address, "--model", calibration[0], *trigger, "-o", "run", *ANY_PORT)
    assert code == 1 and "broken" in text and [level for *_, level in events.edges][:3] == [0, 1, 0]
    assert events.edges[2][0] - events.edges[1][0] < 9 and not events.edges[-1][2]


def test_a_late_subscriber_gets_the_verdicts_and_ctrl_c_lowers_the_line(glx, events, calibration, tmp_path):
    (model, unit), known = calibration, dict(Model.load(calibration[0]).units()[["unit_id", "quality"]].tolist())
    command = [*COMMAND, "live", glx.address, "--model", model, *ANY_PORT]
    command += ["--trigger", f"{unit}={events.address}/1", "--pulse-ms", "10000", "--max-delay-ms", "1000", "-o", "run"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as run, zmq.Context() as context:
        try:
            address = run.stdout.readline().split()[2].rstrip(";")
            wait_for(lambda: len(events.edges) == 2 and (tmp_path / "run/sorter_output/model.nss").exists())
            for socket in context.socket(zmq.SUB), context.socket(zmq.SUB):
                socket.rcvtimeo = 10_000
                socket.subscribe("nss/1/quality/")
                socket.connect(address)
                heard = [json.loads(socket.recv_multipart()[1]) for _ in known]
                assert {message["unit_id"]: message["quality"] for message in heard} == known
            interrupt(run, tmp_path)
            assert run.wait(30) == 0 and events.edges[2][0] - events.edges[1][0] < 9.5 and not events.edges[-1][2]
        finally:
            run.kill()
            context.destroy(0)


def test_a_models_units_keep_their_verdicts_on_more_of_the_same(tetrode, calibration):
    from spikeinterface_nss import OnlineSorter

    sorter = OnlineSorter(RATE, 4, model=calibration[0])
    before = sorter.verdicts[["unit_id", "quality"]].tolist()
    for chunk in np.split(np.rint(tetrode.traces[200_000:] / 0.195), 30):
        sorter.process(chunk)
        assert {pair for pair in before if pair[1] == "good"} <= set(sorter.verdicts[["unit_id", "quality"]].tolist())


def test_the_model_is_on_disk_soon_after_the_first_unit(counts, nss, monkeypatch):
    counts.tofile("data.bin")
    monkeypatch.setattr("spikeinterface_nss.engine.runner.Runner.save", lambda *_: None)  # as a kill would have it
    options = ("--rate", RATE, "--channels", 4, "--speed", 4, "--block-ms", 5, "-o", "run", *ANY_PORT)
    assert nss("live", "data.bin", *options)[0] == 0 and len(Model.load("run").units())


def test_the_model_that_a_run_starts_from_is_on_disk_at_once(counts, calibration, nss, monkeypatch):
    counts.tofile("data.bin")
    monkeypatch.setattr("spikeinterface_nss.engine.runner.Runner.save", lambda *_: None)  # as a kill would have it
    options = ("--rate", RATE, "--channels", 4, "--duration", 0.1, "--model", calibration[0], "-o", "run", *ANY_PORT)
    assert nss("live", "data.bin", *options)[0] == 0 and calibration[1] in Model.load("run").units()["unit_id"]


def test_the_present_is_known_through_a_stall_and_forgives_only_a_clocks_drift(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(rig_clock.time, "perf_counter", lambda: now[0])
    clock = rig_clock.RigClock(1000.0)
    for end in range(10, 2010, 10):
        now[0] += 0.01 * (1 + 1e-4)
        clock.hear(end)
    assert clock.sample() == pytest.approx(2000)
    now[0] += 0.3
    clock.hear(2010)
    assert clock.sample() == pytest.approx(2300, abs=3)
    for end in range(2020, 4020, 10):  # a link that delivers 99% of the rate
        now[0] += 0.0101
        clock.hear(end)
    assert clock.sample() == pytest.approx(4320, abs=1)


def outlet_of(pylsl, name, channels=4, rate=RATE):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", channels, rate, pylsl.cf_int16, name))


def test_an_lsl_stream_is_sorted_and_a_unit_gives_markers(pylsl, counts, short, calibration, nss):
    (model, unit), outlet, markers = calibration, outlet_of(pylsl, "wires"), []

    def play():
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "fired", timeout=60)[0], recover=False)
        inlet.open_stream(10)
        outlet.wait_for_consumers(60)
        for start in range(0, 3 * RATE, 100):
            if not 30_000 <= start < 31_000:
                outlet.push_chunk(counts[start : start + 100], 500 + (start + 99) / RATE)
            time.sleep(0.004)
            markers.extend(inlet.pull_chunk()[0] if start < 50_000 else [])

    (thread := threading.Thread(target=play)).start()
    options = ("--model", model, "--trigger", f"{unit}=lsl:fired", "--max-delay-ms", 2000, "--idle", 1, "-o", "run")
    code, text = nss("live", "lsl:wires", *options, *ANY_PORT)
    thread.join()
    samples = (result := Result.load("run")).spikes["sample_index"]
    assert code == 0 and "1000 samples dropped" in text and result.start_times_s == pytest.approx([500])
    assert len(samples) > 60 and np.mean(np.abs(samples[:, None] - short.frames).min(axis=1) < 8) > 0.95
    assert len(markers) > 10 and {marker for (marker,) in markers} == {str(unit)}


def test_an_lsl_stream_that_comes_back_is_read_on_and_one_without_a_rate_is_refused(pylsl, counts):
    with closing(lsl.LslSource("again", lambda *_: None)) as source:
        for turn in range(2):
            outlet = outlet_of(pylsl, "again")
            read_until(source, lambda _, outlet=outlet: outlet.have_consumers())
            outlet.push_chunk(counts[:1], 10.0 + 5 * turn)
            assert read_until(source, len)[0].first == 5 * RATE * turn
            del outlet
    outlet = outlet_of(pylsl, "irregular", rate=0)
    with closing(lsl.LslSource("irregular", print)) as source, pytest.raises(ValueError, match="at a fixed rate"):
        read_until(source, lambda _: not outlet)
