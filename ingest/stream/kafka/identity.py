"""The names under which a data folder reads: its group, and one for each of its consumers."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

CONSUMERS, GROUP = "consumers", "group"
FIRST_GROUP = "troughwatch"  # of folders that were made without one of their own


def give_own_group(data: Path) -> None:
    (data / CONSUMERS).mkdir(parents=True, exist_ok=True)
    (data / CONSUMERS / GROUP).unlink(missing_ok=True)
    _settle(data, f"troughwatch-{uuid.uuid4().hex[:12]}")


def group_of(data: Path) -> str:
    """A copy of a folder must not share the original's messages, so the name is tied to the folder's inode."""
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
def member_id(data: Path) -> Iterator[str]:
    """A name that a consumer restarted on this data folder gets again, so that it has its partitions back at once."""
    (folder := data / CONSUMERS).mkdir(exist_ok=True)
    with ExitStack() as held:
        for slot in count():
            try:
                held.enter_context(FileLock(folder / f"{slot}.lock", timeout=0))
            except Timeout:
                continue  # another consumer runs under that name
            name = folder / f"{slot}.id"
            if not name.exists() or not name.read_text():
                name.write_text(f"troughwatch-{uuid.uuid4().hex[:12]}")
            yield name.read_text()
            return
