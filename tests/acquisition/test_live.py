"""`nss live` against loopback servers and growing files."""

import json
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import flatbuffers
import numpy as np
import pytest
import spikeinterface as si
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import rig
from benchmarks.rig import publishing as server
from spikeinterface_nss import OnlineSorter
from spikeinterface_nss.acquisition import backlog, files, openephys, publisher
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.storage.messages import body_of, spike_body
from spikeinterface_nss.storage.result import Result

RATE, FIRST, BLOCK = 20_000, 7_000_000, 400
ANY_PORT = ("--publish", "tcp://127.0.0.1:*")
MESSAGES = {"falcon": rig.falcon_messages, "zmq": rig.interface_messages}


@pytest.fixture(scope="module")
def causal(short, counts, sort):
    return sort(short, counts, causal=True)[1].spikes


def assert_spikes(folder, causal, first):
    spikes = Result.load(folder).spikes
    assert len(spikes) > 100 and np.array_equal(spikes["sample_index"] - first, causal["sample_index"])
    assert np.array_equal(spikes[["unit_id", "amplitude"]], causal[["unit_id", "amplitude"]])
    assert len(si.load(folder).to_spike_vector()) == len(spikes)


def blocks(kind, traces, first):
    parts = (MESSAGES[kind](traces[at : at + BLOCK], first + at, RATE) for at in range(0, len(traces), BLOCK))
    return [message for part in parts for message in part]


@pytest.mark.parametrize("kind", MESSAGES)
def test_a_plugins_stream_gives_the_causal_spikes(counts, causal, nss, kind):
    with server(blocks(kind, counts, FIRST)) as (port, beats):
        assert nss("live", f"{kind}://127.0.0.1:{port}", *ANY_PORT, "--idle", 0.5, "-o", "run")[0] == 0
    assert_spikes("run", causal, FIRST)
    assert kind == "falcon" or beats[0]["type"] == "heartbeat"


@pytest.mark.parametrize("kind", ["spikeglx", "open_ephys"])
@pytest.mark.slow
def test_a_growing_file_gives_the_causal_spikes(counts, causal, write_as, nss, tmp_path, kind):
    path = write_as[kind](tmp_path / "rig", counts, FIRST)
    data = path.read_bytes()

    def grow():
        for start in range(0, len(data), 33_333):
            file.write(data[start : start + 33_333])
            time.sleep(0.01)

    with open(path, "wb", buffering=0) as file:
        (thread := threading.Thread(target=grow)).start()
        assert nss("live", f"follow:{path}", *ANY_PORT, "--duration", 10, "-o", "run")[0] == 0
        thread.join()
    assert_spikes("run", causal, FIRST)


def six_fields(samples, number):
    builder = flatbuffers.Builder(0)
    values = builder.CreateNumpyVector(np.ascontiguousarray(samples.T, "<f4").ravel())
    builder.StartObject(6)
    builder.PrependUOffsetTRelativeSlot(0, values, 0)
    for slot, value in ((1, samples.shape[1]), (2, len(samples)), (5, RATE)):
        builder.PrependUint32Slot(slot, value, 0)
    builder.PrependUint64Slot(3, number % 2**64, 0)
    builder.PrependUint64Slot(4, 1, 0)
    builder.Finish(builder.EndObject())
    return [bytes(builder.Output())]


def whole_buffer(samples, number):
    """As ZMQ Interface 0.2 sends it."""
    values = np.pad(samples.T, ((0, 0), (0, 1024 - len(samples)))).astype("<f4")
    content = {"n_channels": len(values), "n_samples": 1024, "n_real_samples": len(samples)}
    content |= {} if number is None else {"timestamp": number, "sample_rate": RATE}
    return [b"DATA\0", json.dumps({"message_no": 1, "type": "data", "content": content}).encode(), values.tobytes()]


@pytest.mark.parametrize(("kind", "write"), [("falcon", six_fields), ("zmq", whole_buffer)])
@pytest.mark.parametrize("is_early", [False, True])
def test_the_plugins_for_gui_0_5_give_every_sample_its_number(counts, kind, write, is_early):
    starts = np.cumsum([0, 300, 520, 256, 700, 700, 64]).tolist()
    messages = [write(counts[a:b], a - (b - a) * is_early) for a, b in zip(starts, starts[1:])]
    opening = {"falcon": openephys.FalconSource, "zmq": openephys.InterfaceSource}[kind]
    with server(messages) as (port, _), closing(opening("127.0.0.1", port, pytest.fail)) as source:
        found = [source.read(5) for _ in messages]
    assert [block.first for block in found] == starts[:-1]
    assert np.array_equal(np.concatenate([block.samples for block in found]), counts[: starts[-1]])


@pytest.mark.slow
def test_a_zmq_interface_without_sample_numbers_names_the_version_needed(counts, nss):
    with server([whole_buffer(counts[:100], None)]) as (port, _):
        code, text = nss("live", f"zmq://127.0.0.1:{port}", *ANY_PORT)
    assert code == 1 and "Version 0.2 or later" in text


@pytest.mark.slow
def test_zmq_channels_that_are_no_electrodes_are_left_out(counts, nss):
    names, messages = ["CH1", "CH2", "AUX1", "CH3", "CH4", "ADC1"], blocks("zmq", counts[:4000, [0, 1, 0, 2, 3, 0]], 0)
    for message in messages:
        header = json.loads(message[1])
        header["content"]["channel_name"] = names[header["content"]["channel_num"]]
        message[1] = json.dumps(header).encode()
    with server(messages) as (port, _):
        code, text = nss("live", f"zmq://127.0.0.1:{port}", *ANY_PORT, "--tetrodes", "--duration", 0.2, "-o", "run")
    assert code == 0 and "Sorting 4 channels" in text and "AUX1, ADC1 (no electrode)" in text
    assert "No units were found. The recording lasts only 0.2 s" in text


@settings(max_examples=100)
@given(
    key=st.sampled_from(["n_channels", "n_samples", "n_real_samples", "timestamp", "sample_rate", "channel_name"]),
    value=st.one_of(st.none(), st.integers(-2, 5000), st.floats(), st.text(max_size=2), st.just([1])),
)
def test_a_damaged_zmq_header_is_a_message_or_malformed(key, value):
    envelope, header, values = whole_buffer(np.ones((8, 4)), 5)
    (header := json.loads(header))["content"][key] = value
    try:
        message = openephys.parse_interface([envelope, json.dumps(header).encode(), values])
    except openephys.MALFORMED:
        return
    assert message is None or (len(message.values) == 4 and message.values[:, :8].all())


@pytest.mark.slow
def test_following_open_ephys_0_5_takes_its_probe_and_its_sample_numbers(counts, write_as, nss, tmp_path):
    path = write_as["open_ephys"](tmp_path, counts[:2000], FIRST, stream="Neuropix-PXI-100.ProbeA-AP", old=True)
    places = write_as["neuropixels_settings"](tmp_path, 4)
    assert nss("live", f"follow:{path}", *ANY_PORT, "--duration", 0.1, "-o", "run")[0] == 0
    model = Model.load("run")
    assert Result.load("run").first_samples == [FIRST] and model.intake.shifts.any()
    assert np.array_equal(model.groups[0].locations[:, :2], places - [11, 0])


@pytest.mark.slow
def test_a_replay_gives_the_causal_spikes_and_a_model_to_start_from(counts, causal, nss):
    counts.tofile("data.bin")
    replay = ("live", "data.bin", "--rate", RATE, "--channels", 4, "--speed", 50, "--block-ms", 5, *ANY_PORT)
    assert nss(*replay, "-o", "run")[0] == 0
    assert_spikes("run", causal, 0)
    assert nss(*replay, "--model", "run", "--duration", 1, "-o", "second")[0] == 0
    assert set(causal["unit_id"]) <= set(Result.load("second").spikes["unit_id"])
    assert nss("report", "second")[0] == 0


@pytest.mark.parametrize("kind", MESSAGES)
@pytest.mark.slow
def test_gaps_restarts_and_rubbish_are_reported_and_survived(short, counts, nss, kind):
    rubbish = [[b"\xff" * 40], [b"DATA\0", b"{", b""], [b""]]
    messages = blocks(kind, counts[:150_000], FIRST) + rubbish + blocks(kind, counts[151_000:160_000], FIRST + 151_000)
    messages += blocks(kind, counts[190_000:], FIRST + 190_000) + blocks(kind, counts[:20_000], 0)
    with server(messages) as (port, _):
        code, text = nss("live", f"{kind}://127.0.0.1:{port}", *ANY_PORT, "--idle", 0.5, "-o", "run")
    assert code == 0 and all(words in text for words in ("malformed", "restarted", "31000 samples dropped"))
    result = Result.load("run")
    spikes, gaps = result.spikes, result.gaps
    assert np.abs(np.c_[gaps["start"], gaps["stop"]] - FIRST - [[150_000, 151_000], [160_000, 190_000]]).max() < 40
    for samples in (
        spikes["sample_index"][spikes["sample_index"] > FIRST + 151_000] - FIRST,
        spikes["sample_index"][spikes["segment_index"] == 1],
    ):
        assert len(samples) > 20 and np.mean(np.abs(samples[:, None] - short.frames).min(axis=1) < 8) > 0.9


@settings(max_examples=300)
@given(place=st.integers(0, 150), value=st.integers(0, 255), cut=st.booleans())
def test_a_damaged_falcon_message_is_a_block_or_malformed(place, value, cut):
    message = bytearray(rig.falcon_messages(np.ones((8, 4)), 5, RATE)[0][0])
    message[place] = value
    try:
        block = openephys.parse_falcon(bytes(message[: place if cut else None]))
    except openephys.MALFORMED:
        return
    assert block.samples.size == 32


def test_a_spikes_quick_message_is_the_usual_one():
    fields = {"segment": 1, "sample_index": 2**40, "amplitude": float(np.float32(7.1)), "age_ms": 1e-3}
    assert spike_body(5, 3, *fields.values()) == body_of(5, 3, fields)


def test_a_slow_subscriber_is_reported_and_delays_no_other(monkeypatch):
    monkeypatch.setattr(publisher, "QUEUED", 100)
    problems = []
    with (
        closing(publisher.Publisher("tcp://127.0.0.1:*", lambda kind, _: problems.append(kind))) as out,
        zmq.Context() as context,
    ):
        slow, quick = context.socket(zmq.SUB), context.socket(zmq.SUB)
        slow.rcvhwm, slow.rcvbuf = 1, 1024
        for socket, topic in ((slow, "nss/"), (quick, "nss/1/spike/3/")):
            socket.subscribe(topic)
            socket.connect(out.address)
            out.socket.recv()
        for index in range(600):
            out.subscriptions()
            out.send("spike", 3, padding="x" * 50_000)
            assert quick.poll(5000) and json.loads(quick.recv_multipart()[1])["sequence"] == index
        context.destroy(0)
    assert "slow subscriber" in problems


def test_spikes_go_to_whoever_wants_them_now_and_are_numbered_regardless():
    def wait_for(wanted):
        while out.wanted != wanted:
            assert out.socket.poll(5000)
            out.listen()

    with closing(publisher.Publisher("tcp://127.0.0.1:*", print)) as out, zmq.Context() as context:
        out.send_spike(3, 0, 100, 9.0, 1.0)
        leaving, staying = context.socket(zmq.SUB), context.socket(zmq.SUB)
        for socket in leaving, staying:
            socket.subscribe("nss/1/spike/3/")
            socket.connect(out.address)
            assert out.socket.poll(5000) and out.subscriptions() == {b"nss/1/spike/3/"}
        leaving.close(0)
        time.sleep(0.1)
        out.listen()
        for unit in 30, 3:
            out.send_spike(unit, 0, 200, 9.0, 1.0)
        assert staying.poll(5000)
        assert json.loads(staying.recv_multipart()[1]).items() >= {"unit_id": 3, "sequence": 1}.items()
        staying.close(0)
        wait_for(())


@pytest.fixture
def sent(monkeypatch):
    sent = []
    monkeypatch.setattr(publisher.Publisher, "listen", lambda out: setattr(out, "wanted", (b"",)))
    monkeypatch.setattr(publisher.Publisher, "_send", lambda _, topic, body: sent.append(json.loads(body)))
    return sent


@pytest.mark.slow
def test_a_spikes_age_counts_from_the_end_of_the_file(counts, write_as, nss, tmp_path, sent):
    path = write_as["open_ephys"](tmp_path, counts, FIRST)
    assert nss("live", f"follow:{path}", *ANY_PORT, "--idle", 0.2, "-o", "run")[0] == 0
    samples, ages = np.array([(spike["sample_index"], spike["age_ms"]) for spike in sent if "age_ms" in spike]).T
    assert len(ages) > 100 and np.allclose(ages, (FIRST + len(counts) - 1 - samples) / RATE * 1e3, atol=1e-3)


@pytest.mark.parametrize("kind", ["follow", "falcon", "replay"])
@pytest.mark.slow
def test_a_run_that_is_too_far_behind_skips_to_the_present(counts, write_as, nss, tmp_path, sent, kind):
    path, messages = write_as["open_ephys"](tmp_path, counts, 0), blocks("falcon", counts, 0)
    assert nss("sort", path, "-o", "model", "--no-report")[0] == 0
    options = (*ANY_PORT, "--model", "model", "--max-delay-ms", 50, "--idle", 0.5, "-o", "run")
    if kind == "falcon":
        with server(messages) as (port, _):
            code, text = nss("live", f"falcon://127.0.0.1:{port}", *options)
    else:
        code, text = nss("live", *([f"follow:{path}"] if kind == "follow" else [path, "--speed", 5000]), *options)
    result = Result.load("run")
    assert code == 0 and "skipped to the present" in text and result.num_samples == [len(counts)]
    assert np.sum(result.gaps["stop"] - result.gaps["start"]) > len(counts) / 2
    assert all(message.get("age_ms", 0) <= 50 for message in sent)


def test_blocks_beyond_the_backlogs_room_stay_with_the_sender(counts, monkeypatch):
    monkeypatch.setattr(backlog, "MAX_BYTES", 50_000)
    messages = blocks("falcon", counts[:20_000], 0)
    with server(messages) as (port, _), closing(openephys.FalconSource("127.0.0.1", port, pytest.fail)) as source:
        for index in range(len(messages)):
            assert source.read(5).first == index * BLOCK
            assert source.unread() >= len(source.waiting) * BLOCK and len(source.waiting) < 9


@pytest.mark.slow
def test_following_keeps_the_breaks_in_the_sample_numbers(short, counts, write_as, nss, tmp_path):
    kept = np.r_[:130_000, 133_000:160_000, 185_000 : len(counts)]
    path = write_as["open_ephys"](tmp_path, counts[kept], FIRST + kept)
    code, text = nss("live", f"follow:{path}", *ANY_PORT, "--idle", 0.2, "-o", "run")
    samples = Result.load("run").spikes["sample_index"] - FIRST
    samples = samples[samples > 133_000]
    assert code == 0 and "28000 samples dropped" in text and samples.max() > 185_000
    assert np.mean(np.abs(samples[:, None] - short.frames).min(axis=1) < 8) > 0.9


def test_frames_wait_for_their_numbers_but_not_for_ever(tmp_path, monkeypatch):
    np.zeros((300, 2), "<i2").tofile(path := tmp_path / "continuous.dat")
    numbers, written = np.r_[50:200, 900:1050], [100]
    with closing(files.GrowingFile(path, RATE, 2, lambda: numbers[: written[0]], lambda _: False)) as source:
        found = [source.read(0), source.read(0)]
        written[0] = 200
        found += [source.read(0), source.read(0), source.read(0)]
        monkeypatch.setattr(files, "NUMBERS_LAG_S", 0.0)
        found += [source.read(0)]
    spans = [block and (block.first, len(block.samples)) for block in found]
    assert spans == [(50, 100), None, (150, 50), (900, 50), None, (950, 100)]
    with closing(files.GrowingFile(path, RATE, 2, lambda: np.full(300, 7), lambda _: False)) as source:
        assert (block := source.read(0)).first == 7 and len(block.samples) == 300  # those are no clock


def test_a_channel_that_is_unticked_is_reported_and_costs_no_block(counts):
    messages, told = blocks("zmq", counts[: 12 * BLOCK, [0, 1, 2, 3, 0]], 0), []
    is_sent = np.ones((12, 5), bool)
    is_sent[4:8, 3] = is_sent[:6, 4] = False
    with (
        server([message for message, kept in zip(messages, is_sent.ravel()) if kept]) as (port, _),
        closing(openephys.InterfaceSource("127.0.0.1", port, lambda _, text: told.append(text))) as source,
    ):
        found = [source.read(5) for _ in range(12)]
    samples = np.concatenate([block.samples for block in found])
    assert [block.first for block in found] == list(range(0, 12 * BLOCK, BLOCK))
    assert (
        np.array_equal(samples[:, :3], counts[: 12 * BLOCK, :3]) and np.isnan(samples[4 * BLOCK : 8 * BLOCK, 3]).all()
    )
    assert np.array_equal(samples[9 * BLOCK :], counts[9 * BLOCK : 12 * BLOCK])
    assert len(told) == 3 and "no longer sends" in told[0] and "is not sorted" in told[1] and "again" in told[2]


@pytest.mark.slow
def test_each_units_birth_and_verdict_are_published(counts, nss, sent):
    with server(blocks("falcon", counts, FIRST)) as (port, _):
        assert nss("live", f"falcon://127.0.0.1:{port}", *ANY_PORT, "--idle", 0.5, "-o", "run")[0] == 0
    verdicts = {message["unit_id"]: message for message in sent if "quality" in message}
    assert len(verdicts) > 2 and verdicts.keys() == {message["unit_id"] for message in sent if "kind" in message}
    for message in verdicts.values():
        assert message["sample_index"] > FIRST and message["quality_reason"] and message["match_confidence"] is None


@pytest.mark.slow
def test_a_kill_loses_no_published_spike(counts, tmp_path):
    counts.tofile(tmp_path / "data.bin")
    command = [
        sys.executable,
        "-u",
        "-m",
        "spikeinterface_nss.cli",
        "live",
        "data.bin",
        "--rate",
        str(RATE),
        "--channels",
        "4",
    ]
    options = ["--speed", "2", "--save-every", "1", "-o", "run", *ANY_PORT]
    with (
        subprocess.Popen(command + options, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as run,
        zmq.Context() as context,
    ):
        try:
            socket = context.socket(zmq.SUB)
            socket.rcvtimeo = 60_000
            socket.subscribe("nss/1/spike/")
            socket.connect(run.stdout.readline().split()[2].rstrip(";"))
            heard = [json.loads(socket.recv_multipart()[1]) for _ in range(40)]
        finally:
            run.kill()
            context.destroy(0)
    sorting = si.load(Path(tmp_path / "run"))
    assert all(spike["sample_index"] in sorting.get_unit_spike_train(spike["unit_id"]) for spike in heard[:35])
    assert OnlineSorter.load(tmp_path / "run").process(counts[:100]).dtype.names[0] == "sample_index"
