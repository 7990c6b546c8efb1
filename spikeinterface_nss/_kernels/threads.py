"""Shares work among threads. The pieces do not depend on each other, so no result depends on the threads."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Fewer spikes than this take less time than waking a thread for them.
THREAD_SPIKES = 400
#: Likewise for units, or channels.
THREAD_UNITS = 16


def background(name: str, threads: int = 1) -> ThreadPoolExecutor:
    """The pool of this name, which all sorters share."""
    return _pool(name, threads, os.getpid())


@cache
def _pool(name: str, threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process has to start its own."""
    return ThreadPoolExecutor(threads, name)


def share(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """``map``, on this thread and on as many others as are free. ``work`` may itself share work."""
    if threads < 2 or len(items) < 2:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)

    def do(index: int) -> None:
        results[index] = work(items[index])

    # A cancelled job stays in the pool's queue, and keeps its arguments in memory. So the jobs get only this deque,
    # which is empty by then, and no reference to ``work`` or its arrays.
    waiting = deque[Callable[[], None]](partial(do, index) for index in range(len(items)))
    pool = background("nss", threads - 1)
    jobs = [pool.submit(_take_turns, waiting) for _ in range(min(threads, len(items)) - 1)]
    try:
        _take_turns(waiting)
    finally:
        errors = [job.exception() for job in jobs if not job.cancel()]
    for error in filter(None, errors):
        raise error
    return results


def _take_turns(waiting: deque[Callable[[], None]]) -> None:
    try:
        while True:
            try:
                task = waiting.popleft()
            except IndexError:
                return
            task()
    finally:
        waiting.clear()  # after an error, nothing more is begun


def together(jobs: Sequence[Callable[[], Any]], threads: int) -> list[Any]:
    """The results of ``jobs`` that do not depend on each other."""
    return share(lambda job: job(), jobs, threads)


def num_parts(count: int, threads: int, least: int) -> int:
    """Into how many parts to divide ``count`` rows: one for each thread, if each then has at ``least`` so many."""
    return max(min(threads, count // least), 1)


def share_rows(work: Callable[[slice], Result], count: int, threads: int, least: int) -> list[Result]:
    """Divide ``count`` rows into a slice for each thread, but none under ``least``. No row may depend on another."""
    parts = num_parts(count, threads, least)
    return share(work, [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)], threads)


def ahead(work: Callable[[Item], Result], items: Iterable[Item], depth: int) -> Generator[Result, None, None]:
    """``map``, in order on one other thread, which stays up to ``depth`` results ahead."""
    if not depth:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(1, "nss-reader")
    jobs = deque[Any]()
    try:
        for item in items:
            jobs.append(pool.submit(work, item))
            if len(jobs) > depth:
                yield jobs.popleft().result()
        while jobs:
            yield jobs.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
