"""Work on a thread of its own. An executor would refuse it once the program's main thread has ended."""

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar

T = TypeVar("T")
_limits: list[int] = []


def limit_threads(most: int) -> None:
    """Of the kernels, in a process that shares the cores with others."""
    _limits[:] = [most]


def thread_limit(otherwise: int) -> int:
    return min([otherwise, *_limits])


def started(work: Callable[[], T]) -> Future[T]:
    """The future gives the result, or raises what the work raised."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:  # noqa: BLE001 - raised again by `result`
            future.set_exception(error)

    Thread(target=run).start()
    return future
