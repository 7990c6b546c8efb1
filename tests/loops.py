"""What the tests of a closed loop share."""

import os
import signal
import sys
import time
from contextlib import closing

import pandas as pd

from spikeinterface_nss.acquisition.triggers import pulser
from spikeinterface_nss.acquisition.triggers.router import TriggerRouter

RATE = 20_000
ANY_PORT = "--publish", "tcp://127.0.0.1:*"


def wait_for(is_done, most_s=20):
    deadline = time.perf_counter() + most_s
    while not is_done():
        assert time.perf_counter() < deadline
        time.sleep(0.01)


def table(name):
    return pd.read_csv(f"run/sorter_output/{name}.csv", keep_default_na=False)


def router_of(target, told, pulse_s=0.001):
    router = TriggerRouter([f"4={target}"], pulser.Timing(pulse_s, pulse_s, 0.5), lambda _, text: told.append(text))
    router.connect({4: "good"})
    return closing(router)


def spike(unit, age_s=0.0):
    return pulser.Spike(unit, 0, 0, time.perf_counter(), time.perf_counter() - age_s)


#: Without a console, no process can press Ctrl-Break for another. So the command does it itself, when a folder
#: appears. Windows would refuse to delete a file that its maker still holds open.
_ON_WINDOWS = """
import os, signal, threading, time
from spikeinterface_nss.cli import main
def press():
    while not os.path.exists("press"):
        time.sleep(0.005)
    os.rmdir("press")
    signal.raise_signal(signal.SIGBREAK)
threading.Thread(target=press, daemon=True).start()
main()
"""
COMMAND = sys.executable, "-u", *(("-c", _ON_WINDOWS) if os.name == "nt" else ("-m", "spikeinterface_nss.cli"))


def interrupt(run, folder):
    """Press Ctrl-C, or on Windows Ctrl-Break, for a COMMAND that runs in this folder."""
    if os.name == "nt":
        (folder / "press").mkdir()
    else:
        run.send_signal(signal.SIGINT)
