"""Compiles the kernels, with a cache wherever one can be written."""

import logging
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import numba

P = ParamSpec("P")
R = TypeVar("R")

# Numba's fallback thread pool aborts the process when two threads enter it at once.
_POOL = threading.Lock()


@cache
def _warn_uncached() -> None:
    logging.getLogger(__name__).warning(
        "No folder for compiled code is writable, so every start compiles for some seconds. "
        "Set NUMBA_CACHE_DIR to a folder of your own."
    )


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function whose `prange` loops run on all cores."""
    options = {"parallel": True, "nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba's word for "nowhere to cache"
        _warn_uncached()
        compiled = numba.njit(**options)(function)

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        with _POOL:
            result: R = compiled(*args, **kwargs)
        return result

    return run


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that kernels call. It is cached as part of them."""
    compiled: Callable[P, R] = numba.njit(error_model="numpy")(function)
    return compiled


def summing(function: Callable[P, R]) -> Callable[P, R]:
    """A helper whose sums may be added up in any order, so that they run as vector instructions."""
    compiled: Callable[P, R] = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})(function)
    return compiled
