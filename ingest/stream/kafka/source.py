"""The Kafka consumer, and how far it has read each partition."""

import logging
import time
from dataclasses import replace
from threading import Event
from typing import Any
from zlib import crc32

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.errors import AuthorizationError, KafkaError, SaslAuthenticationFailedError

from ingest.errors import IngestError, LoginRefusedError
from ingest.messages.decoding import readings_in_message
from ingest.store.disk import OLDER_FORMAT, Bookmark
from ingest.store.store import SampleStore
from ingest.stream.intake import Intake
from ingest.stream.kafka.connection import ANSWER_MS, Broker, naming_refusals
from ingest.stream.kafka.identity import group_of, sole_reader
from ingest.stream.source import RETRY_S
from messages import Message

# How far each partition has been read, and what was lost before that. The store's bookmark counts, not the group's.


def _fingerprint(record: Any) -> list[int]:
    return [record.offset, crc32(record.value or b"", record.timestamp & 0xFFFFFFFF)]


class _Positions:
    """kafka-python skips what retention has taken without a word, so every jump is checked against the log's start.

    The last message of each partition is read once more at the start. If it is another one, the topic was made anew.
    """

    def __init__(self, consumer: KafkaConsumer, store: SampleStore, bookmark: Bookmark) -> None:
        self._consumer = consumer
        self._losses = store.losses
        self._group_counts = bool(store.bookmark(OLDER_FORMAT))
        self._next: dict[str, int] = dict(bookmark.get("next", {}))  # all before it has been taken in
        self._last: dict[str, list[int]] = dict(bookmark.get("last", {}))
        self._ranks: dict[str, int] = dict(bookmark.get("ranks", {}))
        self._unchecked: set[TopicPartition] = set()
        self._committed: dict[TopicPartition, int] = {}

    @property
    def bookmark(self) -> Bookmark:
        return {"next": dict(self._next), "last": dict(self._last), "ranks": dict(self._ranks)}

    def rank_of(self, record: Any) -> int:
        """A message is later than those before it in its partition. Between partitions, Kafka's own stamps decide."""
        key = str(record.partition)
        self._ranks[key] = max(min(record.timestamp * 10**6, time.time_ns()), self._ranks.get(key, 1) + 1)
        return self._ranks[key]

    def assign(self, partitions: list[TopicPartition]) -> None:
        """Reads all of these, each from where the store says."""
        if not (new := set(partitions) - self._consumer.assignment()):
            return
        self._consumer.assign(partitions)
        for partition in sorted(new):
            key = str(partition.partition)
            if key not in self._next and self._group_counts:
                committed = self._consumer.committed(partition, timeout_ms=ANSWER_MS)
                self._next |= {} if committed is None else {key: committed}
            if key in self._last:
                self._unchecked.add(partition)
                self._consumer.seek(partition, self._last[key][0])
            elif key in self._next:
                self._consumer.seek(partition, self._next[key])
            else:
                self._consumer.seek_to_beginning(partition)

    def unread(self, partition: TopicPartition, records: list[Any]) -> list[Any]:
        """Those of these records that are new. They then count as taken in."""
        key = str(partition.partition)
        if partition in self._unchecked:
            self._unchecked.discard(partition)
            if _fingerprint(records[0]) == self._last[key]:
                records = records[1:]
            elif records[0].offset == self._last[key][0]:
                self._start_again(partition)
                return []
        if records:
            self.reached(partition, records[0].offset, True)
            self._next[key] = records[-1].offset + 1
            self._last[key] = _fingerprint(records[-1])
        return records

    def reached(self, partition: TopicPartition, offset: int, has_record: bool = False) -> None:
        """A jump forward may also be a transaction's marker, or a compacted message."""
        key = str(partition.partition)
        known = self._next.setdefault(key, offset)
        if offset < known and (has_record or offset < self._last.get(key, [known])[0]):
            self._note_new_topic(partition)
        elif offset > known:
            start = min(self._consumer.beginning_offsets([partition], timeout_ms=ANSWER_MS)[partition], offset)
            if start > known:
                self._note_deleted(partition, start - known, start)
            self._next[key] = offset

    def commit(self) -> None:
        """Only for those who watch the group's lag."""
        read = {part: self._next.get(str(part.partition)) for part in self._consumer.assignment()}
        if moved := {part: at for part, at in read.items() if at is not None and at != self._committed.get(part)}:
            offsets = {partition: OffsetAndMetadata(offset, "", -1) for partition, offset in moved.items()}
            self._consumer.commit(offsets, timeout_ms=ANSWER_MS)
            self._committed |= moved

    def _start_again(self, partition: TopicPartition) -> None:
        self._note_new_topic(partition)
        self._consumer.seek_to_beginning(partition)

    def _note_new_topic(self, partition: TopicPartition) -> None:
        self._unchecked.discard(partition)
        for known in (self._next, self._last):
            known.pop(str(partition.partition), None)
        self._losses.note(
            "outage",
            f"{partition.topic}/anew/{int(time.time()) // 3600}",
            Message(
                "The Kafka topic {topic} has been made anew or cut back, and is read from its start. What the old one "
                "held unread is lost. Import that period from the historian.",
                topic=partition.topic,
            ),
        )

    def _note_deleted(self, partition: TopicPartition, messages: int, start: int) -> None:
        self._losses.note(
            "retention",
            f"{partition.topic}/{partition.partition}/{start}",
            Message(
                "Kafka deleted {messages:,} messages of {topic}, partition {partition}, before they were read. Import "
                "that period from the historian, and raise the topic's retention.",
                messages=messages,
                topic=partition.topic,
                partition=partition.partition,
            ),
        )


# The consumer. It reads every partition itself, so no other member of its group can take samples from it.

MAX_MESSAGE_BYTES = 8 << 20
CHECK_S = 3.0

log = logging.getLogger(__name__)


class KafkaSource:
    def __init__(self, broker: Broker, intake: Intake) -> None:
        self._broker = broker
        self._intake = intake
        self.state = intake.state
        self._bookmark = f"kafka-{broker.topic[:200]}"
        self._group_refuses = False

    def run(self, stop: Event) -> None:
        data = self._intake.store.root.parent
        self._broker = replace(self._broker, group=self._broker.group or group_of(data))
        log.info("kafka: reading in the group %s", self._broker.group)
        while not stop.is_set():
            with sole_reader(data, self._bookmark) as alone:
                if alone:
                    self._read(stop)
                else:
                    self.state.report(
                        True, Message("standing by, while another consumer on this folder reads the topic")
                    )
            stop.wait(CHECK_S / 3)

    def _read(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                self._consume(stop)
            except (KafkaError, OSError) as error:
                self.state.lag_messages = None
                self._intake.discard()  # the bookmark has not moved, so it comes again
                kind = LoginRefusedError if isinstance(error, SaslAuthenticationFailedError) else IngestError
                self.state.back_off(kind(self._broker.trouble(error)), stop)

    def _connect(self) -> KafkaConsumer:
        return KafkaConsumer(
            group_id=self._broker.group,
            auto_offset_reset="earliest",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            isolation_level="read_committed",
            max_poll_records=5000,
            fetch_max_bytes=MAX_MESSAGE_BYTES,
            metadata_max_age_ms=10_000,
            **self._broker.connection(),
        )

    def _consume(self, stop: Event) -> None:
        bookmark = self._intake.resume(self._bookmark)
        if self._intake.matching.blockage:
            self._intake.report(False, "")
            stop.wait()
            return
        with naming_refusals():
            consumer = self._connect()
        positions = _Positions(consumer, self._intake.store, bookmark)
        checked_s = 0.0
        try:
            while not (partitions := self._partitions(consumer)):
                if stop.wait(CHECK_S / 6):
                    return
            positions.assign(partitions)
            while not stop.is_set():
                for partition, records in consumer.poll(timeout_ms=250).items():
                    self._take(positions.unread(partition, records), positions)
                if self._intake.due:
                    self._store(positions, stop)
                if time.monotonic() - checked_s > (CHECK_S if self.state.ready else CHECK_S / 6):
                    self._check(consumer, positions)
                    checked_s = time.monotonic()
            self._store(positions, stop)
        finally:
            consumer.close(autocommit=False, timeout_ms=ANSWER_MS)

    def _take(self, records: list[Any], positions: _Positions) -> None:
        self._intake.read_clock()
        add = self._intake.buffer.add
        rules = self._intake.settings.qualities
        for record in records:
            if (message := record.value) is None:  # a tombstone
                continue
            self._intake.buffer.rank = positions.rank_of(record)
            try:
                if len(message) > MAX_MESSAGE_BYTES:
                    raise IngestError(
                        Message(
                            "it is larger than {megabytes} MB. Send smaller batches.", megabytes=MAX_MESSAGE_BYTES >> 20
                        )
                    )
                add(readings_in_message(message, rules))
            except IngestError as error:
                self._intake.set_aside(
                    f"{record.topic}/{record.partition}/{record.offset}", str(error), message[:MAX_MESSAGE_BYTES]
                )

    def _store(self, positions: _Positions, stop: Event) -> None:
        while True:
            try:
                self._intake.flush(self._bookmark, positions.bookmark)
                break
            except (OSError, IngestError) as error:
                self.state.report(False, Message("cannot store samples ({error}). They wait in Kafka.", error=error))
                if stop.wait(RETRY_S):
                    return
        if not self._intake.blockage:
            self._commit(positions)

    def _commit(self, positions: _Positions) -> None:
        try:
            positions.commit()
            self._group_refuses = False
        except AuthorizationError:
            raise
        except KafkaError as error:
            if not self._group_refuses:
                log.info("kafka: the group takes no offsets (%s). The store keeps them.", type(error).__name__)
            self._group_refuses = True

    def _partitions(self, consumer: KafkaConsumer) -> list[TopicPartition]:
        topic = self._broker.topic
        if not (numbers := consumer.partitions_for_topic(topic)):
            self.state.report(
                False, Message("the topic {topic} does not exist yet, or this login may not read it.", topic=topic)
            )
        return [TopicPartition(topic, number) for number in numbers or ()]

    def _check(self, consumer: KafkaConsumer, positions: _Positions) -> None:
        """Polling a dead broker just returns nothing, so ask it something."""
        topic = self._broker.topic
        if not (partitions := self._partitions(consumer)):
            return
        positions.assign(partitions)
        try:
            ends = consumer.end_offsets(partitions, timeout_ms=ANSWER_MS)
        except KeyError:  # kafka-python's way to say that a partition has no leader
            self.state.lag_messages = None
            self.state.report(
                False,
                Message("a partition of {topic} has no leader; the others are read. Check the cluster.", topic=topic),
            )
            return
        reached = {part: consumer.position(part, timeout_ms=ANSWER_MS) for part in partitions}
        for partition, offset in reached.items():
            if offset is not None:
                positions.reached(partition, offset)
        self.state.lag_messages = sum(max(ends.get(part, 0) - (offset or 0), 0) for part, offset in reached.items())
        self._intake.report(
            True, Message("reading {count} of {count} partitions of {topic}", count=len(partitions), topic=topic)
        )
