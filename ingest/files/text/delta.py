"""A Delta table's folder. It keeps replaced and deleted files too, so only its log says which ones count."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow.parquet as pq

from ingest.errors import IngestError
from messages import Message

LOG = "_delta_log"
_EXPORT = Message("Export the table as plain Parquet or CSV.")


def current_files(table: Path) -> list[Path]:
    """Those of the newest version."""
    current: dict[str, dict[str, Any]] = {}
    settings: dict[str, str] = {}
    try:
        for actions in _versions(table / LOG):
            for action in actions:
                settings = dict(action["metaData"].get("configuration") or {}) if action.get("metaData") else settings
                current.pop((action.get("remove") or {}).get("path", ""), None)
            current |= {action["add"]["path"]: action["add"] for action in actions if action.get("add")}
    except (json.JSONDecodeError, KeyError, AttributeError, TypeError) as error:
        raise IngestError(Message("its Delta log is damaged ({error}). Copy the table again.", error=error)) from error
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise IngestError(
            Message("this Delta table maps its columns to other names, which is not read. {export}", export=_EXPORT)
        )
    if any(added.get("deletionVector") for added in current.values()):
        raise IngestError(
            Message("this Delta table has deletion vectors, which are not read. {export}", export=_EXPORT)
        )
    files = [table / unquote(path) for path in sorted(current)]
    for file in files:
        if not (file.is_file() and file.resolve().is_relative_to(table.resolve())):
            raise IngestError(
                Message(
                    "its Delta log names {file_name}, which is not in its folder. Copy the whole table.",
                    file_name=file.name,
                )
            )
    return files


def _versions(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last checkpoint, and of each commit since."""
    checkpoints = _numbered(log, r"checkpoint(\.\d{10}\.\d{10})?\.parquet")
    commits, start = _numbered(log, "json"), max(checkpoints, default=-1)
    for part in checkpoints.get(start, ()):
        rows = pq.read_table(part).to_pylist()
        if any(row.get("sidecar") for row in rows):
            raise IngestError(
                Message(
                    "this Delta table has checkpoints with sidecar files, which are not read. {export}", export=_EXPORT
                )
            )
        yield [row | {"remove": None} for row in rows]
    for version in range(start + 1, max([*commits, start, 0]) + 1):
        if version not in commits:
            raise IngestError(Message("its Delta log lacks version {version}. Copy the whole table.", version=version))
        yield [json.loads(line) for line in commits[version][0].read_text(encoding="utf-8").splitlines() if line]


def _numbered(log: Path, ending: str) -> dict[int, list[Path]]:
    found: dict[int, list[Path]] = {}
    for path in sorted(log.iterdir()):
        if name := re.fullmatch(rf"(\d{{20}})\.{ending}", path.name):
            found.setdefault(int(name[1]), []).append(path)
    return found
