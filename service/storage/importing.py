"""`import`: files into the sample store, all or nothing; taking an import back; and reading files again."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from ingest.errors import IngestError
from ingest.files.report import describe_dropped
from ingest.importing import FileImport, ForeignFilesError, is_of_file, stamp_settings
from ingest.nights import NightSorter
from ingest.store.imports import ImportKind, Origin
from ingest.store.store import SampleStore
from ingest.store.writer import Tally
from messages import Message, joined, verbatim
from service.analysis.progress import SILENT, Progress
from service.analysis.reading.files import FileLog, NoLoopError, listed_files, read_in_turn
from service.errors import UserError
from service.plant.loading import Plant
from service.storage.folder import SAMPLES, DataFolder
from service.storage.plant_files import keep_plant, kept_files
from service.storage.records.history import History
from service.wording import counted, some_of

log = logging.getLogger(__name__)


@contextmanager
def dated_samples(files: Sequence[Path], plant: Plant, progress: Progress) -> Iterator[FileImport]:
    """Reads every file to its end, and judges each by itself, before anything else happens."""
    with NightSorter(plant.zone) as sorter:
        batch, file_log = FileImport(plant.wanted(), sorter), FileLog(plant, progress)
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
        nights, folder = len(batch.sorter.nights), DataFolder(data)
        with folder.samples.writing(imported=True) as writer:
            batch.store(writer, kind, by, clears, partial(progress.track, doing="Storing"))
    added = counted(writer.tally.added, "new sample")
    sentences = [Message("Stored {samples} of {nights}.", samples=added, nights=counted(nights, "night"))]
    sentences += in_words(writer.tally)
    if dropped := batch.sorter.dropped + writer.tally.dropped:
        sentences.append(
            Message("Samples of one tag and time count once: {dropped}.", dropped=describe_dropped(dropped))
        )
    if again := [file.path.name for file in batch.files.values() if file.again]:
        sentences.append(Message("Imported before, so later corrections stay: {again}.", again=some_of(again)))
    if new := [file.origin for file in batch.files.values() if file.origin and not file.again]:
        sentences.append(Message("This is import {import_id}, which can be taken back.", import_id=new[0].import_id))
    said = joined(sentences)
    note_import(folder, plant, by, some_of([path.name for path in batch.files]), clears, said)
    return said


def in_words(tally: Tally) -> list[Message]:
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


def note_import(folder: DataFolder, plant: Plant, by: str, source: str, clears: bool, said: str) -> None:
    folder.history.note(by, "import", "corrected" if clears else "added", source, said)
    if not kept_files(folder.database):  # later on, the service's own is the one in use
        keep_plant(folder.database, plant, by)


def take_back(samples: SampleStore, history: History, number: int, by: str) -> str:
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
    store, plant = folder.samples, _with_settled_dates(plant, folder)
    now, expired_ns, stuck = stamp_settings(plant.input), store.expired_before_ns, []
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
