"""A folder into which a historian exports on a schedule."""

import hashlib
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from ingest.errors import IngestError
from ingest.files.reader import read_samples
from ingest.files.report import FileReport
from ingest.files.text.sources import files_under, is_data, sources_in
from ingest.samples import FUTURE_NS, Samples, merge, time_range_ns
from ingest.store.bookmarks import Bookmark
from ingest.store.store import SampleStore, Writer
from ingest.stream.historian.periods import timely
from ingest.stream.intake import AFTER_CLOCK_RESETS_NS, Wanted
from ingest.stream.state import SourceState
from ingest.tags import describe_missing

LOOK_S = 2.0
QUIET_S = 6.0  # a file must stay the same for this long
UNFINISHED_QUIET_S = 30.0  # and this long if it ends in mid-line, or cannot be read


@dataclass(frozen=True)
class WatchedFolder:
    """`reading` stands for the plant file: each file is read again when that changes."""

    path: Path
    reading: str = ""


class FolderSource:
    """It changes nothing in the folder. Each file has a bookmark: its size and time, and what it gave."""

    def __init__(self, folder: WatchedFolder, store: SampleStore, wanted: Wanted, state: SourceState) -> None:
        self._folder, self._store, self._wanted, self.state = folder, store, wanted, state
        self._name = f"watch-{_digest(bytes(folder.path.resolve()))}"
        self._same_since_s: dict[tuple[Path, str], float] = {}
        self._tried: set[tuple[Path, str]] = set()
        self._done: dict[Path, str | None] = {}  # the version of each that was read with this plant file
        self._locked: dict[Path, str] = {}
        self._of_format_3: Bookmark | None = None

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                self.look(stop)
            except (OSError, IngestError) as error:
                self.state.report(False, f"cannot read the folder or store its samples ({error}). Check both.")
            stop.wait(LOOK_S)

    def look(self, stop: Event) -> None:
        """Oldest first, since a file that was written later corrects those before it."""
        versions, now_s = self._versions(), time.monotonic()
        self._same_since_s = {key: self._same_since_s.get(key, now_s) for key in versions.items()}
        self._done = {path: self._done[path] if path in self._done else self._version_read(path) for path in versions}
        self._locked = {path: why for path, why in self._locked.items() if path in versions}
        for version, path in sorted(
            (version, path) for path, version in versions.items() if self._done[path] != version
        ):
            if (quiet_s := now_s - self._same_since_s[path, version]) >= QUIET_S and not stop.is_set():
                self._try(path, version, last_try=quiet_s >= UNFINISHED_QUIET_S)
        locked = ", ".join(f"{path.name} ({why})" for path, why in list(self._locked.items())[:5])
        self.state.concern("locked", f"cannot open {locked}. It keeps trying." if locked else None)
        waiting = any(self._done[path] != version for path, version in versions.items())
        self.state.report(True, f"watching {self._folder.path}" + "; a file is not whole yet" * waiting)

    def _versions(self) -> dict[Path, str]:
        folder, unreadable = self._folder.path, list[Path]()
        if not folder.is_dir():
            raise IngestError(f"there is no folder {folder}")
        files = files_under(folder, unreadable)
        unread = [path.name for path in files if path.suffix.lower() in (".xls", ".xml", ".bz2", ".7z", ".avro")]
        self.state.concern("others", f"not read: {', '.join(unread[:5])}. Export as CSV." if unread else None)
        self.state.concern("folders", f"cannot look into {unreadable[0]}. Check its rights." if unreadable else None)
        versions = ((path, _version(path)) for path in files if is_data(str(path.relative_to(folder))))
        return {path: version for path, version in versions if version}

    def _bookmark_name(self, path: Path) -> str:
        return f"{self._name}-{_digest(bytes(path))}"

    def _bookmark(self, path: Path) -> Bookmark:
        if self._of_format_3 is None:  # which had one for the whole folder
            self._of_format_3 = self._store.bookmark(self._name)
        old = {
            "version": self._of_format_3.get("files", {}).get(str(path)),
            "reading": self._of_format_3.get("reading"),
        }
        return self._store.bookmark(self._bookmark_name(path)) or old

    def _version_read(self, path: Path) -> str | None:
        return known["version"] if (known := self._bookmark(path))["reading"] == self._folder.reading else None

    def _try(self, path: Path, version: str, last_try: bool) -> None:
        try:
            if not last_try and ((path, version) in self._tried or _ends_in_mid_line(path)):
                return
            samples, dropped = self._read(path)
        except (OSError, IngestError) as error:
            self._tried.add((path, version))
            if (cause := error if isinstance(error, OSError) else error.__cause__) and getattr(cause, "errno", None):
                self._locked[path] = getattr(cause, "strerror", "")
            elif last_try:
                self._store.losses.note("unread_file", f"{path} {version}", f"An export was not read. {error}")
                gave = self._bookmark(path)
                with self._store.writing() as writer:
                    self._mark(writer, path, version, gave)
                self._done[path] = version
            return
        self._locked.pop(path, None)
        if _version(path) == version:  # else it was still being written
            self._keep(path, version, samples, dropped)

    def _read(self, path: Path) -> tuple[Samples, Counter[str]]:
        batches, dropped, unknown, notes = list[Samples](), Counter[str](), list[str](), list[str]()
        tags, settings, latest_ns = self._wanted.tags, self._wanted.settings, time.time_ns() + FUTURE_NS
        for source in sources_in(path):
            read = read_samples(source, tags, settings, report := FileReport(source.name))
            batches += [timely(samples, AFTER_CLOCK_RESETS_NS, latest_ns, dropped) for samples in read]
            dropped, unknown, notes = dropped + report.dropped, unknown + report.unknown, notes + report.notes
        if not (whole := merge(batches, dropped)):
            cause = "its times lie in the future or before 2005" if dropped["wrong_time"] else "it has none of the tags"
            raise IngestError(f"{path}: {cause}; expected {describe_missing(tags, unknown, 3)}. Check the export.")
        self.state.concern("file", f"{path.name}: {' '.join(notes)}" if notes else None)
        return whole, dropped

    def _keep(self, path: Path, version: str, samples: Samples, dropped: Counter[str]) -> None:
        """A file that has changed takes the place of what it gave for its new period. An export may keep its name.

        One that has not changed says nothing new, unless the plant file makes it read otherwise.
        """
        before, period_ns = self._bookmark(path), time_range_ns(samples)
        tags = set(self._store.bookmark(before["tags"]).get("tags", ()) if "tags" in before else ())
        unchanged, gave_ns = before["version"] == version, before.get("period_ns", period_ns)
        reads_alike = unchanged and before.get("content") == _content(
            {tag: samples[tag] for tag in tags & samples.keys()}
        )
        first_ns, last_ns = gave_ns if unchanged else (max(gave_ns[0], period_ns[0]), min(gave_ns[1], period_ns[1]))
        gives = {
            "tags": f"tags-{_digest(repr(sorted(samples)).encode())}",
            "period_ns": period_ns,
            "content": _content(samples),
        }
        with self._store.writing() as writer:
            if reads_alike or (unchanged and not tags):
                writer.add({tag: series for tag, series in samples.items() if tag not in tags}, "earlier")
            else:
                writer.corrected += writer.remove(tags & samples.keys(), first_ns, last_ns, but=samples) if tags else 0
                writer.add(samples, "later")
            writer.mark(str(gives["tags"]), {"tags": sorted(samples)})  # which many files share
            self._mark(writer, path, version, gives)
        self._done[path] = version
        self._store.losses.made_good("unread_file", f"{path} ")
        self.state.stored, self.state.corrected = (
            self.state.stored + writer.added,
            self.state.corrected + writer.corrected,
        )
        self.state.dropped = self.state.dropped + dropped + writer.dropped

    def _mark(self, writer: Writer, path: Path, version: str, gives: Bookmark) -> None:
        writer.mark(self._bookmark_name(path), gives | {"version": version, "reading": self._folder.reading})


def _version(path: Path) -> str | None:
    """None for a file that has just been renamed."""
    try:
        return f"{(status := path.stat()).st_mtime_ns} {status.st_size}"
    except FileNotFoundError:
        return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _content(samples: Samples) -> str:
    return _digest(
        b"".join(hashlib.sha256(part.tobytes()).digest() for tag in sorted(samples) for part in samples[tag])
    )


def _ends_in_mid_line(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat", ".jsonl", ".ndjson"):
        return False  # any other kind cannot be read until it is whole
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 4, 0))
        return not stream.read().rstrip(b"\0").endswith((b"\n", b"\r"))
