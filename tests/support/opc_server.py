"""An OPC UA server with a plant's tags, and history for one of them."""

import asyncio
import threading
from contextlib import contextmanager
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

HISTORIZED = "NW02_TA"


class OneUser:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) == ("plant", "hunter2-secret") else None


class OpcPlant:
    def __init__(self, port, tags, keys):
        self.url, self._tags, self._keys = f"opc.tcp://127.0.0.1:{port}", tags, keys

    @contextmanager
    def up(self, since, missed=None):
        """`missed` writes values before any client can connect."""
        self._loop = asyncio.new_event_loop()
        thread = threading.Thread(target=self._loop.run_forever)
        thread.start()
        try:
            self._call(self._build(since))
            if missed:
                missed()
            self._call(self._server.start())
            yield
            self._call(self._stop())
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            thread.join()
            self._loop.close()

    def write(self, tag, value, time):
        change = ua.DataValue(ua.Variant(value), SourceTimestamp=time, ServerTimestamp=time)
        self._call(self._server.write_attribute_value(self._nodes[tag].nodeid, change))
        self._call(self._server.iserver.history_manager.storage.save_node_value(self._nodes[tag].nodeid, change))

    def write_without_source_time(self, tag, value):
        change = ua.DataValue(
            ua.Variant(value), SourceTimestamp=datetime(1601, 1, 1, tzinfo=UTC), ServerTimestamp=datetime.now(UTC)
        )
        self._call(self._server.write_attribute_value(self._nodes[tag].nodeid, change))

    def remove(self, tag):
        """Without a word to its subscribers."""
        del self._server.iserver.aspace._nodes[self._nodes[tag].nodeid]

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    async def _stop(self):
        """asyncua leaves the tasks of sessions that were still open."""
        await self._server.stop()
        for task in (left := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)

    async def _build(self, since):
        self._server = server = Server(user_manager=OneUser() if self._keys else None)
        await server.init()
        server.set_endpoint(self.url)
        server.set_security_policy(
            [ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt if self._keys else ua.SecurityPolicyType.NoSecurity]
        )
        if self._keys:
            await server.load_certificate(str(self._keys[1][0]), "pem")
            await server.load_private_key(str(self._keys[1][1]), format="pem")
        space = await server.register_namespace("urn:plant")
        folder, self._nodes = await server.nodes.objects.add_folder(space, "Field"), {}
        for tag in self._tags:
            self._nodes[tag] = node = await folder.add_variable(ua.NodeId(f"Field.{tag}", space), f"{space}:{tag}", 0.0)
            waiting = ua.DataValue(
                StatusCode=ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData),
                SourceTimestamp=since.replace(year=2020),
            )
            await server.write_attribute_value(node.nodeid, waiting)
        await server.iserver.history_manager.storage.new_historized_node(self._nodes[HISTORIZED].nodeid, None)
