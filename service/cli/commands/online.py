"""The commands that run for long, or talk to other systems."""

import logging
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from service.cli import connections
from service.cli.connections import Group, Kafka, OpcNode, OpcUa, Pi, Query, Sql, Topic, Watch, is_set, secret
from service.cli.options import Data, Files, PlantPath, Port, option
from service.errors import UserError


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
    watch: Watch = None,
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
    from service.plant.loading import load_plant
    from service.running import sources
    from service.running.delivery import targets_in
    from service.running.host import Host
    from service.running.installation import Installation
    from service.storage.folder import DATABASE, DataFolder
    from service.web import server
    from service.web.access import Access
    from service.web.proxy import Proxy
    from service.web.roles import Right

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
        *([sources.kafka_feed(connections.broker(kafka, topic, group))] if kafka or topic else []),
        *([sources.opcua_feed(connections.opc_server(opcua, opcua_node))] if opcua else []),
        *map(sources.historian_feed, connections.historians(sql, query, pi)),
        *([sources.folder_feed(watch)] if watch else []),
    ]
    path = plant or data / "plant.toml"
    loaded = load_plant(path) if plant or path.exists() else None
    targets, fewer = targets_in(secret("ALERT_URLS")), is_set("ALLOW_FEWER_TAGS")
    connections.log_as_service()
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
    from service.running.installation import Installation, stop_on_sigterm
    from service.running.sources import kafka_feed

    feed = kafka_feed(connections.broker(kafka, topic, group))
    installation = Installation(load_plant(plant), data, [feed], fewer_tags=is_set("ALLOW_FEWER_TAGS"))
    connections.log_as_service()
    stop_on_sigterm()
    with installation.running(with_job=False), suppress(KeyboardInterrupt):
        while True:
            time.sleep(60)
            for state in (source.state for source in installation.sources):
                logging.getLogger(__name__).info("%s: %s", state.name, state.summary)


def replay(files: Files, plant: PlantPath, kafka: Kafka = None, topic: Topic = None) -> None:
    """Put files on a Kafka topic, as plain messages in time order."""
    from ingest.stream.kafka.replay import replay
    from service.cli.terminal import TerminalProgress
    from service.plant.loading import load_plant
    from service.storage.importing import dated_samples

    broker, progress = connections.broker(kafka, topic), TerminalProgress()
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    with dated_samples(files, load_plant(plant), progress) as batch:
        sent = replay(broker, map(batch.sorter.take, progress.track(batch.sorter.nights, "Sending")))
    typer.echo(f"Sent {sent:,} samples to {topic}.")


def test_alert() -> None:
    """Send a test message to each of TROUGHWATCH_ALERT_URLS."""
    from service.running.delivery import targets_in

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

    from ingest.stream.opcua.certificate import first_of_chain, make_certificate, thumbprint
    from ingest.stream.opcua.connection import OpcServer

    ours, key, theirs = (folder / name for name in ("troughwatch.der", "troughwatch-key.pem", "server.der"))
    if taken := [path for path in (ours, key, *[theirs] * bool(opcua)) if path.exists()]:
        raise UserError(f"{taken[0]} exists already. Move it away, or name another folder.")
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    try:
        endpoints = asyncio.run(OpcServer(connections.opc_url(opcua)).endpoints()) if opcua else []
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
