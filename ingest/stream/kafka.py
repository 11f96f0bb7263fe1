"""The Kafka consumer. An offset is committed only once its samples are on disk; the store drops what comes twice."""

import logging
import socket
import ssl
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from threading import Event
from typing import Any

from filelock import FileLock, Timeout
from kafka import KafkaAdminClient, KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.admin import MemberToRemove
from kafka.cluster import get_ip_port_afi
from kafka.errors import CommitFailedError, KafkaError, RebalanceInProgressError

from ingest.errors import IngestError
from ingest.messages import readings_in_text
from ingest.stream.intake import RETRY_S, Intake

MAX_MESSAGE_BYTES = 8 << 20
ANSWER_MS = 5000
CHECK_S = 3.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Broker:
    """Where and how to connect. With a user name it logs in by SASL."""

    servers: str
    topic: str
    group: str = "troughwatch"
    tls: bool = False
    ca_file: Path | None = None
    certificate_file: Path | None = None
    key_file: Path | None = None
    mechanism: str = "SCRAM-SHA-512"
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def connection(self) -> dict[str, Any]:
        """kafka-python's settings. Raises `OSError` if TLS is asked for and no server completes a handshake."""
        servers = [server.strip() for server in self.servers.split(",")]
        settings: dict[str, Any] = {"bootstrap_servers": servers, "client_id": "troughwatch"}
        protocol = "PLAINTEXT"
        if self.tls or self.ca_file or self.certificate_file:
            protocol, settings["ssl_context"] = "SSL", self._tls_context()
            settings["bootstrap_servers"] = _answering(servers, settings["ssl_context"])
        if self.username:
            protocol = f"SASL_{protocol}"
            settings |= {
                "sasl_mechanism": self.mechanism,
                "sasl_plain_username": self.username,
                "sasl_plain_password": self.password,
            }
        return settings | {"security_protocol": protocol, "bootstrap_timeout_ms": ANSWER_MS}

    def _tls_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if self.ca_file:
            context.load_verify_locations(self.ca_file)
        else:
            context.load_default_certs()
        if self.certificate_file:
            context.load_cert_chain(self.certificate_file, self.key_file)
        return context

    def trouble(self, error: Exception) -> str:
        cause = error if isinstance(error, OSError) else type(error).__name__
        return f"no working connection to {self.servers} ({cause}). Check the address, TLS and the login."


def _answering(servers: list[str], context: ssl.SSLContext) -> list[str]:
    """kafka-python waits for ever on a handshake that gets no answer, and hides why one failed, so try it first."""
    answering, failures = [], []
    for server in servers:
        host, port, _ = get_ip_port_afi(server)
        try:
            with socket.create_connection((host, port), ANSWER_MS / 1000) as plain:
                context.wrap_socket(plain, server_hostname=host).close()
            answering.append(server)
        except OSError as error:
            failures.append(error)
    if not answering:
        raise failures[0]
    return answering


@contextmanager
def _member_id(folder: Path) -> Iterator[str]:
    """A name that a consumer restarted on this data folder gets again, so that it has its partitions back at once."""
    folder.mkdir(exist_ok=True)
    with ExitStack() as held:
        for slot in count():
            try:
                held.enter_context(FileLock(folder / f"{slot}.lock", timeout=0))
            except Timeout:
                continue  # another consumer runs under that name
            name = folder / f"{slot}.id"
            if not name.exists() or not name.read_text():
                name.write_text(f"troughwatch-{uuid.uuid4().hex[:12]}")
            yield name.read_text()
            return


class KafkaSource:
    """`run` goes on through every outage until `stop` is set."""

    def __init__(self, broker: Broker, intake: Intake) -> None:
        self._broker, self._intake, self.state = broker, intake, intake.state

    def run(self, stop: Event) -> None:
        with _member_id(self._intake.store.root.parent / "consumers") as member:
            while not stop.is_set():
                try:
                    self._consume(member, stop)
                    self._leave(member)
                except (KafkaError, OSError) as error:
                    self.state.lag_messages = None
                    self.state.report(False, self._broker.trouble(error))
                    self._intake.discard()  # not committed, so it comes again
                    stop.wait(RETRY_S)

    def _consume(self, member: str, stop: Event) -> None:
        consumer = KafkaConsumer(
            self._broker.topic,
            group_id=self._broker.group,
            group_instance_id=member,
            auto_offset_reset="earliest",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            isolation_level="read_committed",
            max_poll_records=5000,
            fetch_max_bytes=MAX_MESSAGE_BYTES,
            metadata_max_age_ms=10_000,
            **self._broker.connection(),
        )
        offsets: dict[TopicPartition, int] = {}
        checked_s = 0.0
        try:
            while not stop.is_set():
                for partition, records in consumer.poll(timeout_ms=250).items():
                    self._take(records)
                    offsets[partition] = records[-1].offset + 1
                if self._intake.due:
                    self._store_and_commit(consumer, offsets, stop)
                if time.monotonic() - checked_s > (CHECK_S if self.state.ready else CHECK_S / 6):
                    self._check(consumer)
                    checked_s = time.monotonic()
            self._store_and_commit(consumer, offsets, stop)
        finally:
            consumer.close(autocommit=False, timeout_ms=ANSWER_MS)

    def _take(self, records: list[Any]) -> None:
        self._intake.read_clock()
        add, rules = self._intake.buffer.add, self._intake.settings.qualities
        for record in records:
            message = record.value or b""
            try:
                if len(message) > MAX_MESSAGE_BYTES:
                    raise IngestError(f"it is larger than {MAX_MESSAGE_BYTES >> 20} MB. Send smaller batches.")
                add(readings_in_text(message.decode().removeprefix("\ufeff"), rules))
            except (IngestError, UnicodeDecodeError) as error:
                self._intake.set_aside(
                    f"{record.topic}/{record.partition}/{record.offset}", str(error), message[:MAX_MESSAGE_BYTES]
                )

    def _store_and_commit(self, consumer: KafkaConsumer, offsets: dict[TopicPartition, int], stop: Event) -> None:
        while True:
            try:
                self._intake.flush()
                break
            except (OSError, IngestError) as error:
                self.state.report(False, f"cannot store samples ({error}). They wait in Kafka.")
                if stop.wait(RETRY_S):
                    return
        ours = {
            part: OffsetAndMetadata(offset, "", -1) for part, offset in offsets.items() if part in consumer.assignment()
        }
        try:
            if ours:
                consumer.commit(ours, timeout_ms=ANSWER_MS)
            offsets.clear()
        except (CommitFailedError, RebalanceInProgressError):
            log.info("The group is rebalancing, so some stored messages may come again.")

    def _check(self, consumer: KafkaConsumer) -> None:
        """Polling a dead broker just returns nothing, so ask it something."""
        topic = self._broker.topic
        partitions = [TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic) or ()]
        if not partitions:
            self.state.report(False, f"the topic {topic} does not exist yet, or this login may not read it.")
            return
        try:
            ends = consumer.end_offsets(partitions, timeout_ms=ANSWER_MS)
        except KeyError:  # kafka-python's way to say that a partition has no leader
            self.state.lag_messages = None
            self.state.report(False, f"a partition of {topic} has no leader; the others are read. Check the cluster.")
            return
        positions = {part: consumer.position(part, timeout_ms=ANSWER_MS) for part in consumer.assignment()}
        self.state.lag_messages = sum(
            max(ends.get(part, 0) - (position or 0), 0) for part, position in positions.items()
        )
        joined = bool(positions) or consumer.group_metadata().generation_id > 0
        self.state.report(joined, f"reading {len(positions)} of {len(partitions)} partitions of {topic}")

    def _leave(self, member: str) -> None:
        """A named member keeps its partitions until it is told to go."""
        with closing(KafkaAdminClient(**self._broker.connection())) as admin:
            admin.remove_group_members(self._broker.group, [MemberToRemove(group_instance_id=member)])
