"""What real servers do and the plain test server does not: structures, slow answers, odd answers about history."""

import asyncio
from contextlib import asynccontextmanager, nullcontext
from datetime import UTC, datetime, timedelta
from threading import Event

import pytest
from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from ingest.errors import IngestError
from ingest.settings import InputSettings, Wanted
from ingest.store.store import SampleStore
from ingest.stream.intake import Intake
from ingest.stream.opcua import gaps as history
from ingest.stream.opcua.connection import OpcServer
from ingest.stream.opcua.gaps import Gaps, mark_outage, read_history, take
from ingest.stream.opcua.nodes import browse, failing
from ingest.stream.source import SourceState
from tests.support.processes import free_port

NOW = datetime(2026, 6, 15, tzinfo=UTC)


def answer(status="Good", values=None, more=None):
    result = ua.HistoryReadResult(ua.StatusCode(getattr(ua.StatusCodes, status)), more)
    if values is not None:
        result.HistoryData = ua.HistoryData([ua.DataValue(ua.Variant(value), SourceTimestamp=NOW) for value in values])
    return result


@asynccontextmanager
async def connected():
    server, url = Server(), f"opc.tcp://127.0.0.1:{free_port()}"
    await server.init()
    server.set_endpoint(url)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    async with server, await OpcServer(url).client() as client:
        yield server, client


def test_each_answer_about_history_gives_values_or_none_and_keeps_the_session(caplog):
    cases = [
        ([answer("GoodNoData")], []),
        ([answer("BadNoData")], []),
        ([answer("BadHistoryOperationUnsupported")], None),
        ([answer("BadInternalError")], None),
        ([answer("BadTooManyOperations"), answer(values=[4.0])], [4]),
        ([answer(values=[1.0], more=b"p"), answer(values=[2.0], more=b"p"), answer(values=[3.0])], [1, 2, 3]),
        ([answer(values=[1.0], more=b"stuck")] * 2, [1]),
    ]
    answers = [one for several, _ in cases for one in several]

    async def respond(request):
        assert request.TimestampsToReturn == ua.TimestampsToReturn.Source
        await asyncio.sleep(2.5 if len(answers) == 1 else 0)  # longer than asyncua's own patience
        return [answers.pop(0)]

    async def read():
        async with connected() as (server, client):
            server.iserver.history_manager.read_history = respond
            found = [await read_history(client, ua.NodeId("A", 1), NOW, NOW + timedelta(1)) for _ in cases]
            await client.check_connection()
        return [values and [value.Value.Value for value in values] for values in found]

    assert asyncio.run(read()) == [expected for _, expected in cases]
    assert caplog.text.count("its gap stays") == 1


def test_the_probe_keeps_to_the_servers_limit_and_lets_it_answer_from_its_cache():
    async def probe():
        async with connected() as (server, client):
            limit = server.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
            await limit.write_value(ua.Variant(3, ua.VariantType.UInt32))
            nodes = [(await server.nodes.objects.add_variable(1, f"T{n}", 0.0)).nodeid for n in range(7)]
            service, asked = server.iserver.attribute_service, []
            service.read = lambda request, usual=service.read: asked.append(request) or usual(request)
            found = await failing(client, [*nodes, ua.NodeId("gone", 1)])
        return found, [one for one in asked if one.NodesToRead[0].NodeId in nodes]

    found, reads = asyncio.run(probe())
    assert list(found.values()) == ["BadNodeIdUnknown"]
    assert [(len(one.NodesToRead), one.MaxAge > 0) for one in reads] == [(3, True), (3, True), (2, True)]


@pytest.mark.parametrize("slow", ["A", "AB"])
def test_one_node_whose_history_times_out_stops_no_other(tmp_path, monkeypatch, caplog, slow):
    """If all do, it is the server, and the refill is tried again."""
    monkeypatch.setattr(history, "PAUSES_S", (0, 0))
    intake = Intake(SampleStore(tmp_path / "samples"), Wanted("AB", InputSettings()), SourceState("opcua"))

    async def respond(request):
        return [answer("BadTimeout") if request.NodesToRead[0].NodeId.Identifier in slow else answer(values=[150.5])]

    async def refill():
        async with connected() as (server, client):
            server.iserver.history_manager.read_history = respond
            await Gaps(intake, NOW).fill(client, {ua.NodeId(tag, 1): tag for tag in "AB"}, NOW, Event())

    with pytest.raises(history.BusyError) if slow == "AB" else nullcontext():
        asyncio.run(refill())
    assert ([tag for hour in intake.store.hours() for tag in hour], "ns=1;s=A times out" in caplog.text) == (
        ([], False) if slow == "AB" else (["B"], True)
    )


def test_browsing_finds_the_members_of_a_structure():
    tags = ["NW01_TA", "NW01_TB"]

    async def find():
        async with connected() as (server, client):
            await server.nodes.objects.add_variable(1, tags[0], 0.0)
            await (await server.nodes.objects.add_variable(1, "Loop1", 0.0)).add_variable(1, tags[1], 0.0)
            return (await browse(client, tags))[0]

    assert list(asyncio.run(find()).values()) == tags


@pytest.mark.parametrize("allowed", [False, True])
def test_a_password_goes_out_unencrypted_only_if_that_is_allowed(allowed):
    heard = []

    class Listener:
        def get_user(self, iserver, username=None, password=None, certificate=None):
            heard.append(password)
            return User(role=UserRole.User)

    async def log_in():
        server, url = Server(user_manager=Listener()), f"opc.tcp://127.0.0.1:{free_port()}"
        await server.init()
        server.set_endpoint(url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        async with (
            server,
            await OpcServer(url, None, "plant", "secret", **{"allow_plain_password": True} if allowed else {}).client(),
        ):
            pass

    with nullcontext() if allowed else pytest.raises(IngestError, match="unencrypted"):
        asyncio.run(log_in())
    assert heard == ["secret"] * allowed


def test_a_value_that_is_corrected_upward_stands_and_an_outage_corrects_nothing(tmp_path):
    intake = Intake(store := SampleStore(tmp_path / "samples"), Wanted("AB", InputSettings()), SourceState("opcua"))
    stamp = datetime(2025, 9, 1, tzinfo=UTC)
    for values in ((150.5, 151.5), (152.5,)):
        for value in values:
            take(intake, "A", ua.DataValue(ua.Variant(value), SourceTimestamp=stamp))
        mark_outage(intake, ["A"], stamp)
        intake.flush()
        assert store.read(0, 2 * 10**18)["A"].value.tolist() == [values[-1]]
