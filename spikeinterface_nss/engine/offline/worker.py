"""A process that makes the first pass over some groups' signal, which ``workers`` sends it filtered."""

import gc
import os
import sys
import traceback
from contextlib import suppress
from typing import IO, Any

from ..._kernels import Array
from ..._kernels.progress import keep_quiet
from ..._processes import become_helper
from ...frontend.conditioner import Signal
from ...frontend.layout import Group
from ...parameters import Settings
from ...presets.adaptive import Adaptive
from ...presets.parts import GroupContext, GroupOutput
from ...storage.engines import read_engine, sections_of
from ...storage.serialiser import by_name, from_bytes, read_message, to_bytes, write_message
from .first_pass import FirstPass
from .saved_pass import PASS_CLASSES, SavedPass, restored_pass, saved_pass
from .spool import Packed, SpoolEntry


def pack_pass(first: FirstPass) -> list[Array]:
    """With its engine."""
    return [to_bytes(sections_of(first.engine, first.context.settings)), to_bytes(saved_pass(first), exact=True)]


def unpack_pass(data: list[Array], context: GroupContext) -> tuple[Adaptive, SavedPass]:
    engine = read_engine(context.settings, context.group, *from_bytes(data[0]))
    assert isinstance(engine, Adaptive)
    return engine, from_bytes(data[1], by_name(PASS_CLASSES))


class Worker:
    """Each public method takes a kind of message: its body first, and then the items of its head."""

    def __init__(self, output: IO[bytes]) -> None:
        self._output = output
        self._passes: dict[int, FirstPass] = {}  # by group
        self._num_kept = 0

    def adopt(self, body: dict[str, Any], group: int, settings: dict[str, Any], rate: float) -> None:
        context = GroupContext(Settings(**settings), rate, Group(**body["group"]), at_hand=True, index=group)
        engine, saved = unpack_pass(body["pass"], context)
        self._passes[group] = FirstPass(engine, context, self._keep)
        restored_pass(saved, self._passes[group])

    def feed(self, signal: Signal, group: int, mains_hz: int, last: bool) -> None:
        self._passes[group].feed(signal, mains_hz, last)

    def end(self, _: None, group: int, received: int) -> None:
        self._passes[group].end(received, GroupOutput())

    def finish(self, _: None, group: int) -> None:
        self._passes[group].finish()

    def report(self, _: None, group: int) -> None:
        write_message(self._output, {"kind": "pass"}, pack_pass(self._passes[group]))

    def _keep(self, packed: Packed) -> SpoolEntry:
        """The spool is the parent's. In place of an offset, the entry counts from -1 down what was sent there."""
        write_message(self._output, {"kind": "keep"}, packed, exact=True)
        self._num_kept += 1
        return SpoolEntry(-self._num_kept, [], [])


def main(parent_pid: int) -> None:
    output = become_helper(parent_pid)
    keep_quiet()
    gc.freeze()
    worker = Worker(output)
    try:
        while True:
            head, body = read_message(sys.stdin.buffer, by_name([Signal]))
            getattr(worker, head.pop("kind"))(body, **head)
    except (EOFError, BrokenPipeError):
        pass
    except MemoryError:
        os._exit(1)  # as if the system had ended it, of which the parent tells
    except Exception:
        with suppress(OSError):
            write_message(output, {"kind": "error"}, traceback.format_exc())
    os._exit(0)
