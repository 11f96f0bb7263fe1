"""Names the query parameters that a route of the API does not know. It still answers, as it always has."""

import json
from collections.abc import Iterator
from urllib.parse import quote

from fastapi.dependencies.models import Dependant
from starlette.datastructures import MutableHeaders, QueryParams
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_NAMED, LONGEST = 20, 60


def _known(dependant: Dependant) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for inner in dependant.dependencies:
        yield from _known(inner)


def _unknown(scope: Scope) -> list[str]:
    if not (dependant := getattr(scope.get("route"), "dependant", None)):
        return []
    return [name[:LONGEST] for name in sorted(QueryParams(scope["query_string"]).keys() - set(_known(dependant)))]


class NameUnknownParameters:
    """ASGI middleware. They stand in a header, and in a JSON answer under `ignored_parameters`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start: Message = {}

        async def naming(message: Message) -> None:
            if message["type"] == "http.response.start" and _unknown(scope):
                start.update(message)
                return
            if start:
                names, headers = _unknown(scope)[:MOST_NAMED], MutableHeaders(scope=start)
                headers["Ignored-Parameters"] = ", ".join(map(quote, names))
                if headers.get("content-type") == "application/json" and message["body"].startswith(b'{"'):
                    message["body"] = b'{"ignored_parameters":%b,%b' % (json.dumps(names).encode(), message["body"][1:])
                    headers["Content-Length"] = str(len(message["body"]))
                await send(dict(start))
                start.clear()
            await send(message)

        asks = scope["type"] == "http" and scope["path"].startswith("/api/") and scope["query_string"]
        await self._app(scope, receive, naming if asks else send)
