"""`nss live --view`, from the outside."""

import http.client
import json
import re
import subprocess
import sys
import time
from contextlib import closing

import psutil
import pytest

from benchmarks import browser, servers
from spikeinterface_nss.report.view.viewer import Viewer


def ask(port, path, method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=100)) as connection:
        connection.request(method, path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


def until(condition):
    for _ in range(1000):
        if found := condition():
            return found
        time.sleep(0.1)
    raise TimeoutError


@pytest.mark.slow
@pytest.mark.skipif(browser.PROGRAM is None, reason="Chromium is not installed")
def test_the_page_shows_a_run_only_to_this_computer_and_ends_with_it(short, counts, sort, tmp_path):
    model, result = sort(short, counts)
    model.save(tmp_path / "model.nss")
    with open(tmp_path / "data.bin", "wb") as file:
        file.writelines([counts.tobytes()] * 20)
    unit = result.units["unit_id"][result.units["snr"].argmax()]
    command = [sys.executable, "-u", "-m", "spikeinterface_nss.cli", "live", "data.bin", "--view", "-o", "run"]
    command += ["--rate", "20000", "--channels", "4", "--model", "model.nss", "--publish", "tcp://127.0.0.1:*"]
    with closing(servers.NetworkEvents()) as target:
        command += ["--trigger", f"{unit}={target.address}/1"]
        run = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
        try:
            port = int(next(re.search(r"127.0.0.1:(\d+)/", line) for line in run.stdout if "Watch" in line)[1])
            (viewer,) = [child for child in psutil.Process(run.pid).children() if child.net_connections()]
            assert {link.laddr.ip for link in viewer.net_connections()} == {"127.0.0.1"}
            until(lambda: any(u["signal"] for u in (json.loads(ask(port, "/contents")[1]) or {"units": []})["units"]))
            until(lambda: json.loads(ask(port, "/pulse")[1])["triggers"][0]["counts"].get("sent"))
            page = browser.document(f"http://127.0.0.1:{port}/", "--virtual-time-budget=1200").partition("<script")[0]
            for title in "Spikes; unit", "Longest delay", "Waveforms", "Features", "Autocorrelogram", "Presence":
                assert f'aria-label="{title}' in page
            assert re.search(f"Unit {unit} to {target.address}/1: <b>[1-9][0-9]* sent", page)
            assert ask(port, "/", Host=f"localhost:{port}")[0] == 200
            for host in "example.org", f"127.0.0.1.example.org:{port}", "localhost:1@example.org", "":
                assert ask(port, "/pulse", Host=host)[0] == 403
            assert ask(port, "/../model.nss")[0] == 404 and ask(port, "/", "POST")[0] == 501
        finally:
            run.kill()
            run.wait()
            run.stdout.close()
    until(lambda: not viewer.is_running() or viewer.status() == psutil.STATUS_ZOMBIE)


@pytest.mark.slow
def test_the_page_ends_with_the_counts_that_the_terminal_gives(short, counts, sort, nss, tab, monkeypatch):
    model, result = sort(short, counts)
    model.save("model.nss")
    counts[:20_000].tofile("data.bin")
    unit = result.units["unit_id"][result.units["snr"].argmax()]

    def open_in_browser(viewer):
        tab.open(viewer.address)
        tab.until("live.pulse")
        return viewer

    monkeypatch.setattr(Viewer, "__enter__", open_in_browser)
    command = ["live", "data.bin", "--view", "--rate", 20000, "--channels", 4, "--model", "model.nss", "--no-learn"]
    with closing(servers.NetworkEvents()) as target:
        code, printed = nss(*command, "--publish", "tcp://127.0.0.1:*", "--trigger", f"{unit}={target.address}/1")
    tab.until("document.title.includes('ENDED')")
    spikes = re.search(r"(\d+ spikes) of", printed)[1]
    assert code == 0 and f"ended normally: 1.0 s, {spikes}" in tab.text("#state")
    assert tab.text(".trigger").endswith(re.search(r"Triggers to (.*)\.", printed)[1])
