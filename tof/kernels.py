"""The numerical kernels' compiler, and their threads."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache, partial, wraps
from threading import Thread
from typing import Concatenate, ParamSpec, TypeVar

import numba
import numpy as np

from tof.arrays import Ints

# Work on a thread of its own. An executor would refuse it once the program's main thread has ended.

T = TypeVar("T")
_limits: list[int] = []


def limit_threads(most: int) -> None:
    """Of the kernels, in a process that shares the cores with others."""
    _limits[:] = [most]


def _thread_limit(otherwise: int) -> int:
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


# Compiles the kernels, with a cache wherever one can be written, and shares their rows among the cores.

P = ParamSpec("P")
R = TypeVar("R")

THREADS: int = numba.config.NUMBA_NUM_THREADS
FEWEST_ROWS_A_THREAD = 16
_ONLY_FOR_KERNELS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _warn_uncached() -> None:
    logging.getLogger(__name__).warning(
        "No folder for compiled code is writable, so every start compiles for some seconds. "
        "Set NUMBA_CACHE_DIR to a folder of your own."
    )


def kernel(function: Callable[Concatenate[Ints, P], None]) -> Callable[Concatenate[int, P], None]:
    """Compile a function that works on the rows listed in its first argument. Call it with the number of rows.

    Each core gets a part of them. Numba's `prange` would take twice as long to compile, and its fallback thread pool
    aborts the process when two threads enter it at once.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba's word for "nowhere to cache"
        _warn_uncached()
        compiled = numba.njit(**options)(function)

    @wraps(function)
    def run(rows: int, /, *args: P.args, **kwargs: P.kwargs) -> None:
        own, *others = np.array_split(
            np.arange(rows), max(1, min(_thread_limit(THREADS), rows // FEWEST_ROWS_A_THREAD))
        )
        running = [started(partial(compiled, part, *args, **kwargs)) for part in others]
        compiled(own, *args, **kwargs)
        for one in running:
            one.result()

    return run


def on_all_cores(work: Callable[[T], None], blocks: Sequence[T]) -> None:
    """For work in NumPy's matrix routines, which let other threads run. Each block writes its own results."""

    def through(some: Sequence[T]) -> None:
        for block in some:
            work(block)

    threads = max(1, min(_thread_limit(THREADS), len(blocks) // 2))
    running = [started(partial(through, blocks[at::threads])) for at in range(1, threads)]
    through(blocks[::threads])
    for one in running:
        one.result()


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call. It is cached as part of them."""
    compiled: Callable[P, R] = numba.njit(**_ONLY_FOR_KERNELS)(function)
    return compiled


def summing(function: Callable[P, R]) -> Callable[P, R]:
    """A helper whose sums may be added up in any order, so that they run as vector instructions."""
    compiled: Callable[P, R] = numba.njit(fastmath={"reassoc", "contract"}, **_ONLY_FOR_KERNELS)(function)
    return compiled


@kernel
def _nothing(rows: Ints) -> None:
    pass


def load_compiler() -> None:
    """The first kernel of a process takes half a second to load. Processes that are forked after it are spared that."""
    _nothing(0)
