"""Runs jobs on the workers of a Dask cluster."""

import logging
import queue
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from .._processes import num_cores
from .jobs import Ended, Job
from .launcher import JobFailed, launch

CONNECT_S = 10
#: On Windows, Ctrl-C does not end a wait without a limit.
WAKE_S = 0.5


@contextmanager
def connected(scheduler: str | None, threads_each: int) -> Iterator[Any]:
    """A client. Without the address of a ``scheduler``, its cluster is this machine."""
    try:
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise ImportError('--engine dask needs Dask. Install it with: pip install "dask[distributed]"') from error

    with ExitStack() as stack:
        if scheduler is None:
            # Each job has its own process anyway. A scheduler serves its status even without a dashboard.
            cluster = LocalCluster(
                n_workers=1,
                threads_per_worker=max(num_cores() // threads_each, 1),
                processes=False,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        try:
            client = Client(scheduler or cluster, timeout=CONNECT_S, set_as_default=False)
        except OSError as error:
            raise ConnectionError(f"No scheduler of Dask answers at {scheduler}: {error}") from error
        stack.callback(client.close)
        yield client


def run_on_dask(jobs: list[Job], client: Any) -> Generator[Ended, None, None]:
    """The launcher waits, and gives up on all its jobs at the first that fails. So each gets a call and a thread."""
    ended: queue.SimpleQueue[Ended] = queue.SimpleQueue()

    def wait_for(job: Job) -> None:
        remark = ""
        try:
            launch(job, "dask", client=client)
        except JobFailed:
            pass
        except BaseException as error:  # a lost scheduler cancels, which is no Exception
            remark = f"Dask gave up on it with {type(error).__name__}: {error}"
        ended.put(Ended(job, remark))

    for job in jobs:
        threading.Thread(target=wait_for, args=(job,), daemon=True).start()
    num_left = len(jobs)
    while num_left:
        with suppress(queue.Empty):
            yield ended.get(timeout=WAKE_S)
            num_left -= 1
