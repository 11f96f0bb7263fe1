"""`import --since`: a historian's past into the store. It goes on where it stopped."""

import logging
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ingest.files.report import describe_dropped, describe_roles
from ingest.nights import moment
from ingest.samples import DAY_NS, FUTURE_NS, merge, time_range_ns
from ingest.store.imports import Origin
from ingest.store.store import SampleStore
from ingest.store.writer import Statement, Tally
from ingest.stream.historian.periods import Historian, Window, bookmark_name, source_name, timely, windows
from ingest.tags import describe_missing
from service.analysis.progress import Progress
from service.errors import UserError
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.importing import in_words, note_import
from service.wording import counted

log = logging.getLogger(__name__)


@dataclass
class _Totals:
    origin: Origin
    tally: Tally = field(default_factory=Tally)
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
    folder, now_ns = DataFolder(data), time.time_ns()
    store = folder.samples
    name = bookmark_name(historian, getattr(historian, "query", ""), since_ns, sorted(plant.tags), replace)
    totals = _Totals(Origin("historian", historian.name, source_name(historian), by, clears=replace))
    bookmark, start_ns = store.bookmark(name), since_ns
    if (begun := store.import_list().origins.get(bookmark.get("origin", 0))) and not begun.taken_back_ns:
        totals.origin, start_ns = begun, bookmark["until_ns"]
        progress.note(f"Going on from {moment(start_ns, plant.zone):%Y-%m-%d %H:%M}, where the last run stopped.")
    with historian.session(plant.wanted()) as session:
        coming, reached_ns = windows(session, historian.name, start_ns, now_ns + DAY_NS), start_ns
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
        *in_words(totals.tally),
        f"This is import {totals.origin.import_id}, which can be taken back.",
    ]
    said = " ".join(sentences)
    note_import(folder, plant, by, historian.name, replace, said)
    return said


def _store(store: SampleStore, name: str, window: Window, totals: _Totals) -> int:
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
