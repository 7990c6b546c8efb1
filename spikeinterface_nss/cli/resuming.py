"""Stops ``nss sort`` so that it can go on, and finds the folder in which it does."""

import errno
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._windows import command_line


class CannotResume(ValueError):
    """A folder holds something other than this sort, or a state of it that cannot be used."""


def latest_folder(stem: str) -> Path:
    """The last of those that `options.unused` named after this recording."""
    name = re.compile(rf"nss_{re.escape(stem)}_(\d{{8}}_\d{{6}})(?:_(\d+))?")
    matches = ((name.fullmatch(path.name), path) for path in Path().iterdir())
    found = {(match[1], int(match[2] or 1)): path for match, path in matches if match}
    if not found:
        raise FileNotFoundError(f"No sort of {stem} is in this folder to resume. Name its folder with -o.")
    return found[max(found)]


def clear_if_unbegun(folder: Path) -> None:
    """Remove the folder of a sort that was stopped before its first sample. Any other folder is left as it is."""
    from ..engine.offline.source import SOURCE_FILE
    from ..storage.folder import LOG_FILE, OUTPUT_FOLDER, PARAMS_FILE, RECORDING_FILE
    from ..storage.lock import LOCK_FILE

    if not folder.exists() or (folder / OUTPUT_FOLDER / SOURCE_FILE).exists():
        return
    paths = sorted(folder.rglob("*"), reverse=True)
    ours = (LOCK_FILE, LOG_FILE, OUTPUT_FOLDER, PARAMS_FILE, RECORDING_FILE)
    if not folder.is_dir() or not all(path.name in ours or path.match(".*.partial") for path in paths):
        raise CannotResume(f"{folder} holds no sort that can be resumed. Name a new folder with -o.")
    for path in (*paths, folder):
        if path.is_dir():
            path.rmdir()
        else:
            path.unlink()


@contextmanager
def resumable(root: Path, *, named: bool, resumed: bool) -> Iterator[None]:
    """Within it, Ctrl-C, Ctrl-Break and a full disk end the run with the command that goes on."""
    words = ["nss", *sys.argv[1:], *([] if named else ["-o", str(root)]), *([] if resumed else ["--resume"])]
    advice = f"To go on, run: {command_line(words)}"

    def stop(*_: object) -> None:
        """An exception would be lost inside the compiler, or wait for threads. Every file is whole at any moment."""
        with suppress(OSError):
            os.write(2, f"\nStopped. {advice}\n".encode(errors="replace"))
        os._exit(130)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGBREAK") if is_main and hasattr(signal, name)]
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    except (OSError, ValueError) as error:
        if not any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)):
            raise
        raise OSError(f"The disk of {root} is full. Make room on it. {advice}") from error
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
