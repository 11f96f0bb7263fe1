"""A running installation: its sources, its job and its alerts, each in a thread; and the change to a new plant file."""

import hashlib
import logging
import signal
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from threading import Event, Lock, Thread
from typing import TYPE_CHECKING

from ingest.errors import IngestError
from ingest.samples import DAY_NS
from ingest.settings import Wanted
from ingest.store.store import SampleStore
from ingest.stream.folder import FolderSource, WatchedFolder
from ingest.stream.historian.source import Historian, HistorianSource
from ingest.stream.intake import Intake
from ingest.stream.source import LiveSource, SourceState
from messages import Message
from service.alerts.delivery import AlertSender, Target
from service.alerts.rules import Alerter
from service.alerts.troubles import Trouble, TroubleAlerter, troubles_of
from service.plant.loading import Plant
from service.records.field import FieldRecords
from service.running.job import NightlyJob
from service.running.self_testing import SelfTesting
from service.storage.folder import DataFolder
from service.storage.history import keep_plant
from service.storage.migrations import note_fields_of_format_1

# Makes each live source from its settings. The clients are slow to import, so only those in use are.

if TYPE_CHECKING:
    from ingest.stream.kafka.connection import Broker
    from ingest.stream.opcua.connection import OpcServer

Feed = Callable[[SampleStore, Wanted], LiveSource]


def kafka_feed(broker: "Broker") -> Feed:
    from ingest.stream.kafka.source import KafkaSource

    return lambda store, wanted: KafkaSource(broker, Intake(store, wanted, SourceState("kafka")))


def opcua_feed(server: "OpcServer") -> Feed:
    from ingest.stream.opcua.source import OpcSource

    return lambda store, wanted: OpcSource(server, Intake(store, wanted, SourceState("opcua")))


def historian_feed(historian: Historian) -> Feed:
    return lambda store, wanted: HistorianSource(historian, store, wanted, SourceState(historian.name))


def folder_feed(path: Path) -> Feed:
    return partial(_folder_source, path)


def _folder_source(path: Path, store: SampleStore, wanted: Wanted) -> LiveSource:
    settings = {
        key: sorted(part) if isinstance(part, frozenset) else part for key, part in vars(wanted.settings).items()
    }
    del settings["usual_date_order"]
    rules = wanted.settings.qualities
    settings["qualities"] = rules.scheme, sorted(rules.good_words), sorted(rules.bad_words)
    reading = hashlib.sha256(repr((sorted(wanted.tags), settings)).encode()).hexdigest()[:16]
    return FolderSource(WatchedFolder(path, reading), store, wanted, SourceState("watch"))


# A running installation: its sources, its job and its courier, each in a thread.

TICK_S = 1.0
RESCAN_S = 60.0
AFTER_FAILURE_S = 10.0
TROUBLES_S = 2.0
STOP_WAIT_S = 20.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ServiceStatus:
    """How the service itself is doing, for the pages and the metrics."""

    plant: Plant
    folder: DataFolder
    job: NightlyJob
    job_state: SourceState
    source_states: list[SourceState]
    targets: list[Target]
    self_testing: SelfTesting

    @property
    def states(self) -> list[SourceState]:
        return [*self.source_states, self.job_state]

    def troubles(self) -> list[Trouble]:
        return troubles_of(self.plant, self.folder, self.states, self.targets)


class Installation:
    """One plant on one data folder."""

    def __init__(
        self,
        plant: Plant,
        data: Path,
        feeds: Sequence[Feed] = (),
        targets: Sequence[Target] = (),
        public_url: str = "",
        fewer_tags: bool = False,
    ) -> None:
        self.plant = plant
        self.folder = DataFolder(data, plant.operation)
        self.targets = list(targets)
        self.sources = [feed(self.folder.samples, plant.wanted(fewer_tags)) for feed in feeds]
        note_fields_of_format_1(self.folder.database, self.folder.nights, plant)
        self.records = FieldRecords(plant, self.folder)
        self._alerter = Alerter(self.records, bool(targets))
        self.job = NightlyJob(self.records, self.folder, self._alerter)
        self.job_state = SourceState(Message("nightly job"), True, Message("waiting for data"))
        self._courier = AlertSender(
            self.folder.alerts, self.targets, plant.name, public_url, plant.file.service.language
        )
        self._teller = TroubleAlerter(plant, self.folder, self._courier, self._alerter.delivery)
        self._started_ns = time.time_ns()
        self._scanned_s = -RESCAN_S
        self._tidied_s = -RESCAN_S
        self._seen_change_ns = 0
        self._waiting = True
        states = [source.state for source in self.sources]
        self_testing = SelfTesting(plant, self.folder.nights, self.job)
        self.status = ServiceStatus(plant, self.folder, self.job, self.job_state, states, self.targets, self_testing)

    @property
    def is_up_to_date(self) -> bool:
        """Whether the job has seen all that the store holds."""
        return self._seen_change_ns == self.folder.samples.root.stat().st_mtime_ns

    def tell_troubles(self, stop: Event) -> None:
        self._teller.tell(self.status.troubles())
        stop.wait(TROUBLES_S)

    def _deliver(self, target: Target, _: Event) -> None:
        self._courier.deliver(target)

    @contextmanager
    def running(self, with_job: bool = True) -> Iterator[None]:
        stop = Event()
        chores: list[tuple[SourceState, Callable[[Event], None]]] = [
            (source.state, source.run) for source in self.sources
        ]
        if with_job:
            chores += [(self.job_state, self.work), (SourceState(Message("watch on troubles")), self.tell_troubles)]
            chores += [(SourceState(f"delivery to {t.name}"), partial(self._deliver, t)) for t in self.targets]
            chores.append((SourceState(Message("self-test")), self.status.self_testing.run))
        else:
            chores.append((self.job_state, lambda _: self._tidy(expire=False)))
        threads = [Thread(target=_keep_doing, args=(*chore, stop), name=chore[0].name, daemon=True) for chore in chores]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join(STOP_WAIT_S)

    def work(self, stop: Event) -> None:
        """One round of the job. The store is scanned only when it has changed, or a night is waiting."""
        change_ns = self.folder.samples.root.stat().st_mtime_ns
        if (
            self._waiting
            or not self.job_state.ready
            or self.folder.nights.has_undiagnosed()
            or change_ns != self._seen_change_ns
            or time.monotonic() - self._scanned_s > RESCAN_S
        ):
            began_s = time.monotonic()
            self._waiting = self.job.run(stop)
            self._seen_change_ns = change_ns
            self._scanned_s = time.monotonic()
            self.job_state.ready = True
            self.job_state.detail = Message("waiting for a night's end") if self._waiting else Message("up to date")
            if not stop.is_set():
                self._tidy(expire=True)
            if self._waiting:  # years of days take a while to scan
                stop.wait(min(5 * (self._scanned_s - began_s), 5))
        self._watch_silence()

    def _tidy(self, expire: bool) -> None:
        if time.monotonic() - self._tidied_s < RESCAN_S:
            return
        self._tidied_s = time.monotonic()
        retention_days = self.plant.file.service.retention_days
        if expire and retention_days:
            before_ns = min(time.time_ns() - retention_days * DAY_NS, self.job.needed_from_ns)
            self.folder.samples.expire(before_ns, self.job.scanned_ns)
        self.folder.samples.compact()  # after expiring, which may have to make the room for it

    def _watch_silence(self) -> None:
        """A plant that only imports is expected to be silent."""
        days = self.folder.samples.days()[-2:]
        streamed_ns = (
            self.folder.samples.last_arrival(days[0] * DAY_NS, (days[-1] + 1) * DAY_NS).streamed_ns if days else 0
        )
        if self.sources or streamed_ns:
            since = datetime.fromtimestamp((streamed_ns or self._started_ns) / 1e9, self.plant.zone)
            self._alerter.watch_silence(self.folder.database, since)


def _keep_doing(state: SourceState, chore: Callable[[Event], None], stop: Event) -> None:
    """Nobody tends the service, so whatever goes wrong is logged, shown at /readyz and tried again."""
    while not stop.is_set():
        try:
            chore(stop)
            stop.wait(TICK_S)
        except Exception as error:
            log.exception("The %s failed.", state.name)
            state.ready = False
            cause = error if isinstance(error, IngestError | OSError | sqlite3.Error) else type(error).__name__
            state.detail = Message("failed: {cause}; see the log", cause=cause)
            stop.wait(AFTER_FAILURE_S)


def stop_on_sigterm() -> None:
    """Like Ctrl-C, so that what is held gets stored and committed. Windows may stop a service by Ctrl-Break."""
    for name in {"SIGTERM", "SIGBREAK"} & set(dir(signal)):
        signal.signal(getattr(signal, name), signal.default_int_handler)


# Runs one installation at a time. There is none before a plant file exists, and a new one after that has changed.


class Host:
    def __init__(
        self, folder: DataFolder, plant_path: Path, install: Callable[[Plant], Installation], site: Installation | None
    ) -> None:
        self.folder = folder
        self.plant_path = plant_path
        self.site = site
        self._install = install
        self._threads = ExitStack()
        self._lock = Lock()
        self._is_running = False
        if site:
            keep_plant(folder.database, site.plant, Message("an edit of the file"))

    @classmethod
    def of(cls, site: Installation, plant_path: Path) -> "Host":
        """For an installation without live sources or alert targets."""
        return cls(site.folder, plant_path, lambda plant: Installation(plant, site.folder.path), site)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._switch(self.site, True)
        try:
            yield
        finally:
            self._switch(self.site, False)

    def change_plant(self, plant: Plant, by: str) -> None:
        keep_plant(self.folder.database, plant, by)
        self._switch(self._install(plant), None)

    def _switch(self, site: Installation | None, running: bool | None) -> None:
        with self._lock:
            self._threads.close()
            self.site = site
            self._is_running = self._is_running if running is None else running
            if site and self._is_running:
                self._threads.enter_context(site.running())
