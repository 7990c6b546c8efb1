"""The releases and the settings that labs have, and the timers of Windows."""

import queue
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from loops import ANY_PORT, RATE, router_of, spike, wait_for

from benchmarks import rig, servers
from spikeinterface_nss.acquisition import openephys, timers
from spikeinterface_nss.acquisition.spikeglx.source import SpikeGlxSource
from spikeinterface_nss.acquisition.ttl import Words
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow


@pytest.fixture
def glx(short, counts):
    with closing(servers.SpikeGlx(counts, RATE, short.positions)) as server:
        yield server


def levels(target):
    return [level for *_, level in target.edges]


@pytest.mark.parametrize(
    ("release", "lines"), [(20230326, "Dev1/port0/line2"), (20241215, "Dev1/port0/line2"), (20241215, "obx0/3")]
)
def test_each_release_of_spikeglx_gets_a_pulse_in_its_own_words(glx, release, lines):
    glx.release = release
    glx.start()
    with router_of(f"{glx.address}/{lines}", []) as router:
        router.fire(spike(4))
        wait_for(lambda: levels(glx) == [0, 1, 0])
    assert {name for _, name, _ in glx.edges} == {lines}


def test_a_release_that_is_too_old_is_refused_by_name(glx, nss):
    glx.release = 20201103
    code, text = nss("live", glx.address, "-o", "run", *ANY_PORT)
    assert code == 1 and "SpikeGLX 20201103" in text and "20220101 or later" in text
    with pytest.raises(OSError, match="release 20201103, and a OneBox's outputs need 20241215"):
        router_of(f"{glx.address}/obx0/3", [])


def test_a_release_that_takes_an_empty_fetch_for_an_error_loses_no_sample(glx, counts):
    glx.release, told, blocks = 20220101, [], []
    glx.start()
    count = glx.count
    glx.count = lambda kind="2": count(kind) // 600 * 600  # pauses of 30 ms
    with closing(SpikeGlxSource(*glx.server_address, None, (), lambda _, text: told.append(text))) as source:
        while len(blocks) < 30:
            blocks += filter(None, [source.read(0.1)])
    samples = np.concatenate([block.samples for block in blocks])
    assert not told and np.array_equal(samples, counts[blocks[0].first :][: len(samples)])


@pytest.mark.parametrize("kind", ["onebox", "network events"])
def test_a_target_counts_as_down_until_its_rig_is_acquiring(glx, events, kind):
    events.is_acquiring = False
    server, name = (glx, f"{glx.address}/obx0/0") if kind == "onebox" else (events, f"{events.address}/1")
    with router_of(name, told := []) as router:
        router.fire(spike(4))
        wait_for(lambda: router.counts() == {name: {"target down": 1}})
        events.is_acquiring = True
        glx.start()
        wait_for(lambda: "line is low" in told[-1])
        router.fire(spike(4))
        wait_for(lambda: router.counts()[name].get("sent"))
    assert levels(server)[:3] == [0, 1, 0] and "sends no pulses yet" in told[0]


def test_a_stop_of_acquisition_in_mid_pulse_is_not_taken_for_a_low_line(events):
    with router_of(f"{events.address}/1", told := [], pulse_s=100) as router:
        router.fire(spike(4))
        wait_for(lambda: levels(events) == [0, 1])
        events.is_acquiring = False
    assert "did not confirm that its line is low" in told[-1]


@pytest.mark.parametrize("kind", ["saved subset", "shank"])
def test_a_model_of_some_channels_finds_them_among_the_rigs(short, counts, calibration, nss, kind):
    """The tetrode's pattern of contacts comes three times. The model's is the middle one."""
    step = np.array([0, 100] if kind == "saved subset" else [250, 0])
    positions = np.concatenate([short.positions + [11, 200] + step * place for place in (-1, 0, 1)])
    traces = np.hstack([counts[::-1], counts, counts[::-1]])
    with closing(servers.SpikeGlx(traces, RATE, positions)) as glx:
        glx.saved = range(4, 8) if kind == "saved subset" else range(12)
        answer = glx.answer  # the run begins when it is first asked for, however long the command takes to start
        glx.answer = lambda line: (glx.origin < np.inf or glx.start(), answer(line))[1]
        code, text = nss("live", glx.address, "--model", calibration[0], "--duration", 1, "-o", "run", *ANY_PORT)
    samples = Result.load("run").spikes["sample_index"]
    assert code == 0 and "4 of the 12 channels, from AP4 to AP7" in text
    assert len(samples) > 15 and np.mean(np.abs(samples[:, None] - short.frames).min(axis=1) < 8) > 0.9


def test_the_stale_sample_before_each_of_falcons_events_makes_no_edge():
    rng, size = np.random.default_rng(0), 64
    true = sum(
        np.repeat(rng.random(1000) < 0.5, length)[:6400].astype("u2") << bit for bit, length in [(0, 24), (3, 40)]
    )
    buffer, words, edges = np.zeros(size, "u2"), Words(1), []
    for first in range(0, len(true), size):
        block = true[first : first + size]
        is_written = np.r_[block[1:] == block[:-1], True]
        buffer[is_written] = block[is_written]
        message = rig.falcon_messages(np.zeros((size, 1), "f4"), first, RATE, buffer)[0][0]
        edges += openephys.parse_falcon(message, None, words).edges
    for line in 1, 4:
        found, expected = ([e for e in own if e.line == line] for own in (edges, Words(1).edges(true, 0)))
        assert [edge.state for edge in found] == [edge.state for edge in expected]
        assert all(abs(a.sample_index - b.sample_index) <= 1 for a, b in zip(found, expected))


def test_sample_numbers_beyond_32_bits_are_kept(counts, calibration, nss):
    first = 2**31 - 10_000
    codes = (np.arange(400) == 100).cumsum().astype("u2") * (np.arange(400) < 200)
    starts = range(0, 30_000, 400)
    messages = [rig.falcon_messages(counts[at : at + 400].astype("f4"), first + at, RATE, codes)[0] for at in starts]
    with rig.publishing(messages) as (port, _):
        options = "--model", calibration[0], "--idle", 1, "-o", "run", *ANY_PORT
        assert nss("live", f"falcon://127.0.0.1:{port}", *options)[0] == 0
    samples = Result.load("run").spikes["sample_index"]
    assert first <= samples.min() < 2**31 < samples.max() < first + 30_000
    assert np.loadtxt("run/sorter_output/ttl.csv", "i8", delimiter=",", skiprows=1, usecols=1)[-1] == first + 29_800


@pytest.mark.parametrize("sleep_ticks", [False, True])
@pytest.mark.parametrize("pulse_s", [0.0005, 0.002, 0.025, 1.0])
def test_a_wait_ends_on_time_though_the_system_ticks_as_windows_does(monkeypatch, sleep_ticks, pulse_s):
    """The clock is imitated too, so that this computer's load does not matter."""
    clock = SimpleNamespace(now=0.004)

    def wait(seconds, ticks):
        clock.now += 1e-5 + seconds
        clock.now += -clock.now % 0.0156 if ticks and seconds else 0

    def get(timeout):
        wait(timeout, ticks=True)
        raise queue.Empty

    imitation = SimpleNamespace(perf_counter=lambda: clock.now, sleep=lambda seconds: wait(seconds, sleep_ticks))
    monkeypatch.setattr(timers, "time", imitation)
    is_fine = timers.has_fine_sleep.__wrapped__()
    monkeypatch.setattr(timers, "has_fine_sleep", lambda: is_fine)
    end = clock.now + pulse_s
    timers.sleep_until(end, SimpleNamespace(empty=lambda: True, get=get))
    assert is_fine != sleep_ticks and end <= clock.now < end + 1e-4


def test_a_long_wait_ends_when_it_is_interrupted():
    interruptions = queue.SimpleQueue()
    interruptions.put(None)
    timers.sleep_until(end := time.perf_counter() + 1000, interruptions)
    assert time.perf_counter() < end
