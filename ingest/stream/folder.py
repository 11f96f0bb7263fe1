"""A folder into which a historian exports on a schedule."""

import hashlib
import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event

from ingest.errors import IngestError
from ingest.files.reader import read_samples
from ingest.files.report import FileReport
from ingest.files.sources import files_under, is_data, sources_in
from ingest.importing import FileImport, file_digest
from ingest.nights import NightSorter
from ingest.samples import FUTURE_NS
from ingest.settings import Wanted
from ingest.store.disk import Bookmark
from ingest.store.origins import BEFORE_ORIGINS, Origin
from ingest.store.store import SampleStore
from ingest.store.writer import Writer
from ingest.stream.historian.source import timely
from ingest.stream.intake import AFTER_CLOCK_RESETS_NS
from ingest.stream.source import SourceState
from ingest.tags import describe_missing
from messages import Message, joined

LOOK_S = 2.0
QUIET_S = 6.0  # a file must stay the same for this long
UNFINISHED_QUIET_S = 30.0  # and this long if it ends in mid-line, or cannot be read


@dataclass(frozen=True)
class WatchedFolder:
    """`reading` stands for the plant file: each file is read again when that changes."""

    path: Path
    reading: str = ""


class FolderSource:
    """It changes nothing in the folder. Each file has a bookmark: its size and time, and its origin."""

    def __init__(self, folder: WatchedFolder, store: SampleStore, wanted: Wanted, state: SourceState) -> None:
        self._folder = folder
        self._store = store
        self._wanted = wanted
        self.state = state
        self._name = f"watch-{_digest(bytes(folder.path.resolve()))}"
        self._same_since_s: dict[tuple[Path, str], float] = {}
        self._tried: set[tuple[Path, str]] = set()
        self._done: dict[Path, str | None] = {}  # the version of each that was read with this plant file
        self._unread: set[Path] = set()
        self._locked: dict[Path, str] = {}

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                self.look(stop)
            except (OSError, IngestError) as error:
                self.state.report(
                    False, Message("cannot read the folder or store its samples ({error}). Check both.", error=error)
                )
            stop.wait(LOOK_S)

    def look(self, stop: Event) -> None:
        """Oldest first, since a file that was written later corrects those before it."""
        versions = self._versions()
        now_s = time.monotonic()
        self._same_since_s = {key: self._same_since_s.get(key, now_s) for key in versions.items()}
        self._done = {path: self._done[path] if path in self._done else self._version_read(path) for path in versions}
        self._locked = {path: why for path, why in self._locked.items() if path in versions}
        for version, path in sorted(
            (version, path) for path, version in versions.items() if self._done[path] != version
        ):
            if (quiet_s := now_s - self._same_since_s[path, version]) >= QUIET_S and not stop.is_set():
                self._try(path, version, last_try=quiet_s >= UNFINISHED_QUIET_S)
        locked = ", ".join(
            Message("{path_name} ({why})", path_name=path.name, why=why) for path, why in list(self._locked.items())[:5]
        )
        self.state.concern(
            "locked", Message("cannot open {locked}. It keeps trying.", locked=locked) if locked else None
        )
        waiting = any(self._done[path] != version for path, version in versions.items())
        self.state.report(
            True,
            joined(
                [
                    Message("watching {folder}", folder=self._folder.path),
                    Message("a file is not whole yet") if waiting else "",
                ],
                "; ",
            ),
        )

    def _versions(self) -> dict[Path, str]:
        folder = self._folder.path
        unreadable = list[Path]()
        if not folder.is_dir():
            raise IngestError(Message("there is no folder {folder}", folder=folder))
        files = files_under(folder, unreadable)
        unread = [path.name for path in files if path.suffix.lower() in (".xls", ".xml", ".bz2", ".7z", ".avro")]
        self.state.concern(
            "others", Message("not read: {unread}. Export as CSV.", unread=", ".join(unread[:5])) if unread else None
        )
        self.state.concern(
            "folders",
            Message("cannot look into {unreadable}. Check its rights.", unreadable=unreadable[0])
            if unreadable
            else None,
        )
        versions = ((path, _version(path)) for path in files if is_data(str(path.relative_to(folder))))
        return {path: version for path, version in versions if version}

    def _bookmark_name(self, path: Path) -> str:
        return f"{self._name}-{_digest(bytes(path))}"

    def _bookmark(self, path: Path) -> Bookmark:
        return self._store.bookmark(self._bookmark_name(path)) or {"version": None, "reading": None}

    def _version_read(self, path: Path) -> str | None:
        known = self._bookmark(path)
        if known["reading"] != self._folder.reading:
            return None
        if "origin" not in known and known["version"] == _version(path):  # so that a copy of it says nothing new
            with self._store.writing() as writer:
                origin = self._origin(writer, path, known)
                self._mark(writer, path, known["version"], origin.id if origin else None)
        elif not known.get("origin"):
            self._unread.add(path)
        return str(known["version"])

    def _try(self, path: Path, version: str, last_try: bool) -> None:
        try:
            if not last_try and ((path, version) in self._tried or _ends_in_mid_line(path)):
                return
            with NightSorter(self._wanted.zone) as sorter:
                dropped = self._read(path, batch := FileImport(self._wanted, sorter))
                self._locked.pop(path, None)
                if _version(path) == version:  # else it was still being written
                    self._keep(path, version, batch, dropped)
        except _StoreError as error:
            raise IngestError(str(error)) from error
        except (OSError, IngestError) as error:
            self._tried.add((path, version))
            if (cause := error if isinstance(error, OSError) else error.__cause__) and getattr(cause, "errno", None):
                self._locked[path] = getattr(cause, "strerror", "")
            elif last_try:
                self._store.losses.note(
                    "unread_file", f"{path} {version}", Message("An export was not read. {error}", error=error)
                )
                known = self._bookmark(path)
                with self._store.writing() as writer:
                    self._mark(writer, path, version, known.get("origin") if known["version"] == version else None)
                self._done[path] = version
                self._unread.add(path)

    def _read(self, path: Path, batch: FileImport) -> Counter[str]:
        """Returns what was dropped."""
        tags = self._wanted.tags
        latest_ns = time.time_ns() + FUTURE_NS
        dropped = Counter[str]()
        reports = []
        settings = replace(self._wanted.settings, usual_date_order=self._store.import_list().settled_date_order())
        for source in sources_in(path):
            reports.append(report := FileReport(source.name))
            for samples in read_samples(source, tags, settings, report):
                batch.take(path, timely(samples, AFTER_CLOCK_RESETS_NS, latest_ns, dropped))
            dropped += report.dropped
        if not batch.sorter.nights:
            unknown = [name for report in reports for name in report.unknown]
            cause = (
                Message("its times lie in the future or before 2005")
                if dropped["wrong_time"]
                else Message("it has none of the tags")
            )
            raise IngestError(
                Message(
                    "{path}: {cause}; expected {missing}. Check the export.",
                    path=path,
                    cause=cause,
                    missing=describe_missing(tags, unknown, 3),
                )
            )
        batch.judge(path, reports)
        notes = [note for report in reports for note in report.notes]
        self.state.concern("file", joined([f"{path.name}:", *notes]) if notes else None)
        return dropped

    def _keep(self, path: Path, version: str, batch: FileImport, dropped: Counter[str]) -> None:
        """A file that has changed is a new import. One that has not is read again in its old place."""
        known = self._bookmark(path)
        file = batch.files[path]
        try:
            with self._store.writing() as writer:
                if known["version"] == version:
                    file.again = self._origin(writer, path, known)
                if not (file.again and file.again.taken_back_ns):
                    batch.store(writer, "watch")
                origin = file.origin or file.again or file.copy_of
                self._mark(writer, path, version, origin.id if origin else None)
        except (OSError, IngestError) as error:
            raise _StoreError(error) from error
        self._done[path] = version
        self._store.losses.made_good("unread_file", f"{path} ")
        self.state.stored += writer.tally.added
        self.state.corrected += writer.tally.changed + writer.tally.removed
        self.state.dropped = self.state.dropped + dropped + batch.sorter.dropped + writer.tally.dropped
        if file.origin and file.origin.date_order:  # which may be just what the others lacked
            self._done |= dict.fromkeys(self._unread)
            self._tried = set()
            self._unread = set()

    def _origin(self, writer: Writer, path: Path, known: Bookmark) -> Origin | None:
        """None if it could not be read before."""
        if "origin" in known:
            return writer.imports.origins.get(known["origin"])
        if BEFORE_ORIGINS not in writer.imports.origins:
            return None
        earlier = Origin("earlier", "", str(path.resolve()), import_id=BEFORE_ORIGINS, digest=file_digest(path))
        return writer.imports.add(earlier)

    def _mark(self, writer: Writer, path: Path, version: str, origin: int | None) -> None:
        writer.mark(self._bookmark_name(path), {"version": version, "reading": self._folder.reading, "origin": origin})


class _StoreError(Exception):
    """The store's fault, and not the file's."""


def _version(path: Path) -> str | None:
    """None for a file that has just been renamed."""
    try:
        return f"{(status := path.stat()).st_mtime_ns} {status.st_size}"
    except FileNotFoundError:
        return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _ends_in_mid_line(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat", ".jsonl", ".ndjson"):
        return False  # any other kind cannot be read until it is whole
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 4, 0))
        return not stream.read().rstrip(b"\0").endswith((b"\n", b"\r"))
