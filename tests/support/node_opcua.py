"""A server of another make than our client, behind a link that can be cut."""

import json
import os
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.processes import SERVERS, free_port, program


class Link:
    """Forwards a port of its own to the server's."""

    def __init__(self, listener, port):
        self._listener, self._port, self._ends, self._up = listener, port, [], True
        self.url = f"opc.tcp://127.0.0.1:{listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    @contextmanager
    def cut(self):
        self._up = False
        while self._ends:
            with suppress(OSError), self._ends.pop() as end:  # the other side may have closed it
                end.shutdown(socket.SHUT_RDWR)
        yield
        self._up = True

    def _accept(self):
        with suppress(OSError):  # the test is over
            while near := self._listener.accept()[0]:
                if not self._up:
                    near.close()
                    continue
                self._ends += [near, far := socket.create_connection(("127.0.0.1", self._port))]
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    @staticmethod
    def _pass_on(source, sink):
        with suppress(OSError):  # cut
            while data := source.recv(1 << 16):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


class NodeServer:
    def __init__(self, process, link):
        self._process, self.url, self.cut = process, link.url, link.cut
        self._wait()

    def do(self, *command):
        print(json.dumps(command), file=self._process.stdin, flush=True)
        self._wait()

    def _wait(self):
        assert "done\n" in iter(self._process.stdout.readline, ""), "node-opcua has ended"


@contextmanager
def node_server(folder, tags, **settings):
    if not (SERVERS / "node_modules" / "node-opcua").is_dir():
        pytest.skip("node-opcua is not installed")
    settings |= {"port": free_port(), "folder": str(folder), "tags": list(tags)}
    command = [program("node"), Path(__file__).with_name("servers") / "plant.js", json.dumps(settings)]
    env = os.environ | {"NODE_PATH": str(SERVERS / "node_modules"), "XDG_CONFIG_HOME": str(folder)}
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env) as process,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        link = Link(listener, settings["port"])
        try:
            yield NodeServer(process, link)
        finally:
            with link.cut():
                listener.shutdown(socket.SHUT_RDWR)
                process.kill()
