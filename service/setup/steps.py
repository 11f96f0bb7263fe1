"""The steps of a set-up in the browser, and its uploaded files."""

import dataclasses
import hashlib
import logging
import os
import re
import shutil
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Lock, Thread
from typing import BinaryIO, TypeVar

from pydantic import BaseModel

from ingest.errors import IngestError
from ingest.importing import ForeignFilesError
from ingest.store.disk import sync
from messages import Message, verbatim
from service.errors import UserError
from service.pipeline.progress import Progress
from service.plant.instruments import read_instruments
from service.plant.loading import Plant, plant_from
from service.running.installation import Host
from service.setup.changes import merged, with_listed
from service.setup.draft import draft_from, is_list
from service.setup.template import plant_toml
from service.storage.importing import import_files
from tof.errors import InputError

# Uploaded files, which wait in the data folder until they are imported.

LONGEST_NAME = 120


class _Uploads:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._exports = root / "exports"
        self._lists = root / "lists"

    @property
    def exports(self) -> list[Path]:
        return sorted(self._exports.glob("*"))

    @property
    def lists(self) -> list[Path]:
        """Of instruments."""
        return sorted(self._lists.glob("*"))

    def add(self, given_name: str, stream: BinaryIO) -> None:
        """A file that cannot be read is not kept, and none takes the place of another."""
        name = "".join(filter(str.isprintable, given_name)).replace("\\", "/").rpartition("/")[2]
        name = name.encode()[-LONGEST_NAME:].decode(errors="ignore").strip(". ") or "export"
        name = re.sub(r"(?i)^(?=(con|prn|aux|nul|com\d|lpt\d) *(\.|$))|[<>:\"|?*]", "_", name)  # as Windows demands
        self._root.mkdir(0o700, exist_ok=True)
        with TemporaryDirectory(dir=self._root) as scratch:
            with (file := Path(scratch, name)).open("wb") as kept:
                shutil.copyfileobj(stream, kept)
            try:
                folder = self._lists if is_list(file) else self._exports
            except IngestError as error:
                raise UserError(verbatim(str(error)).with_texts(lambda _, text: _without(scratch, text))) from error
            folder.mkdir(exist_ok=True)
            while (folder / name).exists():
                name = f"_{name}"
            file.rename(folder / name)

    def remove(self, files: list[Path]) -> None:
        for file in files:
            file.unlink(missing_ok=True)

    def without_folders(self, message: str) -> str:
        """Users know their files by name."""

        def shortened(_: str, text: str) -> str:
            for folder in (self._exports, self._lists):
                text = Message("The upload") if text == str(folder) else _without(folder, text)
            return text

        return verbatim(message).with_texts(shortened)


def _without(folder: Path | str, text: str) -> str:
    return text.replace(f"{folder}{os.sep}", "") if str(folder) in text else text


# The steps of a set-up. The long ones run in a thread, one at a time, and tell how far they are.

T = TypeVar("T")
BYTES_TO_DRAFT_FROM = 200 << 20  # of more, the first file must do
NOTES_KEPT = 40

log = logging.getLogger(__name__)


@dataclass
class _Task(Progress):
    imports: bool
    doing: str = "Reading"
    done: int = 0
    total: int = 0
    notes: list[str] = field(default_factory=list)
    ended: bool = False
    problem: str | None = None

    def track(self, items: Sequence[T], doing: str) -> Iterator[T]:
        self.doing = doing
        self.done = 0
        self.total = len(items)
        for item in items:
            yield item
            self.done += 1

    def note(self, text: str) -> None:
        self.notes = [*self.notes[1 - NOTES_KEPT :], text]


class Editing(BaseModel):
    """One person's changes that are not saved yet."""

    text: str
    base: str  # the plant file that was in use when they began
    recognised: str = ""  # what the uploads last gave, where there is no plant file yet
    used_lists: bool = False


class SetupSteps:
    def __init__(self, host: Host) -> None:
        self._host = host
        self._root = host.folder.path / "setup"
        self._lock = Lock()
        self.uploads = _Uploads(self._root)
        self.task: _Task | None = None
        self._doubts: dict[str, str] = {}

    def doubts(self, text: str) -> list[str]:
        """Those that a draft's comments still have."""
        lines = (line.removeprefix("# Check: ") for line in text.splitlines() if line.startswith("# Check: "))
        return [self._doubts.get(line, line) for line in lines]

    @property
    def is_busy(self) -> bool:
        return self.task is not None and not self.task.ended

    def in_use(self) -> str:
        """The plant file's text, or nothing."""
        return self._host.plant_path.read_text(encoding="utf-8-sig") if self._host.plant_path.is_file() else ""

    def editing(self, by: str) -> Editing:
        """Without changes of theirs, the plant file in use."""
        if self._path_of(by).is_file():
            return Editing.model_validate_json(self._path_of(by).read_bytes())
        return Editing(text=self.in_use(), base=self.in_use())

    def keep(self, by: str, **changes: object) -> None:
        editing = self.editing(by).model_copy(update=changes)
        self._root.mkdir(0o700, exist_ok=True)
        self._path_of(by).write_bytes(editing.model_dump_json().encode())
        if editing.text == editing.base:
            self.discard(by)

    def discard(self, by: str) -> None:
        self._path_of(by).unlink(missing_ok=True)

    def _path_of(self, by: str) -> Path:
        return self._root / f"changes-{hashlib.sha256(by.encode()).hexdigest()[:16]}.json"

    def loaded(self, text: str) -> Plant:
        path = self._host.plant_path
        return dataclasses.replace(plant_from(text, path.parent), path=str(path.absolute()))

    def recognise(self, by: str) -> None:
        self._start(_Task(imports=False), lambda task: self._recognise(task, by))

    def apply(self, text: str, replace: bool, by: str) -> None:
        plant = self.loaded(text)
        self._start(_Task(imports=True), lambda task: self._apply(task, text, plant, replace, by))

    def _recognise(self, task: _Task, by: str) -> None:
        """What people have typed stays. A plant file in use takes only what an instrument list says."""
        editing = self.editing(by)
        if editing.base and self.uploads.lists:
            text = with_listed(self.loaded(editing.text), read_instruments(self.uploads.lists[-1]))
            self.loaded(text)
            self.keep(by, text=text, used_lists=True)
        elif not editing.base:
            drafted = self._drafted(task)
            text = merged(editing.text, editing.recognised, drafted)[0] if editing.recognised else drafted
            self.keep(by, text=text, recognised=drafted, used_lists=bool(self.uploads.lists))

    def _drafted(self, task: _Task) -> str:
        exports = self.uploads.exports
        few = len(exports) > 1 and sum(file.stat().st_size for file in exports) < BYTES_TO_DRAFT_FROM
        draft = draft_from([*([exports[0].parent] if few else exports[:1]), *self.uploads.lists[-1:]])
        if draft.unplaced:
            task.note(
                Message(
                    "Not placed: {unplaced} ({count} in all).",
                    unplaced=", ".join(draft.unplaced[:10]),
                    count=len(draft.unplaced),
                )
            )
        self._doubts = {" ".join(doubt.split()): doubt for doubt in draft.unsure}
        return plant_toml(draft)

    def _apply(self, task: _Task, text: str, plant: Plant, replace: bool, by: str) -> None:
        """The import is all or nothing, and comes first. So a file that does not fit changes nothing."""
        path = self._host.plant_path
        exports = self.uploads.exports
        changed = not path.exists() or path.read_text(encoding="utf-8-sig") != text
        new = path.with_name(f".{path.name}.new")
        before = self._host.site
        try:
            if changed:
                self._write(new, text)
            if exports:
                self._import(exports, plant, replace, task, by)
            if changed and path.exists():
                shutil.copy(path, self._root / f"plant-until-{datetime.now(UTC):%Y%m%dT%H%M%S}.toml")
            if changed:
                new.replace(path)
                sync(path.parent)
        finally:
            if new.exists():
                new.unlink()
        if changed or not self._host.site:
            self._host.change_plant(plant, by)
        used = self.editing(by).used_lists or not before
        if self.uploads.lists and not used:
            task.note(
                Message("The instrument list was not used. To take the field from it, press Recognise, and save again.")
            )
        self.uploads.remove([*exports, *(self.uploads.lists if used else ())])
        self.discard(by)

    def _import(self, exports: list[Path], plant: Plant, clears: bool, task: _Task, by: str) -> None:
        try:
            task.note(import_files(exports, plant, self._host.folder.path, clears, task, by, "upload"))
        except ForeignFilesError as error:
            if not self._host.site:  # the draft's tags may be what is wrong
                raise
            self.uploads.remove(list(error.paths))
            raise UserError(Message("{error} It has been taken off the list.", error=error)) from error

    def _write(self, path: Path, text: str) -> None:
        self._root.mkdir(0o700, exist_ok=True)
        try:
            path.write_text(text, encoding="utf-8")
        except OSError as error:
            raise UserError(
                Message(
                    "{plant_path} cannot be changed from here ({strerror}). Copy the whole file from this page, put "
                    "it there, and restart the service.",
                    plant_path=self._host.plant_path,
                    strerror=error.strerror,
                )
            ) from error
        sync(path)

    def _start(self, task: _Task, work: Callable[[_Task], None]) -> None:
        with self._lock:
            if self.is_busy:
                raise UserError(Message("An upload is still being read. Wait until that has ended."))
            self.task = task
        Thread(target=self._run, args=(task, work), name="set-up", daemon=True).start()

    def _run(self, task: _Task, work: Callable[[_Task], None]) -> None:
        try:
            work(task)
        except (UserError, IngestError, InputError, OSError, sqlite3.Error) as error:
            task.problem = self.uploads.without_folders(str(error))
        except Exception as error:
            log.exception("The set-up failed.")
            task.problem = Message(
                "The set-up failed ({name}). Report this, with the service's log.", name=type(error).__name__
            )
        task.notes = [self.uploads.without_folders(note) for note in task.notes]
        task.ended = True
