"""The commands that stay connected, and the options of their live sources."""

import logging
import os
import re
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

import typer

from service.cli.options import Data, Files, PlantPath, Port, option
from service.errors import UserError

# Options and secrets for the live sources. Secrets come only from the environment or from a file.

if TYPE_CHECKING:
    from ingest.stream.historian.pi import PiHistorian
    from ingest.stream.historian.source import Historian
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
WatchOption = Annotated[Path | None, option("watch", "A folder into which exports are put.", metavar="FOLDER")]
MECHANISMS = ("SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN")


def _setting(name: str) -> str | None:
    return os.environ.get(f"TROUGHWATCH_{name}") or None


def secret(name: str) -> str | None:
    """TROUGHWATCH_NAME, or the text of the file that TROUGHWATCH_NAME_FILE names."""
    if not (path := _file(f"{name}_FILE")):
        return _setting(name)
    if not (text := path.read_text(encoding="utf-8-sig").strip()):
        raise UserError(f"TROUGHWATCH_{name}_FILE names an empty file. Put the secret into it.")
    return text


def _file(name: str) -> Path | None:
    if (path := _setting(name)) and not Path(path).is_file():
        raise UserError(f"TROUGHWATCH_{name}: there is no file {path}. Check the path.")
    return Path(path) if path else None


def _choice(name: str, choices: tuple[str, ...]) -> str:
    if (chosen := _setting(name) or choices[0]) not in choices:
        raise UserError(f"TROUGHWATCH_{name} is {chosen!r}. Choose one of {', '.join(choices)}.")
    return chosen


def is_set(name: str) -> bool:
    return _choice(name, ("false", "true")) == "true"


def _broker(servers: str | None, topic: str | None, group: str | None = None) -> "Broker":
    from ingest.stream.kafka.connection import Broker

    if not servers or not topic:
        raise UserError("Reading from or writing to Kafka needs both --kafka and --topic. Give both.")
    if not all(re.fullmatch(r"[\w.\-\[\]:]+:\d{1,5}", server.strip()) for server in servers.split(",")):
        raise UserError(
            "--kafka takes HOST:PORT, or several with commas. A login goes into TROUGHWATCH_KAFKA_USERNAME."
        )
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
        raise UserError(f"{topic!r} is no Kafka topic. A name has letters, digits, dots, dashes and underscores.")
    username = _setting("KAFKA_USERNAME")
    password = secret("KAFKA_PASSWORD")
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
    login = _setting("OPCUA_USERNAME"), secret("OPCUA_PASSWORD")
    policy = _choice("OPCUA_POLICY", tuple(POLICIES))
    in_the_open = is_set("ALLOW_PLAIN_PASSWORD")
    return OpcServer(opc_url(url), node_pattern, *login, files[0], files[1], files[2], policy, in_the_open)


def historians(sql: str | None, query: str | None, pi: str | None) -> list["Historian"]:
    if bool(sql) != bool(query):
        raise UserError("--sql and --query belong together. Give both.")
    found: list[Historian] = [_pi_historian(pi)] if pi else []
    if sql and query:
        from ingest.stream.historian.sql import SqlHistorian

        found.append(SqlHistorian(sql, query, secret("SQL_PASSWORD"), url_may_hold_secrets=sql == _setting("SQL")))
    return found


def _pi_historian(url: str) -> "PiHistorian":
    from ingest.stream.historian.pi import PiHistorian
    from service.web.access import is_loopback

    parts = urlsplit(url)
    login = (_setting("PI_USERNAME"), secret("PI_PASSWORD"), secret("PI_TOKEN"))
    if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc or parts.query:
        raise UserError("--pi takes https://HOST/piwebapi. A login goes into TROUGHWATCH_PI_USERNAME and _PASSWORD.")
    if bool(login[0]) != bool(login[1]):
        raise UserError("TROUGHWATCH_PI_USERNAME and TROUGHWATCH_PI_PASSWORD belong together. Set both.")
    if any(login) and parts.scheme == "http" and not (is_loopback(parts.hostname) or is_set("ALLOW_PLAIN_PASSWORD")):
        raise UserError("PI's login would go out unencrypted. Use https, or set TROUGHWATCH_ALLOW_PLAIN_PASSWORD=true.")
    return PiHistorian(url, _setting("PI_SERVER"), *login, is_set("PI_KERBEROS"), _file("PI_CA_FILE"))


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


# The commands that run for long, or talk to other systems.


def serve(
    context: typer.Context,
    data: Data,
    plant: Annotated[
        Path | None, option("plant", "The plant file. Without it, /setup makes one in the data folder.")
    ] = None,
    host: Annotated[str, option("host", "The address to listen on.")] = "127.0.0.1",
    port: Port = 8000,
    kafka: Kafka = None,
    topic: Topic = None,
    group: Group = None,
    opcua: OpcUa = None,
    opcua_node: OpcNode = None,
    sql: Sql = None,
    query: Query = None,
    pi: Pi = None,
    watch: WatchOption = None,
    public_url: Annotated[str | None, option("public-url", "How people reach the pages, for links in alerts.")] = None,
    behind_proxy: Annotated[bool, option("behind-proxy", "A proxy asks for the login. Its users may read.")] = False,
    administrators: Annotated[
        str, option("administrators", "The proxy's groups, or user:NAME, that may do everything.")
    ] = "",
    planners: Annotated[str, option("planners", "Those that may record and plan.")] = "",
    readers: Annotated[str, option("readers", "Those that may read. Without it, everyone may.")] = "",
    groups_header: Annotated[
        str, option("groups-header", "The proxy's header with the groups.")
    ] = "X-Forwarded-Groups",
    user_header: Annotated[str | None, option("user-header", "The proxy's header with the user's name.")] = None,
) -> None:
    """Take in data, analyse each night, alert, and serve the pages."""
    from service.alerts.delivery import targets_in
    from service.plant.loading import load_plant
    from service.running import installation as sources
    from service.running.installation import Host, Installation
    from service.storage.folder import DATABASE, DataFolder
    from service.web import app as server
    from service.web.access import Access, Proxy, Right

    names = {Right.READER: readers, Right.PLANNER: planners, Right.ADMINISTRATOR: administrators}
    if any(names.values()) and not behind_proxy:
        raise UserError("Groups come from a proxy, and anyone could claim one without it. Add --behind-proxy.")
    proxy = Proxy.of(groups_header, user_header, names) if behind_proxy else None
    access = Access(secret("READ_TOKEN"), secret("WRITE_TOKEN"), proxy)
    access = access.with_tokens_of(DataFolder(data)) if (data / DATABASE).exists() else access
    access.check_host(host)
    if watch and not watch.is_dir():
        raise UserError(f"{watch}: there is no such folder to watch. Create it, or check --watch.")
    feeds = [
        *([sources.kafka_feed(_broker(kafka, topic, group))] if kafka or topic else []),
        *([sources.opcua_feed(opc_server(opcua, opcua_node))] if opcua else []),
        *map(sources.historian_feed, historians(sql, query, pi)),
        *([sources.folder_feed(watch)] if watch else []),
    ]
    path = plant or data / "plant.toml"
    loaded = load_plant(path) if plant or path.exists() else None
    targets = targets_in(secret("ALERT_URLS"))
    fewer = is_set("ALLOW_FEWER_TAGS")
    log_as_service()
    if behind_proxy and access.nobody_may_write:
        logging.getLogger(__name__).warning(
            "Everyone whom the proxy lets in may only read. To give a role, add --administrators or --planners with a "
            "group, or with user:NAME and --user-header; or make a token with `troughwatch token add`."
        )
    with server.listen(host, port) as listener:
        address = server.address_of(listener)
        install = partial(
            Installation, data=data, feeds=feeds, targets=targets, public_url=public_url or address, fewer_tags=fewer
        )
        with (folder := DataFolder(data)).sole_server():
            running = Host(folder, path, install, install(loaded) if loaded else None)
            logging.getLogger(__name__).info("Serving %s at %s", loaded.name if loaded else "the set-up", address)
            server.serve(running, access, listener, context.find_root().command)


def ingest(plant: PlantPath, data: Data, kafka: Kafka = None, topic: Topic = None, group: Group = None) -> None:
    """Run the Kafka consumer alone."""
    from service.plant.loading import load_plant
    from service.running.installation import Installation, kafka_feed, stop_on_sigterm

    feed = kafka_feed(_broker(kafka, topic, group))
    installation = Installation(load_plant(plant), data, [feed], fewer_tags=is_set("ALLOW_FEWER_TAGS"))
    log_as_service()
    stop_on_sigterm()
    with installation.running(with_job=False), suppress(KeyboardInterrupt):
        while True:
            time.sleep(60)
            for state in (source.state for source in installation.sources):
                logging.getLogger(__name__).info("%s: %s", state.name, state.summary)


def replay(files: Files, plant: PlantPath, kafka: Kafka = None, topic: Topic = None) -> None:
    """Put files on a Kafka topic, as plain messages in time order."""
    from ingest.stream.kafka.connection import replay
    from service.cli.terminal import TerminalProgress
    from service.plant.loading import load_plant
    from service.storage.importing import dated_samples

    broker = _broker(kafka, topic)
    progress = TerminalProgress()
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    with dated_samples(files, load_plant(plant), progress) as batch:
        sent = replay(broker, map(batch.sorter.take, progress.track(batch.sorter.nights, "Sending")))
    typer.echo(f"Sent {sent:,} samples to {topic}.")


def test_alert() -> None:
    """Send a test message to each of TROUGHWATCH_ALERT_URLS."""
    from service.alerts.delivery import targets_in

    if not (targets := targets_in(secret("ALERT_URLS"))):
        raise UserError("TROUGHWATCH_ALERT_URLS is not set. Set it to one or more Apprise URLs, with spaces between.")
    outcomes = {target.name: target.send("troughwatch: test alert", "Alerts will arrive here.") for target in targets}
    if failed := [f"The test alert did not reach {name}: {one.cause}" for name, one in outcomes.items() if one.cause]:
        raise UserError("\n".join(failed))
    typer.echo(f"Delivered to {', '.join(target.name for target in targets)}.")


def certificate(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to put the files.")], opcua: OpcUa = None
) -> None:
    """Make a client certificate for OPC UA; with --opcua, also fetch the server's."""
    import asyncio

    from asyncua import ua

    from ingest.stream.opcua.connection import OpcServer, first_of_chain, make_certificate, thumbprint

    ours, key, theirs = (folder / name for name in ("troughwatch.der", "troughwatch-key.pem", "server.der"))
    if taken := [path for path in (ours, key, *[theirs] * bool(opcua)) if path.exists()]:
        raise UserError(f"{taken[0]} exists already. Move it away, or name another folder.")
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    try:
        endpoints = asyncio.run(OpcServer(opc_url(opcua)).endpoints()) if opcua else []
    except (OSError, ua.UaError) as error:
        raise UserError(f"{opcua} does not answer ({type(error).__name__}). Check the address.") from error
    offered = next((first_of_chain(one.ServerCertificate) for one in endpoints if one.ServerCertificate), None)
    if opcua and not offered:
        raise UserError(f"{opcua} offers no certificate. Turn on its security, or connect without one.")
    folder.mkdir(parents=True, exist_ok=True)
    make_certificate(ours, key)
    typer.echo(f"1. Add {ours} (thumbprint {thumbprint(ours.read_bytes())}) to the server's trusted certificates.")
    if offered:
        theirs.write_bytes(offered)
        typer.echo(f"2. Check on the server that its own thumbprint is {thumbprint(offered)}.")
    else:
        typer.echo(f"2. Save the server's certificate as {theirs}.")
    typer.echo("3. Start `troughwatch serve` with:")
    for name, path in (("CERTIFICATE", ours), ("KEY", key), ("SERVER_CERTIFICATE", theirs)):
        typer.echo(f"TROUGHWATCH_OPCUA_{name}_FILE={path.resolve()}")
