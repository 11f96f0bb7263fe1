"""The consumer. It reads every partition itself, so no other member of its group can take samples from it."""

import logging
import time
from dataclasses import replace
from threading import Event
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import AuthorizationError, KafkaError

from ingest.errors import IngestError
from ingest.messages.decoding import readings_in_message
from ingest.stream.intake import RETRY_S, Intake
from ingest.stream.kafka.connection import ANSWER_MS, Broker, naming_refusals
from ingest.stream.kafka.identity import group_of, sole_reader
from ingest.stream.kafka.positions import Positions
from messages import Message

MAX_MESSAGE_BYTES = 8 << 20
CHECK_S = 3.0

log = logging.getLogger(__name__)


class KafkaSource:
    def __init__(self, broker: Broker, intake: Intake) -> None:
        self._broker, self._intake, self.state = broker, intake, intake.state
        self._bookmark, self._group_refuses = f"kafka-{broker.topic[:200]}", False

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
                self.state.report(False, self._broker.trouble(error))
                self._intake.discard()  # the bookmark has not moved, so it comes again
                stop.wait(RETRY_S)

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
        positions, checked_s = Positions(consumer, self._intake.store, bookmark), 0.0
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

    def _take(self, records: list[Any], positions: Positions) -> None:
        self._intake.read_clock()
        add, rules = self._intake.buffer.add, self._intake.settings.qualities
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

    def _store(self, positions: Positions, stop: Event) -> None:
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

    def _commit(self, positions: Positions) -> None:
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

    def _check(self, consumer: KafkaConsumer, positions: Positions) -> None:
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
