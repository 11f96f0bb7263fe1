"""The data folder: the sample store and the database."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from heatloss.pricing import Operation
from ingest.store.disk import keep_private
from ingest.store.store import SampleStore
from ingest.stream.kafka.identity import give_own_group
from messages import Message
from service.errors import UserError
from service.storage.database import Database
from service.storage.migrations import MIGRATIONS
from service.storage.nights import NightStore
from service.storage.records.alerts import AlertStore
from service.storage.records.history import History
from service.storage.records.inspections import InspectionStore
from service.storage.records.surveys import SurveyStore
from service.storage.records.tokens import TokenStore
from service.storage.records.work import WorkStore
from service.storage.way_back import keep_way_back

SAMPLES, DATABASE, CACHE = "samples", "troughwatch.sqlite", "cache"


class DataFolder:
    """Opening it creates or migrates both stores. Diagnoses are priced by `operation` as they are read."""

    def __init__(self, path: Path, operation: Operation | None = None, way_back: bool = True) -> None:
        self.path = path
        if way_back:
            keep_way_back(path, path / SAMPLES, path / DATABASE)
        if not (path / SAMPLES).exists():
            path.mkdir(parents=True, exist_ok=True)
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
        self.history = History(self.database)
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
