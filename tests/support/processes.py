"""Real servers and processes for the tests, all on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

import httpx
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
SERVERS = Path(os.environ.get("TROUGHWATCH_TEST_SERVERS", ROOT / ".servers"))  # see scripts/install_servers.sh
TROUGHWATCH = [sys.executable, "-m", "service"]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data in ../shared is absent")


def program(name):
    others = [SERVERS / "kubernetes/bin", "/usr/sbin", *sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", ""), *map(str, others)])
    return shutil.which(name, path=path) or pytest.skip(f"{name} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for_port(port):
    eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() or True, f"port {port} is listened on")


def eventually(check, what, patience_s=90):
    """The first true result of `check`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + patience_s
    while time.monotonic() < deadline:
        try:
            if result := check():
                return result
        except (httpx.TransportError, ConnectionError):
            pass  # not listening yet
        time.sleep(0.2)
    raise AssertionError(f"never happened: {what}")


@contextmanager
def running(command, log, env=None, cwd=ROOT):
    with Path(log).open("ab") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, env=os.environ | (env or {}), cwd=cwd
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(60)
        finally:
            process.kill()
            if "PYTEST_CURRENT_TEST" in os.environ:  # shown if the test fails
                print(Path(log).read_text(errors="replace")[-3000:])


@contextmanager
def serving(plant, data, *options, env=None):
    port = free_port()
    command = [*TROUGHWATCH, "serve", *(["--plant", plant] if plant else []), "--data", data, "--port", port, *options]
    with (
        running(command, f"{data}.log", env) as process,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False) as client,
    ):
        eventually(lambda: process.poll() is not None or client.get("/healthz").is_success, "the service answers")
        client.process = process
        yield client


def stored(data):
    if not list(data.glob("samples/day=*/*.parquet")):
        return []
    return sorted(
        (row.tag, row.timestamp.timestamp(), row.value) for row in pd.read_parquet(data / "samples").itertuples()
    )


def troubles(client):
    return " ".join(trouble["text"] for trouble in client.get("/api/v1/troubles").json()["troubles"])


@contextmanager
def webhook():
    """Collects what Apprise posts. It gives `answer` while `refusing` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            refusing = server.refusing
            (server.refused if refusing else server.messages).append(message)
            time.sleep(server.delay_s)
            status, headers = server.answer if refusing else (200, {})
            self.send_response(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()

        def do_GET(self):
            """A login page."""
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.messages, server.refused, server.refusing = [], [], False
        server.answer, server.delay_s = (500, {}), 0
        server.url = f"json://user:hunter2-secret@127.0.0.1:{server.server_port}/hook"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@contextmanager
def killed(data, step):
    """Leaves the folder as it stood before this many moves and deletions of files were over, as a kill would."""
    steps, left = count(), data.with_name("left")

    def stopping(usual):
        def call(*arguments, **options):
            if next(steps) == step:
                shutil.copytree(data, left)
            return usual(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, stopping(getattr(os, name)))
        yield
    if left.exists():
        shutil.rmtree(data)
        left.rename(data)
