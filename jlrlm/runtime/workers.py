"""Spreading a loop over processes, with the results in their order."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from logging.handlers import BufferingHandler
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from jlrlm.errors import JlrlmError, check_whole, notice

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_JOBS = 256
TASKS_A_WORKER = 2  # That wait at a time, so that memory does not grow with the input.

_function: Callable[[Any], Any]  # These two are a worker's own.
_notices = BufferingHandler(capacity=1000)


def check_jobs(jobs: int) -> None:
    check_whole("The number of jobs", jobs, 1, MOST_JOBS)


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], jobs: int
) -> Iterator[Result]:
    """As `map`. Each worker gets its own copy of `function`, and of the model that it holds."""
    if jobs == 1:
        yield from map(function, items)
        return
    # JAX's threads do not survive a fork.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, _start, (pickle.dumps(function),))
    waiting: deque[Future[tuple[Result, list[str]]]] = deque()
    noticed: set[str] = set()

    def next_result() -> Result:
        result, messages = waiting.popleft().result()
        for message in messages:
            if message not in noticed:
                noticed.add(message)
                notice(message)
        return result

    try:
        for item in items:
            waiting.append(pool.submit(_run, item))
            if len(waiting) >= TASKS_A_WORKER * jobs:
                yield next_result()
        while waiting:
            yield next_result()
    except BrokenProcessPool:
        raise JlrlmError(
            "A worker process died, perhaps for lack of memory. Try again with fewer --jobs."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(pickled: bytes) -> None:
    global _function
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.environ["JAX_PLATFORMS"] = "cpu"  # Several processes cannot share an accelerator's memory.
    logging.getLogger("jlrlm").addHandler(_notices)
    _function = pickle.loads(pickled)
    threadpool_limits(1)  # Otherwise one worker's idle BLAS threads spin on the next one's core.


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _run(item: Any) -> tuple[Any, list[str]]:
    result = _function(item)
    messages = [record.getMessage() for record in _notices.buffer]
    _notices.flush()
    return result, messages
