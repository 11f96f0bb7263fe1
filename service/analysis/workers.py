"""Worker processes whose work can pause for a value that only the night before can give.

The standard pools cannot do that, and they run a script again if it has no `__main__` guard.
"""

import os
import signal
import subprocess
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from itertools import count
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from service.errors import UserError
from tof.signal.compiler import load_compiler
from tof.threads import limit_threads

T = TypeVar("T")
V = TypeVar("V")
Outcome = Callable[[], T]  # waits for the result, or raises what the work raised
_START = (
    "import sys; sys.path.insert(0, sys.argv[2]); from service.analysis.workers import serve; serve(int(sys.argv[1]))"
)


class WorkerError(UserError):
    """A worker process has died."""


class Paused(Generic[V, T]):
    """Work that runs up to its `yield`, and ends once it has its value."""

    def __init__(self, resume: Callable[[V], Outcome[T]]) -> None:
        self.resume = resume


class Workers:
    """Each piece of work gets `shared` as its first argument. With one core, it runs in this process when asked for."""

    def __init__(self, cores: int, shared: object) -> None:
        self._shared, self._numbers, self._workers = shared, count(), list[_Worker]()
        self.size = cores if os.name == "posix" else 1

    def __enter__(self) -> Self:
        # A fork saves loading the libraries again, and is safe only while no other thread can hold a lock.
        forks = sys.platform == "linux" and threading.active_count() == 1
        if forks and self.size > 1:
            load_compiler()
        for _ in range(self.size if self.size > 1 else 0):
            self._workers.append(_Worker(self._shared, forks, self._workers))
        for worker in self._workers:
            worker.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            worker.end()

    def run(self, work: Callable[..., T], *arguments: object) -> Outcome[T]:
        if not self._workers:
            return partial(work, self._shared, *arguments)
        return self._idlest().ask(next(self._numbers), work, arguments).result

    def begin(self, work: Callable[..., Generator[None, V, T]], *arguments: object) -> Paused[V, T]:
        if not self._workers:
            return Paused(lambda value: lambda: _finish(_begun(work(self._shared, *arguments)), value))
        worker, number = self._idlest(), next(self._numbers)
        worker.ask(number, work, arguments)
        return Paused(lambda value: worker.ask(next(self._numbers), None, (number, value)).result)

    def _idlest(self) -> "_Worker":
        self._workers.append(self._workers.pop(0))
        return min(self._workers, key=lambda worker: len(worker.waiting))


class _Worker:
    def __init__(self, shared: object, forks: bool, others: "list[_Worker]") -> None:
        self._link, theirs = Pipe()
        self.waiting: dict[int, Future[Any]] = {}
        self._lock = threading.Lock()
        self._death: WorkerError | None = None
        self._process: subprocess.Popen[bytes] | None = None
        if forks:
            self._pid = _forked(theirs, shared, [self._link, *(other._link for other in others)])
        else:
            command = [sys.executable, "-c", _START, str(theirs.fileno()), str(Path(__file__).parents[2])]
            env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            self._process = subprocess.Popen(command, pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL, env=env)
            self._pid = self._process.pid
        theirs.close()
        self._unsent = [] if forks else [shared]
        self._listener = threading.Thread(target=self._receive, daemon=True)

    def listen(self) -> None:
        self._listener.start()

    def ask(self, number: int, work: Callable[..., Any] | None, arguments: tuple[object, ...]) -> Future[Any]:
        with self._lock:
            if self._death:
                raise self._death
            self.waiting[number] = future = Future[Any]()
        with suppress(OSError):  # it has died, which the listener tells
            while self._unsent:
                self._link.send(self._unsent.pop())
            self._link.send((number, work, arguments))
        return future

    def _receive(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                number, failed, result = self._link.recv()
                future = self.waiting.pop(number)
                future.set_exception(result) if failed else future.set_result(result)
        with self._lock:
            self._death = WorkerError(
                f"Worker process {self._pid} has died, perhaps for lack of memory. Nothing stored was harmed. "
                "Try again with fewer workers, such as TROUGHWATCH_WORKERS=1."
            )
            for future in self.waiting.values():
                future.set_exception(self._death)

    def end(self) -> None:
        os.kill(self._pid, signal.SIGKILL)
        self._process.wait() if self._process else os.waitpid(self._pid, 0)
        self._listener.join()
        self._link.close()


def _forked(link: Connection, shared: object, ours: list[Connection]) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it counts the libraries' idle threads, which allow for it
        if pid := os.fork():
            return pid
    try:
        for other in ours:
            other.close()
        _work(link, shared)
    finally:
        os._exit(0)


def serve(descriptor: int) -> None:
    """The whole life of a worker that was started anew."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(EOFError):
        _work(link := Connection(descriptor), link.recv())


def _work(link: Connection, shared: object) -> None:
    """Until its link is closed, so it does not outlive a parent that was killed. Ctrl-C is the parent's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    limit_threads(1)
    os.nice(5)  # the parent works through the nights in order, so all else waits for it
    paused: dict[int, Callable[[Any], Any]] = {}
    with suppress(EOFError, ConnectionError):
        while True:
            number, work, arguments = link.recv()
            try:
                result = work(shared, *arguments) if work else paused.pop(arguments[0])(arguments[1])
                if isinstance(result, Generator):
                    paused[number], result = partial(_finish, _begun(result)), None
                answer = number, False, result
            except Exception as error:  # noqa: BLE001 - raised again in the parent
                error.add_note("".join(traceback.format_tb(error.__traceback__)))
                answer = number, True, error
            link.send(answer)


def _begun(work: Generator[None, V, T]) -> Generator[None, V, T] | Exception:
    """What goes wrong is raised when the work is resumed, and so in the order of the nights."""
    try:
        next(work)
    except Exception as error:  # noqa: BLE001 - raised again by `_finish`
        return error
    return work


def _finish(work: Generator[None, V, T] | Exception, value: V) -> T:
    try:
        if isinstance(work, Exception):
            raise work
        work.send(value)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("Work may pause only once.")
