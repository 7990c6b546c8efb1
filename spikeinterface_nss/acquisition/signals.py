"""Whatever signal would end or stop the process sets the triggers' lines low first."""

import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Event

from .._windows import before_console_closes
from .triggers.router import TriggerRouter

#: By default these end a process. Each system has only some of them. A fault such as SIGSEGV cannot be handled.
ENDING = (
    *("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGABRT", "SIGUSR1", "SIGUSR2", "SIGALRM"),
    *("SIGVTALRM", "SIGPROF", "SIGXCPU", "SIGPOLL", "SIGPWR", "SIGSTKFLT", "SIGSYS", "SIGTRAP"),
)
#: By default these stop it, as Ctrl-Z does.
STOPPING = "SIGTSTP", "SIGTTIN", "SIGTTOU"


@contextmanager
def handled(router: TriggerRouter, stop: Event) -> Iterator[None]:
    """A signal that would end the process sets ``stop``. One that is ignored, as nohup has it, stays so."""

    def end(*_: object) -> None:
        router.halt()
        stop.set()

    def pause(*_: object) -> None:
        router.halt()
        os.kill(os.getpid(), signal.SIGSTOP)
        if not stop.is_set():
            router.resume()

    def close() -> None:
        end()
        is_over.wait()  # so that the model is saved

    is_over = Event()
    real_time = range(getattr(signal, "SIGRTMIN", 1), getattr(signal, "SIGRTMAX", 0) + 1)
    handlers = dict.fromkeys([*_numbers(ENDING), *real_time], end) | dict.fromkeys(_numbers(STOPPING), pause)
    with ExitStack() as stack:
        stack.enter_context(before_console_closes(close))
        stack.callback(is_over.set)
        for number, handler in handlers.items():
            if number == signal.SIGINT or signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _numbers(names: tuple[str, ...]) -> list[int]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]
