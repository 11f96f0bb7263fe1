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
from ingest.files.text.sources import files_in, is_data, sources_in
from ingest.samples import FUTURE_NS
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
    """`reading` stands for the plant file: a file that could not be read is tried again when that changes."""

    path: Path
    reading: str = ""


class FolderSource:
    """It changes nothing in the folder. Its bookmark has the size and time of each file that it has read."""

    def __init__(self, folder: WatchedFolder, store: SampleStore, wanted: Wanted, state: SourceState) -> None:
        self._folder, self._store, self._wanted, self.state = folder, store, wanted, state
        self._name = f"watch-{hashlib.sha256(bytes(folder.path.resolve())).hexdigest()[:16]}"
        self._same_since_s: dict[tuple[Path, str], float] = {}
        self._tried: set[tuple[Path, str]] = set()

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                self.look(stop)
            except (OSError, IngestError) as error:
                self.state.report(False, f"cannot read the folder or store its samples ({error}). Check both.")
            stop.wait(LOOK_S)

    def look(self, stop: Event) -> None:
        versions, now_s = self._versions(), time.monotonic()
        self._same_since_s = {key: self._same_since_s.get(key, now_s) for key in versions.items()}
        bookmark = self._store.bookmark(self._name)
        done = bookmark.get("files", {}) if bookmark.get("reading") == self._folder.reading else {}
        for path, version in sorted(versions.items(), key=lambda pair: (pair[1], pair[0])):
            quiet_s = now_s - self._same_since_s[path, version]
            if done.get(str(path)) == version or quiet_s < QUIET_S or stop.is_set():
                continue
            if quiet_s >= UNFINISHED_QUIET_S or not ((path, version) in self._tried or _ends_in_mid_line(path)):
                done = self._read(path, version, done, last_try=quiet_s >= UNFINISHED_QUIET_S)
        waiting = sum(done.get(str(path)) != version for path, version in versions.items())
        self.state.report(True, f"watching {self._folder.path}" + "; a file is not whole yet" * bool(waiting))

    def _versions(self) -> dict[Path, str]:
        folder, versions = self._folder.path, {}
        if not folder.is_dir():
            raise IngestError(f"there is no folder {folder}")
        has_data = any(is_data(str(path.relative_to(folder))) for path in folder.rglob("*"))
        files, others = files_in([folder]) if has_data else ([], [p for p in folder.rglob("*") if p.is_file()])
        for path in files:
            try:
                versions[path] = f"{(status := path.stat()).st_mtime_ns} {status.st_size}"
            except FileNotFoundError:
                continue  # it has just been renamed
        unread = [path.name for path in others if path.suffix.lower() in (".xls", ".xml", ".bz2", ".7z", ".avro")]
        self.state.concern("others", f"not read: {', '.join(unread[:5])}. Export as CSV." if unread else None)
        return versions

    def _read(self, path: Path, version: str, done: dict[str, str], last_try: bool) -> dict[str, str]:
        """Returns the files that need not be read again."""
        following = {name: was for name, was in done.items() if Path(name).exists()} | {str(path): version}
        bookmark = {"reading": self._folder.reading, "files": following}
        try:
            with self._store.writing() as writer:
                dropped = self._add(writer, path, rewritten=str(path) in done)
                if self._versions().get(path) != version:
                    raise _StillWrittenError
                writer.mark(self._name, bookmark)
        except _StillWrittenError:
            return done
        except IngestError as error:
            self._tried.add((path, version))
            if not last_try:
                return done
            self._store.losses.note("unread_file", f"{path} {version}", f"An export was not read. {error}")
            with self._store.writing() as writer:
                writer.mark(self._name, bookmark)
            return following
        self.state.stored += writer.added
        self.state.dropped = self.state.dropped + dropped + writer.dropped
        return following

    def _add(self, writer: Writer, path: Path, rewritten: bool) -> Counter[str]:
        """A file that has changed takes the place of what it gave before, which may have been half of a number."""
        dropped, kept, unknown, notes = Counter[str](), 0, list[str](), list[str]()
        tags, settings, latest_ns = self._wanted.tags, self._wanted.settings, time.time_ns() + FUTURE_NS
        for source in sources_in(path):
            report = FileReport(source.name)
            for samples in read_samples(source, tags, settings, report):
                if not (samples := timely(samples, AFTER_CLOCK_RESETS_NS, latest_ns, dropped)):
                    continue
                if rewritten:
                    writer.give_way_to(samples)
                writer.add(samples)
                kept += 1
            dropped, unknown, notes = dropped + report.dropped, unknown + report.unknown, notes + report.notes
        if not kept:
            cause = "its times lie in the future or before 2005" if dropped["wrong_time"] else "it has none of the tags"
            raise IngestError(f"{path}: {cause}; expected {describe_missing(tags, unknown, 3)}. Check the export.")
        self.state.concern("file", f"{path.name}: {' '.join(notes)}" if notes else None)
        return dropped


class _StillWrittenError(Exception):
    """The file changed while it was read."""


def _ends_in_mid_line(path: Path) -> bool:
    if path.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat", ".jsonl", ".ndjson"):
        return False  # any other kind cannot be read until it is whole
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 4, 0))
        return not stream.read().rstrip(b"\0").endswith((b"\n", b"\r"))
