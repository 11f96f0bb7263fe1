"""How far each partition has been read, and what the broker deleted before that."""

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition

from ingest.store.losses import Losses
from ingest.stream.kafka.connection import ANSWER_MS


class Positions:
    """kafka-python skips what retention has taken without a word, so every jump is checked against the log's start."""

    def __init__(self, consumer: KafkaConsumer, losses: Losses) -> None:
        self._consumer, self._losses = consumer, losses
        self._next: dict[TopicPartition, int] = {}  # all before it has been taken in
        self._committed: dict[TopicPartition, int] = {}

    def took(self, partition: TopicPartition, first: int, following: int) -> None:
        """The offsets from `first` up to `following` have been taken in."""
        if first != self._next.get(partition):
            self._look_for_loss(partition, first)
        self._next[partition] = following

    def commit(self) -> None:
        assigned = self._consumer.assignment()
        self._next = {partition: offset for partition, offset in self._next.items() if partition in assigned}
        if moved := {part: offset for part, offset in self._next.items() if offset != self._committed.get(part)}:
            offsets = {partition: OffsetAndMetadata(offset, "", -1) for partition, offset in moved.items()}
            self._consumer.commit(offsets, timeout_ms=ANSWER_MS)
            self._committed |= moved

    def _look_for_loss(self, partition: TopicPartition, first: int) -> None:
        """A jump may also be another member's share, a transaction's marker, or a compacted message."""
        known = (self._consumer.committed(partition, timeout_ms=ANSWER_MS), self._next.get(partition))
        read_until = max((offset for offset in known if offset is not None), default=first)
        if read_until >= first:
            return
        start = min(self._consumer.beginning_offsets([partition], timeout_ms=ANSWER_MS)[partition], first)
        if start > read_until:
            self._losses.note(
                "retention",
                f"{partition.topic}/{partition.partition}/{start}",
                f"Kafka deleted {start - read_until:,} messages of {partition.topic}, partition {partition.partition}, "
                "before they were read. Import that period from the historian, and raise the topic's retention.",
            )
