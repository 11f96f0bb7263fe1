"""The group in which a data folder reads, and the lock that lets one consumer read for it."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

CONSUMERS, GROUP = "consumers", "group"
FIRST_GROUP = "troughwatch"  # of folders that were made without one of their own


def give_own_group(data: Path) -> None:
    (data / CONSUMERS).mkdir(parents=True, exist_ok=True)
    (data / CONSUMERS / GROUP).unlink(missing_ok=True)
    _settle(data, f"troughwatch-{uuid.uuid4().hex[:12]}")


def group_of(data: Path) -> str:
    """A copy of a folder must not report its offsets as the original's, so the name is tied to the folder's inode."""
    (data / CONSUMERS).mkdir(exist_ok=True)
    _settle(data, FIRST_GROUP)
    name, _, inode = (data / CONSUMERS / GROUP).read_text().strip().partition(" ")
    here = str((data / CONSUMERS).stat().st_ino)
    return name if inode in ("", here) else f"{name}-copy-{here}"


def _settle(data: Path, name: str) -> None:
    if not (path := data / CONSUMERS / GROUP).exists():
        (draft := path.with_name(uuid.uuid4().hex)).write_text(f"{name} {path.parent.stat().st_ino}\n")
        draft.replace(path)


@contextmanager
def sole_reader(data: Path, name: str) -> Iterator[bool]:
    """False if another consumer on this data folder reads under that name."""
    (data / CONSUMERS).mkdir(exist_ok=True)
    lock = FileLock(data / CONSUMERS / f"{name}.lock", timeout=0)
    with suppress(Timeout):
        lock.acquire()
    try:
        yield lock.is_locked
    finally:
        lock.release()
