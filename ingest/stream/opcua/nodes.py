"""Finds the node of each tag, and subscribes to it within the server's limits."""

from collections import deque
from collections.abc import Collection
from urllib.parse import unquote

from asyncua import Client, ua
from asyncua.common.subscription import Subscription

from ingest.errors import IngestError
from ingest.stream.opcua.connection import SESSION_S
from ingest.tags import TagMatcher
from messages import Message

# Finds the node of each tag, and those that have stopped working.

MOST_BROWSED = 200_000
NODES_A_READ = 100
CACHED_MS = 60_000  # with 0, the server would ask the device itself (OPC 10000-4, 5.10.2)


async def nodes_by_pattern(client: Client, pattern: str, tags: Collection[str]) -> dict[ua.NodeId, str]:
    """A namespace that is named by its URI (nsu=) may have another number after each restart of the server."""
    space, _, name = pattern.partition("s=") if pattern.startswith("s=") else pattern.partition(";s=")
    if space.startswith("nsu="):
        uri = unquote(space.removeprefix("nsu="))
        spaces = await client.get_namespace_array()
        if uri not in spaces:
            raise IngestError(
                Message(
                    "the server has no namespace {uri}, only {spaces}. Correct --opcua-node.",
                    uri=uri,
                    spaces=", ".join(spaces),
                )
            )
        space = f"ns={spaces.index(uri)}"
    return {ua.NodeId(name.replace("{tag}", tag), int(space.removeprefix("ns=") or 0)): tag for tag in tags}


async def _operation_limit(client: Client, limit: int, most: int) -> int:
    stated = (await client.get_node(limit).read_data_value(raise_on_bad_status=False)).Value
    return int(min((stated and stated.Value) or most, most))


async def failing(client: Client, nodes: list[ua.NodeId]) -> dict[ua.NodeId, str]:
    """The nodes that cannot be read now, each with its status. Some servers do not tell their subscribers."""
    found: dict[ua.NodeId, str] = {}
    at_once = await _operation_limit(
        client, ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead, NODES_A_READ
    )
    for start in range(0, len(nodes), at_once):
        some = nodes[start : start + at_once]
        asked = [ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(ua.AttributeIds.Value)) for node in some]
        values = await client.uaclient.read(ua.ReadParameters(MaxAge=CACHED_MS, NodesToRead=asked))
        found |= {n: one.StatusCode.name for n, one in zip(some, values, strict=True) if one.StatusCode.is_bad()}
    return {node: status for node, status in found.items() if status != "BadWaitingForInitialData"}


async def browse(client: Client, tags: Collection[str]) -> tuple[dict[ua.NodeId, str], list[str]]:
    """The tag of each node that has one, and the names of the other variables."""
    matcher = TagMatcher(tags)
    names = {}
    missing = set(tags)
    seen = {ua.NodeId(ua.Int32(ua.ObjectIds.Server))}
    folders = deque([(client.nodes.objects.nodeid, "")])
    # The members of a PLC's structure are variables under a variable. Most have none, so they are opened last.
    variables: deque[tuple[ua.NodeId, str]] = deque()
    while folders or (missing and variables and len(seen) < MOST_BROWSED):
        parent, path = (folders or variables).popleft()
        for child in await client.get_node(parent).get_children_descriptions():
            node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
            if node in seen or child.ReferenceTypeId == ua.NodeId(ua.Int32(ua.ObjectIds.HasProperty)):
                continue
            seen.add(node)
            name = f"{path}{child.BrowseName.Name}"
            if child.NodeClass == ua.NodeClass.Object:
                folders.append((node, f"{name}."))
            elif child.NodeClass == ua.NodeClass.Variable:
                names[node] = name if matcher.fit(name) else node.to_string()
                if fit := matcher.fit(names[node]):
                    missing.discard(fit[1])
                else:
                    variables.append((node, f"{name}."))
        if folders and len(seen) > MOST_BROWSED:
            raise IngestError(
                f'the server has over {MOST_BROWSED:,} nodes. Name ours with --opcua-node "ns=2;s={{tag}}".'
            )
    found = zip(names, matcher.match_all(names.values()), strict=True)
    return {node: tag for node, tag in found if tag}, matcher.unknown


# Subscribes to nodes within the server's limits.

PUBLISH_MS = 1000
QUEUE = 200  # changes that the server keeps for each tag between two publishes
NODES_A_REQUEST = 500
KEEP_ALIVE_PUBLISHES = 10
_MOST_A_CALL = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall
_FULL = "BadTooManyMonitoredItems"


class Subscriptions:
    """Of one session. `refused` holds the server's reason for each node that it would not take."""

    def __init__(self, client: Client, handler: object) -> None:
        self._client = client
        self._handler = handler
        self._open: Subscription | None = None
        self._items = 0  # in the open one
        self._at_once = 0
        self.refused: dict[ua.NodeId, str] = {}

    async def add(self, nodes: list[ua.NodeId]) -> list[ua.NodeId]:
        """Returns those that the server took. Where one subscription is full, another may have room."""
        self._at_once = self._at_once or await _operation_limit(self._client, _MOST_A_CALL, NODES_A_REQUEST)
        taken = list[ua.NodeId]()
        waiting = list(nodes)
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
                self._open = None
                self._items = 0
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
