"""The store's folder: all-or-nothing changes, its format version, and the sources' bookmarks."""

import json
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from ingest.errors import IngestError
from messages import Message

# All-or-nothing changes to a folder, and its format version.

STAGING, JOURNAL, LOCK, FORMAT = ".staging", "_journal.json", ".lock", "_format"


def sync(path: Path) -> None:
    if path.is_dir() and os.name == "nt":  # Windows cannot open a folder, and does not need to
        return
    descriptor = os.open(path, os.O_RDWR if path.is_file() else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def keep_private(path: Path) -> None:
    """From other users. A group that may also write, as on a shared volume, has been let in on purpose."""
    status = path.stat()
    mode = stat.S_IMODE(status.st_mode)
    private = mode & ~(stat.S_IRWXO if mode & stat.S_IWGRP else stat.S_IRWXO | stat.S_IRWXG)
    if private != mode and os.name != "nt" and os.geteuid() in (0, status.st_uid) and os.access(path, os.W_OK):
        path.chmod(private)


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
        draft.replace(self._root / JOURNAL)
        sync(self._root)


def _finish(root: Path) -> None:
    """Carry out a journal, whether this process wrote it or one that was killed; then drop what was never committed."""
    if (root / JOURNAL).exists():
        plan = json.loads((root / JOURNAL).read_text())
        for name, target in plan["move"]:
            (root / target).parent.mkdir(parents=True, exist_ok=True)
            if (root / STAGING / name).exists():
                (root / STAGING / name).replace(root / target)
        for target in plan["remove"]:
            (root / target).unlink(missing_ok=True)
        for folder in {root, *((root / target).parent for _, target in plan["move"])}:
            sync(folder)
        (root / JOURNAL).unlink()
    shutil.rmtree(root / STAGING, ignore_errors=True)


@contextmanager
def holding(root: Path) -> Iterator[None]:
    """Holds the folder's lock against other threads and processes. It needs no free space."""
    with FileLock(root / LOCK):
        _finish(root)
        yield


@contextmanager
def changing(root: Path) -> Iterator[FolderChange]:
    with holding(root):
        (root / STAGING).mkdir()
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
