"""The store's folder: all-or-nothing changes, its format version, and the sources' bookmarks."""

import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

from ingest.errors import IngestError
from ingest.privacy import ON_WINDOWS
from messages import Message

# All-or-nothing changes to a folder, and its format version.

STAGING, JOURNAL, LOCK, FORMAT = ".staging", "_journal.json", ".lock", "_format"
REMOVED = "_removed.json"  # files that no longer count, but that Windows would not delete as a program had them open
PAUSES_S = (0.01, 0.03, 0.1, 0.3, 1, 3, 5)
T = TypeVar("T")


def patiently(step: Callable[[], T]) -> T:
    """Windows refuses to replace a file while it is being read, and to read it while it is being replaced."""
    for pause_s in PAUSES_S if ON_WINDOWS else ():
        with suppress(PermissionError):
            return step()
        time.sleep(pause_s)
    return step()


def sync(path: Path) -> None:
    if path.is_dir() and ON_WINDOWS:  # Windows cannot open a folder, and does not need to
        return
    descriptor = patiently(partial(os.open, path, os.O_RDWR if path.is_file() else os.O_RDONLY))
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class FolderChange:
    """New files are written aside. A journal then makes them and the removals take effect together."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.staged: dict[Path, Path] = {}
        self.removed: set[Path] = set()

    def put(self, path: Path) -> Path:
        """Where to write the file that is to stand at `path`."""
        return self.staged.setdefault(path, self._root / STAGING / uuid.uuid4().hex)

    def remove(self, path: Path) -> None:
        if self.staged.pop(path, None) is None:
            self.removed.add(path)

    def current(self, path: Path) -> Path:
        return self.staged.get(path, path)

    def commit(self) -> None:
        if not self.staged and not self.removed:
            return
        for file in self.staged.values():
            sync(file)
        plan = {
            "move": [[file.name, path.relative_to(self._root).as_posix()] for path, file in self.staged.items()],
            "remove": [path.relative_to(self._root).as_posix() for path in self.removed],
        }
        draft = self._root / STAGING / JOURNAL
        draft.write_text(json.dumps(plan))
        sync(draft)
        sync(draft.parent)
        patiently(partial(draft.replace, self._root / JOURNAL))
        sync(self._root)


def _finish(root: Path) -> None:
    """Carry out a journal, whether this process wrote it or one that was killed; then drop what was never committed."""
    if (root / JOURNAL).exists():
        plan = json.loads((root / JOURNAL).read_text())
        for name, target in plan["move"]:
            (root / target).parent.mkdir(parents=True, exist_ok=True)
            if (root / STAGING / name).exists():
                patiently(partial((root / STAGING / name).replace, root / target))
        _remove(root, plan["remove"])
        for folder in {root, *((root / target).parent for _, target in plan["move"])}:
            sync(folder)
        patiently((root / JOURNAL).unlink)
    elif (root / REMOVED).exists():
        _remove(root, [])
    shutil.rmtree(root / STAGING, ignore_errors=True)


def _remove(root: Path, targets: list[str]) -> None:
    """And those that were left before. A file of samples may be open for long, and its name is never used again."""
    before = removed_but_there(root)
    left = set()
    for target in {*before, *targets}:
        unlink = partial((root / target).unlink, missing_ok=True)
        if not target.startswith("day="):
            patiently(unlink)
            continue
        try:
            unlink()
        except PermissionError:
            if not ON_WINDOWS:
                raise
            left.add(target)
    if left and left != before:
        (draft := root / f"{REMOVED}.new").write_text(json.dumps(sorted(left)))
        sync(draft)
        patiently(partial(draft.replace, root / REMOVED))
    elif before and not left:
        patiently((root / REMOVED).unlink)


def removed_but_there(root: Path) -> set[str]:
    """By their paths within the folder."""
    try:
        return set(json.loads(patiently((root / REMOVED).read_bytes)))
    except FileNotFoundError:
        return set()


@contextmanager
def holding(root: Path) -> Iterator[None]:
    """Holds the folder's lock against other threads and processes. It needs no free space."""
    with FileLock(root / LOCK):
        _finish(root)
        yield


@contextmanager
def changing(root: Path) -> Iterator[FolderChange]:
    with holding(root):
        (root / STAGING).mkdir(exist_ok=True)
        try:
            yield (change := FolderChange(root))
            change.commit()
        finally:
            _finish(root)


def refuse_newer(what: Path, found: int, known: int) -> None:
    if found > known:
        raise IngestError(
            Message(
                "{what} has format version {found}, and this troughwatch knows versions up to {known}. Install the "
                "newer troughwatch that wrote it, or restore a backup.",
                what=what,
                found=found,
                known=known,
            )
        )


def migrate(root: Path, steps: Sequence[Callable[[Path, FolderChange], None]]) -> None:
    """Step n takes version n to n + 1, together with the version file; a new folder is version 0."""

    def version() -> int:
        text = (root / FORMAT).read_text().strip() if (root / FORMAT).exists() else "0"
        if not text.isdigit():
            raise IngestError(Message("{root} holds no version number. Restore a backup.", root=root / FORMAT))
        refuse_newer(root, int(text), len(steps))
        return int(text)

    while version() < len(steps):
        with changing(root) as change:
            if (found := version()) < len(steps):
                steps[found](root, change)
                change.put(root / FORMAT).write_text(f"{found + 1}\n")


# How far each source has been read. A bookmark is written with its samples, so a copy or a backup has both.

FOLDER = "_sources"
OLDER_FORMAT = "older-format"  # is there if the folder held samples before it kept bookmarks
Bookmark = dict[str, Any]


def read_bookmark(root: Path, name: str) -> Bookmark:
    """Empty if there is none."""
    path = root / FOLDER / f"{name}.json"
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError) as error:
        raise IngestError(
            Message("{path} is damaged. Delete it; what the source sends again is stored once.", path=path)
        ) from error


def write_bookmark(root: Path, change: FolderChange, name: str, bookmark: Bookmark) -> None:
    if not bookmark:
        change.remove(root / FOLDER / f"{name}.json")
    elif bookmark != read_bookmark(root, name):
        change.put(root / FOLDER / f"{name}.json").write_text(json.dumps(bookmark))


def note_older_format(root: Path, change: FolderChange) -> None:
    if any(root.glob("day=*")):
        write_bookmark(root, change, OLDER_FORMAT, {"positions": Message("in the sources")})
