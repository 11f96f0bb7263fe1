"""Subscribes to nodes within the server's limits."""

from asyncua import Client, ua
from asyncua.common.subscription import Subscription

from ingest.stream.opcua.connection import SESSION_S
from ingest.stream.opcua.nodes import operation_limit

PUBLISH_MS = 1000
QUEUE = 200  # changes that the server keeps for each tag between two publishes
NODES_A_REQUEST = 500
KEEP_ALIVE_PUBLISHES = 10
_MOST_A_CALL = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall
_FULL = "BadTooManyMonitoredItems"


class Subscriptions:
    """Of one session. `refused` holds the server's reason for each node that it would not take."""

    def __init__(self, client: Client, handler: object) -> None:
        self._client, self._handler = client, handler
        self._open: Subscription | None = None
        self._items = 0  # in the open one
        self._at_once = 0
        self.refused: dict[ua.NodeId, str] = {}

    async def add(self, nodes: list[ua.NodeId]) -> list[ua.NodeId]:
        """Returns those that the server took. Where one subscription is full, another may have room."""
        self._at_once = self._at_once or await operation_limit(self._client, _MOST_A_CALL, NODES_A_REQUEST)
        taken, waiting = list[ua.NodeId](), list(nodes)
        while waiting:
            some = waiting[: self._at_once]
            refusals = await self._request(some)
            if "BadTooManyOperations" in refusals and len(some) > 1:
                self._at_once = len(some) // 2
                continue
            taken += [node for node, refusal in zip(some, refusals, strict=True) if not refusal]
            self._items += refusals.count(None)
            self.refused |= {node: refusal for node, refusal in zip(some, refusals, strict=True) if refusal}
            waiting = waiting[len(some) :]
            if _FULL in refusals and self._items:
                self._open, self._items = None, 0
                waiting += [node for node, refusal in zip(some, refusals, strict=True) if refusal == _FULL]
        for node in taken:
            self.refused.pop(node, None)
        return taken

    async def _request(self, nodes: list[ua.NodeId]) -> list[str | None]:
        try:
            self._open = self._open or await self._client.create_subscription(_parameters(), self._handler)
            results = await self._open.subscribe_data_change(
                [self._client.get_node(node) for node in nodes], queuesize=QUEUE, sampling_interval=PUBLISH_MS
            )
        except ua.UaStatusCodeError as error:
            if not (status := ua.StatusCode(error.code).name).startswith("BadTooMany"):
                raise
            return [status] * len(nodes)
        return [result.name if isinstance(result, ua.StatusCode) else None for result in results]


def _parameters() -> ua.CreateSubscriptionParameters:
    """asyncua's own would keep a lost subscription on the server for hours."""
    return ua.CreateSubscriptionParameters(
        RequestedPublishingInterval=PUBLISH_MS,
        RequestedLifetimeCount=SESSION_S * 1000 // PUBLISH_MS,
        RequestedMaxKeepAliveCount=KEEP_ALIVE_PUBLISHES,
        MaxNotificationsPerPublish=10_000,
        PublishingEnabled=True,
    )
