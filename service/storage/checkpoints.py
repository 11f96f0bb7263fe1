"""The diagnosis's state on disk, after the recent nights and one night a month. It is a cache: losing it costs time.

A state's name is made from all that went into it, the code included, so an outdated one is never asked for. The nights
that several states hold open are files of their own. No backup holds these files, and none is read from elsewhere.
"""

import hashlib
import logging
import pickle
import sys
import zlib
from collections.abc import Callable, Mapping
from datetime import date
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any

import heatloss
import tof
from heatloss.diagnosis.observation import Likelihood
from heatloss.plant_diagnoser import PlantDiagnoser
from messages import Message

RECENT_NIGHTS, MONTHS = 3, 24  # of older months, only each January's is kept
NightDigests = Mapping[date, str]  # by night, oldest first: a digest of that night and of all before it
_DAMAGED = (OSError, EOFError, ValueError, TypeError, AttributeError, pickle.UnpicklingError)
_PLAIN_DATA = {
    *("builtins.list", "builtins.dict", "builtins.slice", "builtins.range", "datetime.date"),
    *("collections.deque", "collections.Counter", "collections.defaultdict"),
    *("numpy.dtype", "numpy.ndarray", "numpy._core.multiarray._reconstruct", "numpy._core.multiarray.scalar"),
    "numpy._core.numeric._frombuffer",
}

log = logging.getLogger(__name__)


@cache
def _code() -> bytes:
    sources = (path for package in (heatloss, tof) for path in sorted(Path(package.__path__[0]).rglob("*.py")))
    return hashlib.sha256(version("numpy").encode() + b"".join(path.read_bytes() for path in sources)).digest()


def kept_nights(nights: list[date]) -> set[date]:
    firsts = sorted({(night.year, night.month): night for night in reversed(nights)}.values())
    return {*nights[-RECENT_NIGHTS:], *firsts[-MONTHS:], *(night for night in firsts if night.month == 1)}


class Checkpoints:
    def __init__(self, root: Path) -> None:
        self._root = root

    def latest(self, keys: NightDigests, before: date, after: date = date.min) -> tuple[date, PlantDiagnoser] | None:
        for night in (night for night in reversed(list(keys)) if after < night < before):
            if (path := self._path(keys[night], "state")).exists():
                try:
                    return night, self._read(path, lambda name: self._read(self._root / name))
                except _DAMAGED as error:
                    log.warning("The saved state of %s cannot be used (%s), so it is worked out again.", night, error)
                    for one in (path, *self._nights_of(path)):
                        one.unlink(missing_ok=True)
        return None

    def save(self, keys: NightDigests, night: date, diagnoser: PlantDiagnoser) -> None:
        names: list[str] = []

        def apart(part: object) -> str | None:
            if not isinstance(part, Likelihood):
                return None
            if not (path := self._path(keys[part.night], "night")).exists():
                self._write(path, part)
            names.append(path.name)
            return path.name

        try:
            self._root.mkdir(0o700, exist_ok=True)
            self._write(path := self._path(keys[night], "state"), diagnoser, apart)
            path.with_suffix(".nights").write_text(" ".join(names))
        except OSError as error:
            log.warning("The diagnosis's state could not be saved (%s), so a restart will take longer.", error)

    def keep_only(self, keys: NightDigests) -> None:
        states = [self._path(keys[night], "state") for night in kept_nights(list(keys))]
        kept = {*states, *(state.with_suffix(".nights") for state in states)}
        kept |= {path for state in states for path in self._nights_of(state)}
        for path in set(self._root.glob("*")) - kept:
            path.unlink(missing_ok=True)

    def _nights_of(self, state: Path) -> list[Path]:
        listed = state.with_suffix(".nights")
        return (
            [self._root / Path(name).name for name in listed.read_text(errors="replace").split()]
            if listed.exists()
            else []
        )

    def _path(self, key: str, kind: str) -> Path:
        return self._root / f"{hashlib.sha256(_code() + key.encode()).hexdigest()[:24]}.{kind}"

    def _write(self, path: Path, value: object, apart: Callable[[object], str | None] = lambda _: None) -> None:
        """With a digest at its end, so that a file which a power cut has spoilt is never read."""
        with (new := path.with_name(f"{path.name}.new")).open("w+b") as stream:
            type("_Pickler", (pickle.Pickler,), {"persistent_id": staticmethod(apart)})(stream, 5).dump(value)
            stream.write(_digest(stream, stream.tell()))
        new.replace(path)

    def _read(self, path: Path, apart: Callable[[str], object] | None = None) -> Any:
        with path.open("rb") as stream:
            if _digest(stream, path.stat().st_size - 4) != stream.read():
                raise ValueError(f"{path.name} is damaged")
            stream.seek(0)
            return _StateReader(stream, apart).load()


class _StateReader(pickle.Unpickler):
    """It builds only arrays, plain containers and the records of the physics, so a planted file can run no code."""

    def __init__(self, stream: IO[bytes], apart: Callable[[str], object] | None) -> None:
        super().__init__(stream)
        self._apart = apart

    def persistent_load(self, name: Any) -> object:
        if not self._apart:
            raise pickle.UnpicklingError(Message("it names another file"))
        return self._apart(Path(name).name)

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" in _PLAIN_DATA:
            return super().find_class(module, name)
        if module.partition(".")[0] in ("heatloss", "tof"):
            found = getattr(sys.modules.get(module), name, None)
            if isinstance(found, type) and found.__module__ == module:
                return found
        raise pickle.UnpicklingError(
            Message("it holds {module}.{name}, which is no part of a state", module=module, name=name)
        )


def _digest(stream: IO[bytes], size: int) -> bytes:
    """Of its first bytes. It leaves the stream after them."""
    stream.seek(0)
    total = 0
    while block := stream.read(min(1 << 22, max(size - stream.tell(), 0))):
        total = zlib.crc32(block, total)
    return total.to_bytes(4)
