"""The data folder: the sample store and the database, and the way back from a migration."""

import logging
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from heatloss.pricing import Operation
from ingest.privacy import keep_private, restrict_on_windows
from ingest.store import store
from ingest.store.disk import FORMAT, LOCK, holding, sync
from ingest.store.store import SampleStore
from ingest.stream.kafka.identity import CONSUMERS, give_own_group
from messages import Message
from service.errors import UserError
from service.storage import migrations
from service.storage.alerts import AlertStore
from service.storage.database import Database
from service.storage.history import HistoryStore
from service.storage.inspections import InspectionStore
from service.storage.migrations import MIGRATIONS
from service.storage.nights import NightStore
from service.storage.surveys import SurveyStore
from service.storage.tokens import TokenStore
from service.storage.work import WorkStore

# Before a data folder moves to a new format, a copy of it is kept that the earlier release still opens.

FOLDER = "before-upgrade"


def _keep_way_back(data: Path, samples: Path, database_file: Path) -> None:
    """The files of samples never change, so the copy shares them with the original and takes little room."""
    if not _format_to_leave(samples, database_file):
        return
    with FileLock(data / "new.lock"), holding(samples) if samples.is_dir() else nullcontext():
        if not (version := _format_to_leave(samples, database_file)):
            return
        if (kept := data / FOLDER / f"format-{version}").exists():  # a migration that was cut off has made it
            return
        draft = kept.with_name("unfinished")
        try:
            shutil.rmtree(draft, ignore_errors=True)
            kept.parent.mkdir(0o700, exist_ok=True)
            shutil.copytree(samples, draft / samples.name, ignore=shutil.ignore_patterns(LOCK), copy_function=_share)
            _copy_database(database_file, draft / database_file.name)
            for path in (*data.glob("plant.toml"), *data.glob(f"{CONSUMERS}/group")):
                (draft / path.relative_to(data)).parent.mkdir(exist_ok=True)
                shutil.copy2(path, draft / path.relative_to(data))
            draft.rename(kept)
            sync(kept.parent)
        except (OSError, sqlite3.Error) as error:
            raise UserError(
                Message(
                    "{data} must move to a new format, and the copy for the way back cannot be made ({error}). "
                    "Nothing has been changed. Check the free space and the rights.",
                    data=data,
                    error=str(error)[:200],
                )
            ) from error
    logging.getLogger(__name__).warning(
        "The data folder moves to a new format. %s keeps it as it was, for the earlier release. "
        "Delete that when you no longer need the way back.",
        kept,
    )


def _format_to_leave(samples: Path, database_file: Path) -> int | None:
    """The database's, if it or the samples must migrate. What is damaged or newer is refused when it is opened."""
    if not database_file.exists() or not (samples / FORMAT).exists():
        return None
    try:
        with closing(sqlite3.connect(database_file, timeout=60)) as connection:
            version = int(connection.execute("PRAGMA user_version").fetchone()[0])
        of_samples = int((samples / FORMAT).read_text())
    except (sqlite3.Error, ValueError):
        return None
    if version > len(migrations.MIGRATIONS) or of_samples > len(store.MIGRATIONS):
        return None
    return version if version < len(migrations.MIGRATIONS) or of_samples < len(store.MIGRATIONS) else None


def _share(source: str, target: str) -> None:
    if source.endswith(".parquet"):
        try:
            os.link(source, target)
        except OSError:  # a file system without hard links
            shutil.copy2(source, target)
    else:
        shutil.copy2(source, target)


def _copy_database(source: Path, target: Path) -> None:
    target.touch(0o600)
    with closing(sqlite3.connect(source, timeout=60)) as original, closing(sqlite3.connect(target)) as copy:
        original.backup(copy)
    sync(target)


# The data folder: the sample store and the database.

SAMPLES, DATABASE, CACHE = "samples", "troughwatch.sqlite", "cache"


def make_data_folder(path: Path) -> None:
    """A folder that is there already keeps the rights that its administrator gave it."""
    if not path.is_dir():
        path.mkdir(parents=True, exist_ok=True)
        restrict_on_windows(path)


class DataFolder:
    """Opening it creates or migrates both stores. Diagnoses are priced by `operation` as they are read."""

    def __init__(self, path: Path, operation: Operation | None = None, way_back: bool = True) -> None:
        self.path = path
        if way_back:
            _keep_way_back(path, path / SAMPLES, path / DATABASE)
        if not (path / SAMPLES).exists():
            make_data_folder(path)
            with FileLock(path / "new.lock"):
                if not (path / SAMPLES).exists():
                    give_own_group(path)
                    (path / SAMPLES).mkdir(0o700)
        self.samples = SampleStore(path / SAMPLES)
        if not (path / DATABASE).exists():
            (path / DATABASE).touch(0o600)
        for own in (SAMPLES, DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm", "rejected"):
            with suppress(FileNotFoundError):
                keep_private(path / own)
        self.database = Database(path / DATABASE, MIGRATIONS)
        self.nights = NightStore(self.database, operation)
        self.alerts = AlertStore(self.database)
        self.inspections = InspectionStore(self.database, self.nights)
        self.work = WorkStore(self.database)
        self.surveys = SurveyStore(self.database)
        self.history = HistoryStore(self.database)
        self.tokens = TokenStore(self.database)

    @classmethod
    def existing(cls, path: Path) -> "DataFolder":
        if not (path / SAMPLES).is_dir():
            raise UserError(Message("{path} is no troughwatch data folder. Check --data.", path=path))
        return cls(path)

    @contextmanager
    def sole_server(self) -> Iterator[None]:
        lock = FileLock(self.path / "serve.lock", timeout=0)
        try:
            lock.acquire()
        except Timeout as error:
            raise UserError(
                Message("Another `troughwatch serve` is using {path}. Stop it first.", path=self.path)
            ) from error
        try:
            yield
        finally:
            lock.release()
