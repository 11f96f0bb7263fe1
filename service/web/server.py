"""Runs the app and the installation's threads until the process is told to stop."""

import gc
import logging
import socket
from contextlib import suppress

import uvicorn

from service.errors import UserError
from service.running.host import Host
from service.running.installation import stop_on_sigterm
from service.web.access import Access
from service.web.app import create_app


def listen(host: str, port: int) -> socket.socket:
    """Port 0 takes any free one."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise UserError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from error
    # Connections inherit this as they arrive. Without it each answer waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"http://{host}:{port}"


def serve(host: Host, access: Access, listener: socket.socket, commands: object) -> None:
    config = uvicorn.Config(
        create_app(host, access, commands), log_config=None, access_log=False, timeout_graceful_shutdown=5
    )
    logging.getLogger("uvicorn").setLevel(logging.WARNING)
    stop_on_sigterm()
    gc.freeze()  # else the collector walks through every loaded library now and then, in the middle of a request
    with host.running(), suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
