"""The consumer. An offset is committed only once its samples are on disk; the store drops what comes twice."""

import logging
import time
from contextlib import closing
from dataclasses import replace
from threading import Event
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.admin import MemberToRemove
from kafka.errors import CommitFailedError, KafkaError, RebalanceInProgressError

from ingest.errors import IngestError
from ingest.messages import readings_in_message
from ingest.stream.intake import RETRY_S, Intake
from ingest.stream.kafka.connection import ANSWER_MS, Broker, naming_refusals
from ingest.stream.kafka.identity import group_of, member_id
from ingest.stream.kafka.positions import Positions

MAX_MESSAGE_BYTES = 8 << 20
CHECK_S = 3.0
GROUP_CHECK_S = 10.0
SESSION_MS = 20_000  # after this, the others take over from a killed member

log = logging.getLogger(__name__)


class _UnreadError(Exception):
    """Some partitions have no reader."""


class KafkaSource:
    """`run` goes on through every outage until `stop` is set."""

    def __init__(self, broker: Broker, intake: Intake) -> None:
        self._broker, self._intake, self.state = broker, intake, intake.state
        self._all_read_s = 0.0

    def run(self, stop: Event) -> None:
        data = self._intake.store.root.parent
        self._broker = replace(self._broker, group=self._broker.group or group_of(data))
        log.info("kafka: reading in the group %s", self._broker.group)
        with member_id(data) as member:
            while not stop.is_set():
                try:
                    try:
                        self._consume(member, stop)
                    except _UnreadError as error:
                        self.state.report(False, str(error))
                    self._leave(member)
                except (KafkaError, OSError) as error:
                    self.state.lag_messages = None
                    self.state.report(False, self._broker.trouble(error))
                    self._intake.discard()  # not committed, so it comes again
                    stop.wait(RETRY_S)

    def _connect(self, member: str) -> KafkaConsumer:
        return KafkaConsumer(
            self._broker.topic,
            group_id=self._broker.group,
            group_instance_id=member,
            auto_offset_reset="earliest",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            isolation_level="read_committed",
            max_poll_records=5000,
            fetch_max_bytes=MAX_MESSAGE_BYTES,
            session_timeout_ms=SESSION_MS,
            metadata_max_age_ms=10_000,
            **self._broker.connection(),
        )

    def _consume(self, member: str, stop: Event) -> None:
        with naming_refusals():
            consumer = self._connect(member)
        positions, checked_s = Positions(consumer, self._intake.store.losses), 0.0
        try:
            # kafka-python that joins before it knows the topic's partitions may get none, and never ask again.
            while not self._partitions(consumer) and not stop.wait(CHECK_S / 6):
                pass
            while not stop.is_set():
                for partition, records in consumer.poll(timeout_ms=250).items():
                    self._take(records)
                    positions.took(partition, records[0].offset, records[-1].offset + 1)
                if self._intake.due:
                    self._store_and_commit(positions, stop)
                if time.monotonic() - checked_s > (CHECK_S if self.state.ready else CHECK_S / 6):
                    self._check(consumer, positions)
                    checked_s = time.monotonic()
            self._store_and_commit(positions, stop)
        finally:
            consumer.close(autocommit=False, timeout_ms=ANSWER_MS)

    def _take(self, records: list[Any]) -> None:
        self._intake.read_clock()
        add, rules = self._intake.buffer.add, self._intake.settings.qualities
        for record in records:
            if (message := record.value) is None:  # a tombstone
                continue
            try:
                if len(message) > MAX_MESSAGE_BYTES:
                    raise IngestError(f"it is larger than {MAX_MESSAGE_BYTES >> 20} MB. Send smaller batches.")
                add(readings_in_message(message, rules))
            except IngestError as error:
                self._intake.set_aside(
                    f"{record.topic}/{record.partition}/{record.offset}", str(error), message[:MAX_MESSAGE_BYTES]
                )

    def _store_and_commit(self, positions: Positions, stop: Event) -> None:
        while True:
            try:
                self._intake.flush()
                break
            except (OSError, IngestError) as error:
                self.state.report(False, f"cannot store samples ({error}). They wait in Kafka.")
                if stop.wait(RETRY_S):
                    return
        try:
            if not self._intake.blockage:  # else they stay in Kafka, for after the remedy
                positions.commit()
        except (CommitFailedError, RebalanceInProgressError):
            log.info("The group is rebalancing, so some stored messages may come again.")

    def _partitions(self, consumer: KafkaConsumer) -> list[TopicPartition]:
        topic = self._broker.topic
        if not (numbers := consumer.partitions_for_topic(topic)):
            self.state.report(False, f"the topic {topic} does not exist yet, or this login may not read it.")
        return [TopicPartition(topic, number) for number in numbers or ()]

    def _check(self, consumer: KafkaConsumer, positions: Positions) -> None:
        """Polling a dead broker just returns nothing, so ask it something."""
        topic = self._broker.topic
        if not (partitions := self._partitions(consumer)):
            return
        try:
            ends = consumer.end_offsets(partitions, timeout_ms=ANSWER_MS)
        except KeyError:  # kafka-python's way to say that a partition has no leader
            self.state.lag_messages = None
            self.state.report(False, f"a partition of {topic} has no leader; the others are read. Check the cluster.")
            return
        reached = {part: consumer.position(part, timeout_ms=ANSWER_MS) for part in consumer.assignment()}
        for partition, offset in reached.items():
            if offset is not None:
                positions.took(partition, offset, offset)
        self.state.lag_messages = sum(max(ends.get(part, 0) - (offset or 0), 0) for part, offset in reached.items())
        joined = bool(reached) or consumer.group_metadata().generation_id > 0
        if len(reached) == len(partitions) or not joined:
            self._all_read_s = time.monotonic()
        elif time.monotonic() - self._all_read_s > GROUP_CHECK_S:
            self._all_read_s = time.monotonic()
            if unread := len(partitions) - self._assigned_in_group(len(partitions)):
                raise _UnreadError(f"no member of the group reads {unread} of the partitions of {topic}; joining anew.")
        self._intake.report(joined, f"reading {len(reached)} of {len(partitions)} partitions of {topic}")

    def _assigned_in_group(self, at_most: int) -> int:
        """How many partitions all members read together. A group that is rebalancing gets the benefit of the doubt."""
        with closing(KafkaAdminClient(**self._broker.connection())) as admin:
            group = admin.describe_groups([self._broker.group])[self._broker.group]
        shares = [member["member_assignment"] for member in group["members"]]
        if group["group_state"] != "Stable" or not all(isinstance(share, dict) for share in shares):
            return at_most
        parts = (part for share in shares for part in share["assigned_partitions"])
        return min(sum(len(part["partitions"]) for part in parts if part["topic"] == self._broker.topic), at_most)

    def _leave(self, member: str) -> None:
        """A named member keeps its partitions until it is told to go."""
        with closing(KafkaAdminClient(**self._broker.connection())) as admin:
            admin.remove_group_members(self._broker.group, [MemberToRemove(group_instance_id=member)])
