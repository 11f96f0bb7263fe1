"""Keeps a session with the server: subscribes to the plant's tags, and goes on asking for those that it lacks."""

import asyncio
import time
from collections import deque
from datetime import UTC, datetime, timedelta
from threading import Event
from typing import Any

from asyncua import Client, Node, ua

from ingest.errors import IngestError
from ingest.samples import FUTURE_NS
from ingest.stream.intake import FLUSH_S, Intake
from ingest.stream.opcua.connection import OpcServer
from ingest.stream.opcua.gaps import BusyError, Gaps, flush, mark_outage, take
from ingest.stream.opcua.nodes import Subscriptions, browse, failing, nodes_by_pattern
from ingest.stream.source import RETRY_S
from ingest.tags import describe_missing
from messages import Message

GONE = ("BadNodeId", "BadUserAccessDenied", "BadNotReadable")  # a subscription may not outlive these
LOOK_AGAIN_S = 5.0
LOOKING_SHARE = 0.02  # of the time, at most, goes into looking for missing tags
CLOCKS_AGREE = timedelta(minutes=1)
TOO_FAR_AHEAD = timedelta(microseconds=FUTURE_NS // 1000)


class OpcSource:
    def __init__(self, server: OpcServer, intake: Intake) -> None:
        self._server = server
        self._intake = intake
        self.state = intake.state
        self._tags: dict[ua.NodeId, str] = {}
        self._live: deque[tuple[str, ua.DataValue]] = deque()
        self._subscribed: set[str] = set()
        self._ahead = timedelta()  # the server's clock, against ours
        self._lost = self._capped = False
        self._failing: dict[str, str] = {}  # subscribed tags, with their status

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                asyncio.run(self._session(stop))
            except IngestError as error:
                self.state.back_off(error, stop)
            except (OSError, ua.UaError, ValueError, AssertionError) as error:
                self.state.back_off(asyncio.run(self._server.trouble(error)), stop)
            else:
                stop.wait(RETRY_S)

    def datachange_notification(self, node: Node, _: Any, data: Any) -> None:
        self._live.append((self._tags[node.nodeid], data.monitored_item.Value))

    def status_change_notification(self, _: Any) -> None:
        self._lost = True

    async def _session(self, stop: Event) -> None:
        await flush(self._intake)  # while the disk is full, take in no more
        async with await self._server.client() as client:
            self._lost = False
            self._subscribed = set()
            self._tags = {}
            self._failing = {}
            look_at_s = probe_at_s = 0.0
            subscriptions = Subscriptions(client, self)
            now = await self._read_clock(client)
            gaps = await asyncio.to_thread(Gaps, self._intake, now)
            was_too_far = self._ahead > TOO_FAR_AHEAD
            while not stop.is_set() and was_too_far == (self._ahead > TOO_FAR_AHEAD):
                if len(self._subscribed) < len(self._intake.tags) and time.monotonic() >= look_at_s:
                    began_s = time.monotonic()
                    new, detail = await self._subscribe(client, subscriptions)
                    look_at_s = time.monotonic() + max(LOOK_AGAIN_S, (time.monotonic() - began_s) / LOOKING_SHARE)
                    self._report(detail)
                    if not was_too_far and not await self._close_gaps(client, gaps, new, stop):
                        return
                await asyncio.to_thread(stop.wait, FLUSH_S)
                await self._store_live()
                await client.check_connection()
                if self._lost:
                    raise IngestError(Message("the server ended the subscription."))
                await self._read_clock(client)
                if time.monotonic() >= probe_at_s:
                    began_s = time.monotonic()
                    if await self._probe(client):
                        return  # a new session subscribes again, and refills the gap
                    probe_at_s = time.monotonic() + max(LOOK_AGAIN_S, (time.monotonic() - began_s) / LOOKING_SHARE)
                self._report(detail)

    async def _probe(self, client: Client) -> bool:
        """Tells of nodes that have gone dead or are denied. True if one that was gone is back."""
        nodes = [node for node, tag in self._tags.items() if tag in self._subscribed]
        before = self._failing
        self._failing = {self._tags[n]: why for n, why in (await failing(client, nodes)).items()}
        if gone := [tag for tag, why in self._failing.items() if why.startswith(GONE) and before.get(tag) != why]:
            mark_outage(self._intake, gone, await self._read_clock(client))
        self.state.concern("failing", self._failure() if self._failing else None)
        return any(why.startswith(GONE) and tag not in self._failing for tag, why in before.items())

    def _failure(self) -> str:
        named = ", ".join(Message("{tag} ({why})", tag=tag, why=why) for tag, why in list(self._failing.items())[:5])
        return Message(
            "{count} of the subscribed tags give no value: {named}. Check them on the server.",
            count=len(self._failing),
            named=named,
        )

    async def _subscribe(self, client: Client, subscriptions: Subscriptions) -> tuple[dict[ua.NodeId, str], str]:
        """The nodes that are new, and how things stand."""
        pattern = self._server.node_pattern
        tags = self._intake.tags
        found, others = (await nodes_by_pattern(client, pattern, tags), []) if pattern else await browse(client, tags)
        self._tags |= found
        taken = await subscriptions.add([node for node, tag in found.items() if tag not in self._subscribed])
        self._subscribed |= {found[node] for node in taken}
        self._capped = any(why.startswith("BadTooMany") for why in subscriptions.refused.values())
        detail = f"{len(self._subscribed)} of {len(tags)} subscribed"
        if missing := [tag for tag in tags if tag not in self._subscribed]:
            detail += Message("; missing: {missing}", missing=describe_missing(missing, others))
            detail += "".join(
                Message("; the server says {why}", why=why) for why in sorted(set(subscriptions.refused.values()))
            )
        self.state.concern("tags", Message("{detail}. It keeps trying.", detail=detail) if missing else None)
        return {node: found[node] for node in taken}, detail

    async def _close_gaps(self, client: Client, gaps: Gaps, new: dict[ua.NodeId, str], stop: Event) -> bool:
        """False if it was stopped on the way. The live samples are then dropped: they are in the history too."""
        if new:
            try:
                await gaps.fill(client, new, await self._read_clock(client), stop)
            except BusyError:
                self._live.clear()
                raise
        gaps.mark([tag for tag in self._intake.tags if tag not in self._subscribed])
        if stopped := stop.is_set():
            self._live.clear()
        return not stopped

    async def _store_live(self) -> None:
        self._intake.read_clock()
        for _ in range(len(self._live)):
            take(self._intake, *self._live.popleft())
        await flush(self._intake)

    async def _read_clock(self, client: Client) -> datetime:
        """The time by the server's clock, which its history goes by."""
        stated = await client.get_node(ua.ObjectIds.Server_ServerStatus_CurrentTime).read_value()
        now = datetime.now(UTC)
        self._ahead = stated.replace(tzinfo=stated.tzinfo or UTC) - now if stated else timedelta()
        self.state.concern("clock", self._clock_trouble() if abs(self._ahead) > CLOCKS_AGREE else None)
        return now + self._ahead + timedelta(seconds=1)  # some servers set it only once a second

    def _clock_trouble(self) -> str:
        way = "ahead of" if self._ahead > timedelta() else "behind"
        result = (
            Message("are set aside in rejected/")
            if self._ahead > TOO_FAR_AHEAD
            else Message("are stored as it stamps them")
        )
        minutes = abs(self._ahead) / timedelta(minutes=1)
        return Message(
            "the server's clock is {minutes:.0f} minutes {way} ours, and its samples {result}. Set both clocks.",
            minutes=minutes,
            way=way,
            result=result,
        )

    def _report(self, detail: str) -> None:
        if self._ahead > TOO_FAR_AHEAD:
            self.state.report(False, self._clock_trouble())
        elif 2 * len(self._failing) > len(self._subscribed):
            self.state.report(False, self._failure())
        else:
            self._intake.report(bool(self._subscribed) and not self._capped, detail)
