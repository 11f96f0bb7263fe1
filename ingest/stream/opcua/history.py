"""Reads a node's history. Servers differ widely in how they say that they have none."""

import asyncio
import logging
from datetime import datetime

from asyncua import Client, ua

from ingest.errors import IngestError
from messages import Message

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
