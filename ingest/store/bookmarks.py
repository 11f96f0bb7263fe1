"""How far each source has been read. A bookmark is written with its samples, so a copy or a backup has both."""

import json
from pathlib import Path
from typing import Any

from ingest.errors import IngestError
from ingest.store.disk import Change
from messages import Message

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


def write_bookmark(root: Path, change: Change, name: str, bookmark: Bookmark) -> None:
    if not bookmark:
        change.remove(root / FOLDER / f"{name}.json")
    elif bookmark != read_bookmark(root, name):
        change.put(root / FOLDER / f"{name}.json").write_text(json.dumps(bookmark))


def note_older_format(root: Path, change: Change) -> None:
    if any(root.glob("day=*")):
        write_bookmark(root, change, OLDER_FORMAT, {"positions": Message("in the sources")})
