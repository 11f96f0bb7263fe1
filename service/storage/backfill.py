"""`import --since`: a historian's past into the store. It goes on where it stopped."""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ingest.files.report import describe_dropped, describe_roles
from ingest.nights import moment
from ingest.samples import DAY_NS, FUTURE_NS, SECOND_NS
from ingest.store.store import SampleStore
from ingest.stream.historian.periods import Historian, Window, bookmark_name, timely, windows
from ingest.tags import describe_missing
from service.analysis.progress import Progress
from service.errors import UserError
from service.plant.loading import Plant
from service.storage.folder import DataFolder
from service.storage.importing import note_import
from service.wording import counted

log = logging.getLogger(__name__)


@dataclass
class _Totals:
    added: int = 0
    good: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    matched: set[str] = field(default_factory=set)
    unknown: dict[str, None] = field(default_factory=dict)
    roles: str = ""


def backfill(
    historian: Historian, plant: Plant, data: Path, since_ns: int, replace: bool, progress: Progress, by: str
) -> str:
    """Returns a sentence on what was stored. A run that has ended leaves no bookmark, so the next reads all again."""
    store, totals, now_ns = (folder := DataFolder(data)).samples, _Totals(), time.time_ns()
    name = bookmark_name(historian, getattr(historian, "query", ""), since_ns, sorted(plant.tags), replace)
    if (start_ns := store.bookmark(name).get("until_ns", since_ns)) > since_ns:
        progress.note(f"Going on from {moment(start_ns, plant.zone):%Y-%m-%d %H:%M}, where the last run stopped.")
    with historian.session(plant.wanted()) as session:
        coming, reached_ns = windows(session, historian.name, start_ns, now_ns + DAY_NS), start_ns
        for day_ns in progress.track([*range(start_ns + DAY_NS, now_ns, DAY_NS), now_ns + DAY_NS], "Importing days"):
            while reached_ns < day_ns:
                replaced = (set(plant.tags), reached_ns) if replace else None
                reached_ns = _store(store, name, coming, replaced, totals)
    with store.writing() as writer:
        writer.mark(name, {})
    _check(plant, totals, resumed=start_ns > since_ns)
    if totals.roles:
        progress.note(totals.roles)
    said = f"Stored {counted(totals.added, 'new sample')}; dropped: {describe_dropped(totals.dropped)}."
    said += " The old values were kept. To take the historian's, repeat it with --replace." * (
        "conflict" in +totals.dropped
    )
    note_import(folder, plant, by, historian.name, replace, said)
    return said


def _store(
    store: SampleStore, name: str, coming: Iterator[Window], replaced: tuple[set[str], int] | None, totals: _Totals
) -> int:
    """The next window, all or nothing. Returns its end."""
    window, latest_ns = next(coming), time.time_ns() + FUTURE_NS
    with store.writing(imported=True) as writer:
        for samples in window.samples:
            if replaced:
                writer.remove(*replaced, window.end_ns - SECOND_NS // 10**6)
                replaced = None
            writer.add(timely(samples, 0, latest_ns, totals.dropped), "earlier")
        if window.report.matched:
            writer.mark(name, {"until_ns": window.end_ns})
    report = window.report
    totals.added, totals.good = totals.added + writer.added, totals.good + report.kept
    totals.dropped += report.dropped + writer.dropped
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
