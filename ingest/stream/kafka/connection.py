"""Where and how to connect to Kafka, and putting samples on a topic."""

import json
import logging
import socket
import ssl
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import isnan
from pathlib import Path
from typing import Any

import numpy as np
from kafka import KafkaProducer
from kafka.cluster import get_ip_port_afi
from kafka.errors import AuthorizationError, KafkaError, SaslAuthenticationFailedError, UnsupportedSaslMechanismError

from ingest.errors import IngestError
from ingest.samples import Flag, Samples, Series
from messages import Message

# Where and how to connect, and why that failed.

ANSWER_MS = 5000
_REFUSALS = (SaslAuthenticationFailedError, UnsupportedSaslMechanismError)


@dataclass(frozen=True)
class Broker:
    """Where and how to connect. With a user name it logs in by SASL."""

    servers: str
    topic: str
    group: str | None = None  # None is the data folder's own
    tls: bool = False
    ca_file: Path | None = None
    certificate_file: Path | None = None
    key_file: Path | None = None
    mechanism: str = "SCRAM-SHA-512"
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @property
    def is_encrypted(self) -> bool:
        return bool(self.tls or self.ca_file or self.certificate_file)

    def connection(self) -> dict[str, Any]:
        """kafka-python's settings. Raises `OSError` if TLS is asked for and no server completes a handshake."""
        servers = [server.strip() for server in self.servers.split(",")]
        settings: dict[str, Any] = {"bootstrap_servers": servers, "client_id": "troughwatch"}
        protocol = "PLAINTEXT"
        if self.is_encrypted:
            protocol = "SSL"
            settings["ssl_context"] = self._tls_context()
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
        if isinstance(error, SaslAuthenticationFailedError):
            return Message(
                "{servers} refused the login of {username} by {mechanism}. Check TROUGHWATCH_KAFKA_USERNAME, "
                "_PASSWORD and _MECHANISM.",
                servers=self.servers,
                username=self.username,
                mechanism=self.mechanism,
            )
        if isinstance(error, UnsupportedSaslMechanismError):
            return Message(
                "{servers} takes no login by {mechanism}. Set TROUGHWATCH_KAFKA_MECHANISM to one it takes.",
                servers=self.servers,
                mechanism=self.mechanism,
            )
        if isinstance(error, AuthorizationError):
            return Message(
                "{servers} denies access ({name}). Have this login allowed to read the topic {topic} in the group "
                "{group}, or name another with --group.",
                servers=self.servers,
                name=type(error).__name__,
                topic=self.topic,
                group=self.group,
            )
        cause = error if isinstance(error, OSError) else type(error).__name__
        return Message(
            "no working connection to {servers} ({cause}). Check the address, TLS and the login.",
            servers=self.servers,
            cause=cause,
        )


def _answering(servers: list[str], context: ssl.SSLContext) -> list[str]:
    """kafka-python waits for ever on a handshake that gets no answer, and hides why one failed, so try it first."""
    answering = []
    failures = []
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


class _Refusals(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.heard: list[Exception] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.heard += [argument for argument in record.args or () if isinstance(argument, _REFUSALS)]


@contextmanager
def naming_refusals() -> Iterator[None]:
    """kafka-python only logs a refused login, and then times out as on a dead broker. This raises the refusal."""
    logger = logging.getLogger("kafka.net.manager")
    refusals = _Refusals()
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    logger.addHandler(refusals)
    try:
        yield
    except KafkaError as error:
        if refusals.heard:
            raise refusals.heard[-1] from error
        raise
    finally:
        logger.removeHandler(refusals)


# Puts samples on a topic as plain messages, in time order.

SAMPLES_A_MESSAGE = 1000
_ITEM = '{"tag":%s,"timestamp":"%sZ","value":%s%s}'
_QUALITY = {Flag.UNCERTAIN_QUALITY: ',"quality":"uncertain"', Flag.BAD_QUALITY: ',"quality":"bad"'}


def replay(broker: Broker, nights: Iterable[Samples]) -> int:
    """Returns how many samples the broker has confirmed. All go to one partition, so that they stay in order."""
    sent = 0
    try:
        with naming_refusals():
            producer = KafkaProducer(
                acks="all",
                compression_type="gzip",
                enable_idempotence=False,
                max_in_flight_requests_per_connection=1,
                **broker.connection(),
            )
        try:
            for samples in nights:
                pending = [producer.send(broker.topic, message, key=b"replay") for message in _messages(samples)]
                for future in pending:
                    future.get(timeout=120)
                sent += sum(len(series.time_ns) for series in samples.values())
        finally:
            producer.close(timeout=5)
    except (KafkaError, OSError) as error:
        raise IngestError(
            f"Kafka: {broker.trouble(error)} {sent:,} samples were sent; sending them again is safe."
        ) from error
    return sent


def _messages(samples: Samples) -> Iterable[bytes]:
    tags = [json.dumps(tag) for tag in samples]
    rows = Series.joined(list(samples.values()))
    codes = np.repeat(np.arange(len(tags)), [len(series.time_ns) for series in samples.values()])
    order = np.argsort(rows.time_ns, kind="stable")
    for start in range(0, len(order), SAMPLES_A_MESSAGE):
        at = order[start : start + SAMPLES_A_MESSAGE]
        stamps = np.datetime_as_string(rows.time_ns[at].astype("datetime64[ns]"), "us").tolist()
        columns = (codes[at].tolist(), stamps, rows.value[at].tolist(), rows.flag[at].tolist())
        items = (
            _ITEM % (tags[code], stamp, "null" if isnan(value) else value, _QUALITY.get(flag, ""))
            for code, stamp, value, flag in zip(*columns, strict=True)
        )
        yield f"[{','.join(items)}]".encode()
