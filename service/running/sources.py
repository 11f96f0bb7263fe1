"""Makes each live source from its settings. The clients are slow to import, so only those in use are."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ingest.settings import Wanted
from ingest.store.store import SampleStore
from ingest.stream.folder import FolderSource, WatchedFolder
from ingest.stream.historian.periods import Historian
from ingest.stream.historian.source import HistorianSource
from ingest.stream.intake import Intake
from ingest.stream.state import Source, SourceState

if TYPE_CHECKING:
    from ingest.stream.kafka.connection import Broker
    from ingest.stream.opcua.connection import OpcServer

Feed = Callable[[SampleStore, Wanted], Source]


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


def _folder_source(path: Path, store: SampleStore, wanted: Wanted) -> Source:
    settings = {
        key: sorted(part) if isinstance(part, frozenset) else part for key, part in vars(wanted.settings).items()
    }
    del settings["usual_date_order"]
    rules = wanted.settings.qualities
    settings["qualities"] = rules.scheme, sorted(rules.good_words), sorted(rules.bad_words)
    reading = hashlib.sha256(repr((sorted(wanted.tags), settings)).encode()).hexdigest()[:16]
    return FolderSource(WatchedFolder(path, reading), store, wanted, SourceState("watch"))
