"""Options and secrets for the live sources. Secrets come only from the environment or from a file."""

import logging
import os
import re
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

from service.cli.options import option
from service.errors import UserError

if TYPE_CHECKING:
    from ingest.stream.historian.periods import Historian
    from ingest.stream.historian.pi import PiHistorian
    from ingest.stream.kafka.connection import Broker
    from ingest.stream.opcua.connection import OpcServer

Kafka = Annotated[str | None, option("kafka", "Brokers to read from.", metavar="HOST:PORT")]
Topic = Annotated[str | None, option("topic", "The Kafka topic.")]
Group = Annotated[str | None, option("group", "The consumer group; else the data folder's own.")]
OpcUa = Annotated[str | None, option("opcua", "An OPC UA server to read from.", metavar="URL")]
OpcNode = Annotated[str | None, option("opcua-node", 'Node ids, such as "ns=2;s={tag}"; else the server is browsed.')]
Sql = Annotated[str | None, option("sql", "A database to read from, as SQLAlchemy names it.", metavar="URL")]
Query = Annotated[str | None, option("query", "The query for --sql. Its time lies from :start up to :end.")]
Pi = Annotated[str | None, option("pi", "A PI Web API to read from, such as https://pi/piwebapi.", metavar="URL")]
Watch = Annotated[Path | None, option("watch", "A folder into which exports are put.", metavar="FOLDER")]
MECHANISMS = ("SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN")


def setting(name: str) -> str | None:
    return os.environ.get(f"TROUGHWATCH_{name}") or None


def secret(name: str) -> str | None:
    """TROUGHWATCH_NAME, or the text of the file that TROUGHWATCH_NAME_FILE names."""
    if not (path := _file(f"{name}_FILE")):
        return setting(name)
    if not (text := path.read_text(encoding="utf-8-sig").strip()):
        raise UserError(f"TROUGHWATCH_{name}_FILE names an empty file. Put the secret into it.")
    return text


def _file(name: str) -> Path | None:
    if (path := setting(name)) and not Path(path).is_file():
        raise UserError(f"TROUGHWATCH_{name}: there is no file {path}. Check the path.")
    return Path(path) if path else None


def _choice(name: str, choices: tuple[str, ...]) -> str:
    if (chosen := setting(name) or choices[0]) not in choices:
        raise UserError(f"TROUGHWATCH_{name} is {chosen!r}. Choose one of {', '.join(choices)}.")
    return chosen


def is_set(name: str) -> bool:
    return _choice(name, ("false", "true")) == "true"


def broker(servers: str | None, topic: str | None, group: str | None = None) -> "Broker":
    from ingest.stream.kafka.connection import Broker

    if not servers or not topic:
        raise UserError("Reading from or writing to Kafka needs both --kafka and --topic. Give both.")
    if not all(re.fullmatch(r"[\w.\-\[\]:]+:\d{1,5}", server.strip()) for server in servers.split(",")):
        raise UserError(
            "--kafka takes HOST:PORT, or several with commas. A login goes into TROUGHWATCH_KAFKA_USERNAME."
        )
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
        raise UserError(f"{topic!r} is no Kafka topic. A name has letters, digits, dots, dashes and underscores.")
    username, password = setting("KAFKA_USERNAME"), secret("KAFKA_PASSWORD")
    if bool(username) != bool(password):
        raise UserError("TROUGHWATCH_KAFKA_USERNAME and TROUGHWATCH_KAFKA_PASSWORD belong together. Set both.")
    found = Broker(
        servers,
        topic,
        group or None,
        tls=is_set("KAFKA_TLS"),
        ca_file=_file("KAFKA_CA_FILE"),
        certificate_file=_file("KAFKA_CERTIFICATE_FILE"),
        key_file=_file("KAFKA_KEY_FILE"),
        mechanism=_choice("KAFKA_MECHANISM", MECHANISMS),
        username=username,
        password=password,
    )
    if password and found.mechanism == "PLAIN" and not (found.is_encrypted or is_set("ALLOW_PLAIN_PASSWORD")):
        raise UserError(
            "Kafka's login by PLAIN would go out unencrypted. Set TROUGHWATCH_KAFKA_TLS=true, use SCRAM, or set "
            "TROUGHWATCH_ALLOW_PLAIN_PASSWORD=true."
        )
    return found


def opc_url(url: str) -> str:
    if not url.startswith("opc.tcp://") or "@" in urlsplit(url).netloc:
        raise UserError(
            "--opcua takes opc.tcp://HOST:PORT. A login goes into TROUGHWATCH_OPCUA_USERNAME and _PASSWORD."
        )
    return url


def opc_server(url: str, node_pattern: str | None) -> "OpcServer":
    from ingest.stream.opcua.connection import POLICIES, OpcServer

    if node_pattern and not re.fullmatch(r"(ns=\d+;|nsu=[^;]+;)?s=.*\{tag\}.*", node_pattern):
        raise UserError('--opcua-node takes a pattern like "ns=2;s={tag}" or "nsu=urn:plant;s={tag}".')
    files = [_file(f"OPCUA_{name}_FILE") for name in ("CERTIFICATE", "KEY", "SERVER_CERTIFICATE")]
    if any(files) and not all(files):
        raise UserError(
            "Set all of TROUGHWATCH_OPCUA_CERTIFICATE_FILE, _KEY_FILE and _SERVER_CERTIFICATE_FILE, or none. "
            "`troughwatch certificate` makes them."
        )
    login = setting("OPCUA_USERNAME"), secret("OPCUA_PASSWORD")
    policy, in_the_open = _choice("OPCUA_POLICY", tuple(POLICIES)), is_set("ALLOW_PLAIN_PASSWORD")
    return OpcServer(opc_url(url), node_pattern, *login, files[0], files[1], files[2], policy, in_the_open)


def historians(sql: str | None, query: str | None, pi: str | None) -> list["Historian"]:
    if bool(sql) != bool(query):
        raise UserError("--sql and --query belong together. Give both.")
    found: list[Historian] = [_pi_historian(pi)] if pi else []
    if sql and query:
        from ingest.stream.historian.sql import SqlHistorian

        found.append(SqlHistorian(sql, query, secret("SQL_PASSWORD"), url_may_hold_secrets=sql == setting("SQL")))
    return found


def _pi_historian(url: str) -> "PiHistorian":
    from ingest.stream.historian.pi import PiHistorian
    from service.web.access import is_loopback

    parts, login = urlsplit(url), (setting("PI_USERNAME"), secret("PI_PASSWORD"), secret("PI_TOKEN"))
    if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc or parts.query:
        raise UserError("--pi takes https://HOST/piwebapi. A login goes into TROUGHWATCH_PI_USERNAME and _PASSWORD.")
    if bool(login[0]) != bool(login[1]):
        raise UserError("TROUGHWATCH_PI_USERNAME and TROUGHWATCH_PI_PASSWORD belong together. Set both.")
    if any(login) and parts.scheme == "http" and not (is_loopback(parts.hostname) or is_set("ALLOW_PLAIN_PASSWORD")):
        raise UserError("PI's login would go out unencrypted. Use https, or set TROUGHWATCH_ALLOW_PLAIN_PASSWORD=true.")
    return PiHistorian(url, setting("PI_SERVER"), *login, is_set("PI_KERBEROS"), _file("PI_CA_FILE"))


def log_as_service() -> None:
    """Our own lines, stamped in UTC. The client libraries' say the same many times over, and some quote secrets."""
    logging.Formatter.converter = time.gmtime
    logging.basicConfig(
        level=logging.WARNING, format="%(asctime)sZ %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S", force=True
    )
    for name, level in (
        ("service", logging.INFO),
        ("ingest", logging.INFO),
        ("kafka", logging.CRITICAL),
        ("asyncua", logging.CRITICAL),
    ):
        logging.getLogger(name).setLevel(level)
