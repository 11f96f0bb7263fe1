"""A stand-in for the PI Web API, written from AVEVA's reference. It is no PI server, and has only three routes."""

import json
import threading
from base64 import b64encode
from contextlib import contextmanager
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

LOGINS = (f"Basic {b64encode(b'reader:hunter2-secret').decode()}", "Bearer hunter2-token")
LIMITED_EVERY = 40  # requests


def _item(time, value):
    """Text is a state of the system set, which PI gives in place of the number."""
    state = isinstance(value, str)
    shown = {"Name": value, "Value": 246, "IsSystem": True} if state else value
    return {
        "Timestamp": f"{time:%Y-%m-%dT%H:%M:%SZ}",
        "Value": shown,
        "UnitsAbbreviation": "",
        "Good": not state,
        "Questionable": False,
        "Substituted": False,
    }


def _answer(points, path, query):
    if path == "/piwebapi/dataservers":
        return 200, {"Items": [{"WebId": "S1", "Name": "PISRV"}]}
    if path == "/piwebapi/points" and (tag := query["path"][0].removeprefix("\\\\PISRV\\")) in points:
        return 200, {"WebId": f"F1-{tag}", "Name": tag, "EngineeringUnits": ""}
    if path != "/piwebapi/streamsets/recorded":
        return 404, {"Errors": ["Not found."]}
    start, end = (datetime.fromisoformat(query[bound][0]) for bound in ("startTime", "endTime"))
    most = int(query.get("maxCount", [1000])[0])
    return 200, {
        "Items": [
            {
                "WebId": one,
                "Name": one[3:],
                "Items": [_item(*pair) for pair in sorted(points[one[3:]].items()) if start <= pair[0] <= end][:most],
            }
            for one in query["webId"]
        ]
    }


@contextmanager
def pi_server(points, scheme="Basic", admits=LOGINS.__contains__):
    """`points` has each tag's values by their time. `admits` judges a request's `Authorization`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            if not admits(self.headers.get("Authorization", "")):
                status, body = 401, {"Message": "Authorization has been denied for this request."}
            elif server.requests % LIMITED_EVERY == 0:
                status, body = 429, {"Errors": ["Rate limit was reached."]}
            else:
                status, body = _answer(points, urlsplit(self.path).path, parse_qs(urlsplit(self.path).query))
            self.send_response(status)
            self.send_header("WWW-Authenticate", scheme)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = 0, f"http://127.0.0.1:{server.server_port}/piwebapi"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()
