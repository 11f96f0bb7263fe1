"""The time for which tags were not subscribed, and reading it from the server's history."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from threading import Event

from asyncua import Client, ua

from ingest.errors import IngestError
from ingest.messages.decoding import Reading
from ingest.nights import moment
from ingest.quality import flag_of_code
from ingest.samples import FUTURE_NS, SECOND_NS, Flag
from ingest.stream.intake import FLUSH_SAMPLES, Intake
from messages import Message

# Reads a node's history. Servers differ widely in how they say that they have none.

# Each is a part of a status code's name.
NO_HISTORY = ("History", "NotSupported", "Unsupported", "NotReadable", "Denied", "NotImplemented")
BUSY = ("Busy", "TooMany", "NoContinuationPoints", "ResourceUnavailable", "OutOfMemory", "Timeout")
PAUSES_S = (0.5, 2.0, 5.0, 0.0)

log = logging.getLogger(__name__)


class BusyError(IngestError):
    """The server has a history, and cannot give it now."""


async def read_history(client: Client, node: ua.NodeId, start: datetime, end: datetime) -> list[ua.DataValue] | None:
    """None if the server gives no history for this node. A lost connection raises, and a server that stays busy."""
    for pause_s in PAUSES_S:
        try:
            return await _read(client, node, start, end)
        except (ua.UaStatusCodeError, TimeoutError) as error:
            status = type(error).__name__
        if status == "BadNoData":  # of this period only
            return []
        if any(word in status for word in NO_HISTORY):
            return None
        await client.nodes.server_state.read_value()
        if not any(word in status for word in BUSY):
            log.warning("opcua: the history of %s cannot be read (%s), so its gap stays.", node.to_string(), status)
            return None
        await asyncio.sleep(pause_s)
    raise BusyError(
        Message("the server is too busy to give its history ({status}). The refill will be tried again.", status=status)
    )


async def _read(client: Client, node: ua.NodeId, start: datetime, end: datetime) -> list[ua.DataValue]:
    """asyncua's own reader also asks for server times, which many servers do not keep, and fails on an empty answer."""
    asked = ua.HistoryReadValueId(NodeId=node)
    request = ua.HistoryReadParameters(
        HistoryReadDetails=ua.ReadRawModifiedDetails(
            IsReadModified=False, StartTime=start, EndTime=end, ReturnBounds=False
        ),
        TimestampsToReturn=ua.TimestampsToReturn.Source,
        ReleaseContinuationPoints=False,
        NodesToRead=[asked],
    )
    values: list[ua.DataValue] = []
    while True:
        (result,) = await client.uaclient.history_read(request)
        result.StatusCode.check()
        page = getattr(result.HistoryData, "DataValues", None) or []
        # A server may hand out the same continuation point for every page, but a stuck one also repeats the page.
        stuck = result.ContinuationPoint == asked.ContinuationPoint and page == values[len(values) - len(page) :]
        if stuck:
            return values
        values += page
        if not result.ContinuationPoint:
            return values
        asked.ContinuationPoint = result.ContinuationPoint


# The time for which tags were not subscribed: refilled from the server's history, or else stored as an outage.

REFILL_OVERLAP = timedelta(minutes=2)
FIRST_REFILL = timedelta(days=1)
LONGEST_REFILL = timedelta(days=7)
REFILL_PIECE = timedelta(hours=1)
NO_TIME_YEAR = 1601  # a stamp of zero means that there is none
SLIGHT_OUTAGE = timedelta(minutes=10)


def take(intake: Intake, tag: str, change: ua.DataValue) -> None:
    stamps = (one for one in (change.SourceTimestamp, change.ServerTimestamp) if one and one.year > NO_TIME_YEAR)
    stamp = next(stamps, None) or datetime.now(UTC)
    text = stamp.replace(tzinfo=stamp.tzinfo or UTC).isoformat()
    value = change.Value.Value if change.Value else None
    flag = flag_of_code(change.StatusCode.value if change.StatusCode else 0, "opc_ua")
    try:
        intake.buffer.add([Reading(tag, text, value, flag)])
    except IngestError as error:
        intake.set_aside(f"opcua/{tag}", str(error), f"{tag},{text},{value!r},{flag.name.lower()}".encode())


def mark_outage(intake: Intake, tags: list[str], since: datetime) -> None:
    intake.read_clock()
    intake.buffer.add(Reading(tag, since.isoformat(), None, Flag.OUTAGE) for tag in tags)


async def flush(intake: Intake) -> None:
    try:
        await asyncio.to_thread(intake.flush)
    except OSError as error:
        raise IngestError(
            Message(
                "cannot store samples ({error}). The gap will be refilled if the server has a history.", error=error
            )
        ) from error


class Gaps:
    """Made at the start of a session, from what the store holds. All times are by the server's clock."""

    def __init__(self, intake: Intake, now: datetime) -> None:
        self._intake = intake
        now_ns = round(now.timestamp()) * SECOND_NS
        last = intake.store.last_before(
            intake.tags, now_ns - LONGEST_REFILL.days * 86400 * SECOND_NS, now_ns + FUTURE_NS
        )
        ends_ns = {tag: int(series.time_ns[0]) for tag, series in last.items()}
        self._unmarked = {tag for tag, series in last.items() if series.flag[0] != Flag.OUTAGE}
        newest_ns = max(ends_ns.values(), default=None) or intake.store.newest_sample_ns()
        self._cut_ns = None if newest_ns is None else min(newest_ns, now_ns)
        self._since = {tag: moment(end_ns) for tag, end_ns in ends_ns.items()}
        self._otherwise = now - FIRST_REFILL if self._cut_ns is None else min(moment(self._cut_ns), now - FIRST_REFILL)

    def mark(self, tags: list[str]) -> list[str]:
        """Ends their last values where the link was lost. Returns those that had one."""
        marked = [tag for tag in tags if tag in self._unmarked]
        self._unmarked -= set(marked)
        self._intake.read_clock()
        self._intake.buffer.add(Reading(tag, (self._cut_ns or 0) + 1000, None, Flag.OUTAGE) for tag in marked)
        return marked

    async def fill(self, client: Client, tags: dict[ua.NodeId, str], now: datetime, stop: Event) -> None:
        """Oldest first, and before any live sample is stored, so that a refill that is cut off goes on next time."""
        since = {node: min(self._since.get(tag, self._otherwise), now) - REFILL_OVERLAP for node, tag in tags.items()}
        start = max(min(since.values()), now - LONGEST_REFILL)
        without = list[str]()
        values = Counter[str]()
        while since and start < now and not stop.is_set():
            end = min(start + (REFILL_PIECE if self._cut_ns else 2 * FIRST_REFILL), now)
            for node in [node for node in since if since[node] < end]:
                if (history := await self._history(client, node, max(start, since[node]), end, since)) is None:
                    without.append(tags[node])
                    del since[node]
                self._intake.read_clock()
                for value in history or ():
                    take(self._intake, tags[node], value)
                values[tags[node]] += len(history or ())
                if len(self._intake.buffer) > 5 * FLUSH_SAMPLES:
                    await flush(self._intake)
            await flush(self._intake)
            start = end
        log.info("opcua: %d values from the server's history of %d tags", values.total(), len(since))
        if not stop.is_set():
            # The refill reaches back over the last stored sample, so a history that is kept cannot be empty.
            without += [tags[node] for node in since if not values[tags[node]]]
            self._note_loss(without, len(tags), now)
            await flush(self._intake)

    async def _history(
        self, client: Client, node: ua.NodeId, start: datetime, end: datetime, others: Iterable[ua.NodeId]
    ) -> list[ua.DataValue] | None:
        """A node that stays busy while another answers has no history to give, and must not hold up the rest."""
        try:
            return await read_history(client, node, start, end)
        except BusyError:
            if not (other := next((one for one in others if one != node), None)):
                raise
        await read_history(client, other, start, end)
        log.warning("opcua: the history of %s times out, so its gap stays.", node.to_string())
        return None

    def _note_loss(self, without: list[str], asked: int, now: datetime) -> None:
        self.mark(without)
        if self._cut_ns is None:
            return
        cut = moment(self._cut_ns)
        lost = [tag for tag in without if tag in self._since]
        if lost:
            count = len(lost)
            until = now
            why = Message("the server has no history of them ({lost} is one)", lost=lost[0])
        elif cut < now - LONGEST_REFILL:
            count = asked
            until = now - LONGEST_REFILL
            why = Message("a refill goes back {days} days", days=LONGEST_REFILL.days)
        else:
            return
        self._intake.store.losses.note(
            "outage",
            f"{self._cut_ns}-{now:%Y%m%d%H%M}",
            Message(
                "OPC UA: the samples of {count} tag{text} from {cut:%Y-%m-%d %H:%M:%S} to {until:%Y-%m-%d %H:%M:%S} "
                "UTC are missing, as {why}. If the historian has that period, import it.",
                count=count,
                text="s" * (count != 1),
                cut=cut,
                until=until,
                why=why,
            ),
            slight=until - cut < SLIGHT_OUTAGE,
        )
