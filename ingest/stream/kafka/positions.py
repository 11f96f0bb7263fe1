"""How far each partition has been read, and what was lost before that. The store's bookmark counts, not the group's."""

import time
from typing import Any
from zlib import crc32

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition

from ingest.store.bookmarks import OLDER_FORMAT, Bookmark
from ingest.store.store import SampleStore
from ingest.stream.kafka.connection import ANSWER_MS
from messages import Message


def _fingerprint(record: Any) -> list[int]:
    return [record.offset, crc32(record.value or b"", record.timestamp & 0xFFFFFFFF)]


class Positions:
    """kafka-python skips what retention has taken without a word, so every jump is checked against the log's start.

    The last message of each partition is read once more at the start. If it is another one, the topic was made anew.
    """

    def __init__(self, consumer: KafkaConsumer, store: SampleStore, bookmark: Bookmark) -> None:
        self._consumer, self._losses = consumer, store.losses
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
            self._next[key], self._last[key] = records[-1].offset + 1, _fingerprint(records[-1])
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
