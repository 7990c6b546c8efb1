"""What differs on Windows. Most of it is checked on every system."""

import ctypes
import os
import subprocess
import sys
import threading

import pytest

from spikeinterface_nss import _windows
from spikeinterface_nss.storage.container import atomic_write


@pytest.mark.parametrize("command", ["sort", "live"])
def test_help_is_printed_in_a_code_page_that_lacks_its_letters(command):
    arguments = [sys.executable, "-m", "spikeinterface_nss.cli", command, "--help"]
    done = subprocess.run(arguments, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, input=b"")
    assert done.returncode == 0 and b"--bit-width" in done.stdout


def test_a_file_is_replaced_once_its_reader_lets_go(tmp_path, monkeypatch):
    (path := tmp_path / "result").write_bytes(b"old")
    replace = os.replace

    def as_on_windows(source, target):
        if not reader.closed:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    if os.name != "nt":
        monkeypatch.setattr(os, "replace", as_on_windows)
    with open(path, "rb") as reader:
        threading.Timer(0.2, reader.close).start()
        with atomic_write(path) as file:
            file.write(b"newer")
    assert path.read_bytes() == b"newer"


def test_a_command_is_quoted_for_the_shell_that_the_user_has(monkeypatch):
    words = ["nss", "sort", r"D:\rat 1\day", "a&b", r"D:\$x's", "-o", r"D:\out"]
    monkeypatch.setattr(_windows.sys, "platform", "win32")
    assert _windows.command_line(words) == r"""nss sort "D:\rat 1\day" "a&b" 'D:\$x''s' -o D:\out"""


@pytest.mark.skipif(os.name != "nt", reason="only Windows closes a console in this way")
def test_a_closing_console_gets_the_action_done_and_ctrl_c_is_left_to_python(monkeypatch):
    handlers, done = [], []
    monkeypatch.setattr(ctypes.windll.kernel32, "SetConsoleCtrlHandler", lambda handler, _: handlers.append(handler))
    with _windows.before_console_closes(lambda: done.append(True)):
        assert not handlers[0](0) and not done
        assert handlers[0](2) and done
