"""Worker processes, one for each core that this process may use."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any, Self, TypeVar

import psutil

from messages import Message
from service.errors import UserError
from tof.kernels import limit_threads, load_compiler

T = TypeVar("T")
PendingResult = Callable[[], T]  # waits for the result, or raises what the work raised
CGROUPS = Path("/sys/fs/cgroup")
_shared: object = None  # in a worker


class Workers:
    """Each piece of work gets `shared` as its first argument. With one core, it runs in this process when asked for."""

    def __init__(self, size: int, shared: object, stop: threading.Event | None = None) -> None:
        """With `stop`, even one worker is a process, and a wait for it ends in CancelledError once that is set."""
        self._stop = stop
        self.size = size
        self._shared = shared
        self._pool: Any = None

    def __enter__(self) -> Self:
        if self.size > 1 or self._stop:
            from loky import ProcessPoolExecutor

            # A fork saves loading the libraries again, and is safe only while no other thread can hold a lock.
            forks = sys.platform == "linux" and threading.active_count() == 1
            if forks:
                load_compiler()
            self._pool = ProcessPoolExecutor(
                self.size,
                context=multiprocessing.get_context("fork") if forks else None,
                initializer=_start_worker,
                initargs=(self._shared, os.getpid()),
                env=None if forks else {"OPENBLAS_NUM_THREADS": "1"},
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)

    def run(self, work: Callable[..., T], *arguments: object) -> PendingResult[T]:
        """Pieces of work begin in the order in which they were given."""
        if not self._pool:
            return partial(work, self._shared, *arguments)
        try:
            with warnings.catch_warnings(), _ctrl_c_held_back():
                warnings.simplefilter("ignore", DeprecationWarning)  # of a fork, for the libraries' idle threads
                return partial(_result, self._pool.submit(_with_shared, work, *arguments), self._stop)
        except BrokenExecutor as error:
            raise _death() from error


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A pool that is interrupted while it starts cannot be shut down."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = []
    usual = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if pressed:
        signal.raise_signal(signal.SIGINT)


def _result(future: Future[T], stop: threading.Event | None) -> T:
    while stop and not wait([future], 0.2).done:
        if stop.is_set():
            raise CancelledError
    try:
        return future.result()
    except BrokenExecutor as error:
        raise _death() from error


def _death() -> UserError:
    return UserError(
        Message(
            "A worker process has died, perhaps for lack of memory. Nothing stored was harmed. "
            "Try again with fewer workers, such as TROUGHWATCH_WORKERS=1."
        )
    )


def _with_shared(work: Callable[..., T], *arguments: object) -> T:
    return work(_shared, *arguments)


def _start_worker(shared: object, parent: int) -> None:
    global _shared
    _shared = shared
    for name in {"SIGINT", "SIGBREAK"} & set(dir(signal)):  # Ctrl-C and Ctrl-Break are the parent's to handle
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    limit_threads(1)
    # The parent works through the nights in order, so all else waits for it.
    psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS if sys.platform == "win32" else os.nice(0) + 5)
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()


def _end_with(parent: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    os._exit(0)


def usable_cores() -> int:
    """TROUGHWATCH_WORKERS, or else those that it may run on, within a container's limit."""
    if stated := os.environ.get("TROUGHWATCH_WORKERS"):
        if not stated.isdecimal() or not int(stated):
            raise UserError(
                Message("TROUGHWATCH_WORKERS is {stated!r}. Set it to a number of processes, 1 or more.", stated=stated)
            )
        return int(stated)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *limits_in(CGROUPS, _own_group())])


def limits_in(root: Path, group: str) -> list[int]:
    """Of a control group and those above it, in whole cores. Version 2 has one file, and version 1 two."""
    own = root / group.lstrip("/")
    limits = []
    for folder in (own, *(parent for parent in own.parents if parent.is_relative_to(root)), root / "cpu"):
        files = [folder / name for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
        numbers = " ".join(file.read_text() for file in files if os.access(file, os.R_OK)).split()
        if len(numbers) == 2 and numbers[0].isdecimal():
            limits.append(ceil(int(numbers[0]) / int(numbers[1])))
    return limits


def _own_group() -> str:
    listed = Path("/proc/self/cgroup")
    lines = listed.read_text().splitlines() if listed.exists() else []
    return next((line[3:] for line in lines if line.startswith("0::")), "")
