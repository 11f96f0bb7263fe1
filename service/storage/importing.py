"""Files and a historian's past into the data folder."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ingest.errors import IngestError
from ingest.files.report import describe_dropped, describe_roles
from ingest.importing import FileImport, ForeignFilesError, is_of_file, stamp_settings
from ingest.nights import NightSorter, moment
from ingest.samples import DAY_NS, FUTURE_NS, merge, time_range_ns
from ingest.store.origins import ImportKind, Origin
from ingest.store.store import SampleStore
from ingest.store.writer import Statement, WriteTally
from ingest.stream.historian.source import Historian, HistorianWindow, bookmark_name, source_name, timely, windows
from ingest.tags import describe_missing
from messages import Message, joined, verbatim
from service.errors import UserError
from service.messages.wording import counted, some_of
from service.pipeline.files import FileLog, NoLoopError, listed_files, read_in_turn
from service.pipeline.progress import SILENT, Progress
from service.plant.loading import Plant
from service.storage.folder import SAMPLES, DataFolder
from service.storage.history import HistoryStore, keep_plant, kept_files

# `import`: files into the sample store, all or nothing; taking an import back; and reading files again.

log = logging.getLogger(__name__)


@contextmanager
def dated_samples(files: Sequence[Path], plant: Plant, progress: Progress) -> Iterator[FileImport]:
    """Reads every file to its end, and judges each by itself, before anything else happens."""
    with NightSorter(plant.zone) as sorter:
        batch = FileImport(plant.wanted(), sorter)
        file_log = FileLog(plant, progress)
        paths = listed_files(files, progress)
        for path, sources in read_in_turn(paths, plant, batch.take, progress):
            file_log.note(sources)
            batch.judge(path, [source.report for source in sources])
        if file_log.runs:
            raise UserError(
                Message(
                    "{runs}: its time_s column has no date. Use `troughwatch analyze` for such runs.",
                    runs=min(file_log.runs),
                )
            )
        try:
            file_log.check_tags(paths[0], needs_loops=False)
        except NoLoopError as error:
            raise ForeignFilesError(paths, str(error)) from error
        for file in (file for file in batch.files.values() if file.in_future):
            log.warning("%s: left out are %s in the future.", file.path, counted(file.in_future, "sample"))
        yield batch


def import_files(
    files: Sequence[Path],
    plant: Plant,
    data: Path,
    clears: bool,
    progress: Progress,
    by: str = "unnamed",
    kind: ImportKind = "file",
) -> str:
    """Returns some sentences on what was stored."""
    if (data / SAMPLES).is_dir():
        plant = _with_settled_dates(plant, DataFolder(data))
    with dated_samples(files, plant, progress) as batch:
        nights = len(batch.sorter.nights)
        folder = DataFolder(data)
        with folder.samples.writing(imported=True) as writer:
            batch.store(writer, kind, by, clears, partial(progress.track, doing="Storing"))
    added = counted(writer.tally.added, "new sample")
    sentences = [Message("Stored {samples} of {nights}.", samples=added, nights=counted(nights, "night"))]
    sentences += _in_words(writer.tally)
    if dropped := batch.sorter.dropped + writer.tally.dropped:
        sentences.append(
            Message("Samples of one tag and time count once: {dropped}.", dropped=describe_dropped(dropped))
        )
    if again := [file.path.name for file in batch.files.values() if file.again]:
        sentences.append(Message("Imported before, so later corrections stay: {again}.", again=some_of(again)))
    if new := [file.origin for file in batch.files.values() if file.origin and not file.again]:
        sentences.append(Message("This is import {import_id}, which can be taken back.", import_id=new[0].import_id))
    said = joined(sentences)
    _note_import(folder, plant, by, some_of([path.name for path in batch.files]), clears, said)
    return said


def _in_words(tally: WriteTally) -> list[Message]:
    """What became of the samples that were stored before."""
    sentences = (
        [Message("Corrected {samples}.", samples=counted(tally.changed, "stored sample"))] if tally.changed else []
    )
    return (
        [*sentences, Message("Removed {samples}.", samples=counted(tally.removed, "stored sample"))]
        if tally.removed
        else sentences
    )


def _with_settled_dates(plant: Plant, folder: DataFolder) -> Plant:
    order = folder.samples.import_list().settled_date_order()
    return replace(plant, input=replace(plant.input, usual_date_order=order))


def _note_import(folder: DataFolder, plant: Plant, by: str, source: str, clears: bool, said: str) -> None:
    folder.history.note(by, "import", "corrected" if clears else "added", source, said)
    if not kept_files(folder.database):  # later on, the service's own is the one in use
        keep_plant(folder.database, plant, by)


def take_back(samples: SampleStore, history: HistoryStore, number: int, by: str) -> str:
    """Returns some sentences on what that changed."""
    tally = samples.take_back(number, by)
    said = Message(
        "Import {number} is taken back. Samples removed: {removed:,}. Back at their earlier value: {changed:,}. "
        "Restored: {added:,}.",
        number=number,
        removed=tally.removed,
        changed=tally.changed,
        added=tally.added,
    )
    history.note(by, "import", "withdrawn", f"import {number}", said)
    return said


def follow_stamp_settings(folder: DataFolder, plant: Plant) -> None:
    """Reads the files again that were stored with another zone or date order than the plant file now has.

    An upload is kept in the store. A file of `import` must still be where it was, and must have come with this plant
    file, since another one may describe another archive. The watched folder does the same for its own files.
    """
    store = folder.samples
    plant = _with_settled_dates(plant, folder)
    now = stamp_settings(plant.input)
    expired_ns = store.expired_before_ns
    stuck = []
    for origin in store.import_list().origins.values():
        outdated = origin.stamp_settings not in ("", now) and (origin.last_ns or 0) >= expired_ns
        if not outdated or origin.kind not in ("upload", "file") or origin.taken_back_ns:
            continue
        if origin.kind == "upload":
            _read_again(folder, plant, origin, origin.kept_file(store.root))
        elif origin.plant_file == plant.path and is_of_file(origin, Path(origin.source)):
            _read_again(folder, plant, origin, Path(origin.source))
        else:
            stuck.append(origin)
    if stuck:
        text = Message(
            "Imported with another time zone or order of dates than the plant file has now: {stuck}. If their times "
            "are wrong, import the same files again.",
            stuck=some_of([one.name for one in stuck]),
        )
        store.losses.note("history", f"stamps {now} {stuck[-1].id}", text, slight=True)


def _read_again(folder: DataFolder, plant: Plant, origin: Origin, path: Path) -> None:
    try:
        with dated_samples([path], plant, SILENT) as batch, folder.samples.writing(imported=True) as writer:
            if not writer.imports.origins[origin.id].taken_back_ns:
                batch.files[path].again = origin
                batch.store(writer, origin.kind)
    except (UserError, IngestError) as error:
        cause = verbatim(str(error)).with_texts(lambda _, text: origin.name if text == str(path) else text)
        text = Message(
            "An export cannot be read with the new settings, so its samples keep their times. {cause}", cause=cause
        )
        folder.samples.losses.note("unread_file", f"import {origin.id} {stamp_settings(plant.input)}", text)
    else:
        log.info("%s has been read again, with the plant file's new zone or order of dates.", origin.name)
        folder.samples.losses.made_good("unread_file", f"import {origin.id} ")


# `import --since`: a historian's past into the store. It goes on where it stopped.


@dataclass
class _Totals:
    origin: Origin
    tally: WriteTally = field(default_factory=WriteTally)
    cleared_until_ns: dict[str, int] = field(default_factory=dict)  # by tag
    good: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    matched: set[str] = field(default_factory=set)
    unknown: dict[str, None] = field(default_factory=dict)
    roles: str = ""


def backfill(
    historian: Historian, plant: Plant, data: Path, since_ns: int, replace: bool, progress: Progress, by: str
) -> str:
    """Returns a sentence on what was stored. A run that has ended leaves no bookmark, so the next reads all again."""
    folder = DataFolder(data)
    now_ns = time.time_ns()
    store = folder.samples
    name = bookmark_name(historian, getattr(historian, "query", ""), since_ns, sorted(plant.tags), replace)
    totals = _Totals(Origin("historian", historian.name, source_name(historian), by, clears=replace))
    bookmark = store.bookmark(name)
    start_ns = since_ns
    if (begun := store.import_list().origins.get(bookmark.get("origin", 0))) and not begun.taken_back_ns:
        totals.origin = begun
        start_ns = bookmark["until_ns"]
        progress.note(f"Going on from {moment(start_ns, plant.zone):%Y-%m-%d %H:%M}, where the last run stopped.")
    with historian.session(plant.wanted()) as session:
        coming = windows(session, historian.name, start_ns, now_ns + DAY_NS)
        reached_ns = start_ns
        for day_ns in progress.track([*range(start_ns + DAY_NS, now_ns, DAY_NS), now_ns + DAY_NS], "Importing days"):
            while reached_ns < day_ns:
                reached_ns = _store(store, name, next(coming), totals)
    with store.writing() as writer:
        writer.mark(name, {})
    _check(plant, totals, resumed=start_ns > since_ns)
    if totals.roles:
        progress.note(totals.roles)
    sentences = [
        f"Stored {counted(totals.tally.added, 'new sample')}; dropped: {describe_dropped(totals.dropped)}.",
        *_in_words(totals.tally),
        f"This is import {totals.origin.import_id}, which can be taken back.",
    ]
    said = " ".join(sentences)
    _note_import(folder, plant, by, historian.name, replace, said)
    return said


def _store(store: SampleStore, name: str, window: HistorianWindow, totals: _Totals) -> int:
    """One window, all or nothing. Returns its end."""
    samples = timely(merge(window.samples, totals.dropped), 0, time.time_ns() + FUTURE_NS, totals.dropped)
    if samples:
        first_ns, last_ns = time_range_ns(samples)
        complete = dict.fromkeys(samples, (first_ns, last_ns)) if window.is_complete else {}
        if totals.origin.clears:
            complete = {tag: (min(totals.cleared_until_ns.get(tag, first_ns), first_ns), last_ns) for tag in samples}
            totals.cleared_until_ns |= dict.fromkeys(samples, last_ns + 1)
        with store.writing(imported=True) as writer:
            if not totals.origin.id:
                (totals.origin,) = writer.imports.begin([totals.origin])
            period = min([first_ns, *(first for first, _ in complete.values())]), last_ns
            writer.add([Statement(totals.origin, samples, complete)], period)
            writer.mark(name, {"until_ns": window.end_ns, "origin": totals.origin.id})
        totals.tally += writer.tally
        totals.dropped += writer.tally.dropped
    report = window.report
    totals.good += report.kept
    totals.dropped += report.dropped
    totals.matched |= report.matched
    totals.unknown |= dict.fromkeys(report.unknown)
    totals.roles = totals.roles or describe_roles(report).partition(" Lines:")[0]
    for note in report.notes:
        log.warning("%s: %s", report.name, note)
    return window.end_ns


def _check(plant: Plant, totals: _Totals, resumed: bool) -> None:
    missing = describe_missing([tag for tag in plant.tags if tag not in totals.matched], totals.unknown)
    if not totals.good and not resumed:
        cause = f"dropped: {describe_dropped(totals.dropped)}" if totals.matched else f"expected {missing}"
        raise UserError(f"The historian gave no good sample; {cause}. Check --since, the tags and the qualities.")
    if missing and totals.matched:
        log.warning("No samples for %s.", missing)
