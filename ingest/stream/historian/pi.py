"""The PI Web API, after AVEVA's reference: DataServer List, Point GetByPath and StreamSet GetRecordedAdHoc."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import requests

from ingest.errors import IngestError, LoginRefusedError
from ingest.files.report import FileReport
from ingest.files.roles import units_in
from ingest.messages.buffer import SampleBuffer
from ingest.messages.decoding import pi_readings
from ingest.nights import moment
from ingest.privacy import ON_WINDOWS
from ingest.samples import Samples
from ingest.settings import Wanted
from ingest.stream.source import retry_after_s
from ingest.tags import TagMatcher
from messages import Message

VALUES_A_PAGE = 1000  # of each stream. That is the default, so no server cuts a page shorter without saying so
STREAMS_A_CALL = 20
SAMPLES_A_BATCH = 1_000_000
ANSWER_S = (15.0, 120.0)  # to connect, and to answer
PAUSES_S = (1.0, 2.0, 4.0, 8.0, 16.0, 30.0)  # after "too many requests"; the limit starts anew each second
LOOK_AGAIN_S = 600.0  # for points that were missing


@dataclass(frozen=True)
class PiHistorian:
    """Without any of the logins it is anonymous. `server` names the Data Archive, if the API serves several."""

    url: str
    server: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    token: str | None = field(default=None, repr=False)
    kerberos: bool = False
    ca_file: Path | None = None
    name: str = "pi"

    @property
    def identity(self) -> str:
        return f"{self.url} {self.server}"

    @contextmanager
    def session(self, wanted: Wanted) -> Iterator["_PiSession"]:
        with requests.Session() as http:
            if self.token:
                http.headers["Authorization"] = f"Bearer {self.token}"
            elif self.username:
                http.auth = (self.username.encode(), (self.password or "").encode())  # type: ignore[assignment]
            elif self.kerberos:
                http.auth = _domain_login() if ON_WINDOWS else _kerberos()
            yield _PiSession(_Client(self, http), self.server, wanted)


def _domain_login() -> Any:
    """That of the Windows account which runs this process."""
    from requests_kerberos import OPTIONAL, HTTPKerberosAuth

    return HTTPKerberosAuth(mutual_authentication=OPTIONAL)  # TLS vouches for the server


def _kerberos() -> Any:
    """The library would only log that it has no ticket, and pass on the server's refusal."""
    try:
        import gssapi
        from requests_gssapi import HTTPSPNEGOAuth
    except (ImportError, OSError) as error:
        raise IngestError(
            Message(
                'a login by Kerberos needs `pip install "troughwatch[kerberos]"` and the Kerberos libraries of the '
                "system ({error}).",
                error=error,
            )
        ) from error
    try:
        gssapi.Credentials(usage="initiate")
    except gssapi.exceptions.GSSError as error:
        remedy = Message("Name the account's keytab in KRB5_CLIENT_KTNAME, or run kinit.")
        raise LoginRefusedError(
            Message(
                "there is no Kerberos ticket ({gen_message}). {remedy}", gen_message=error.gen_message(), remedy=remedy
            )
        ) from error
    return HTTPSPNEGOAuth()  # which takes a new ticket from the keytab when the last has run out


class _Client:
    def __init__(self, historian: PiHistorian, http: requests.Session) -> None:
        self._url = historian.url.rstrip("/")
        self._http = http
        self._verify = str(historian.ca_file) if historian.ca_file else True

    def get(self, path: str, /, **parameters: Any) -> dict[str, Any] | None:
        """None for what is not found."""
        for pause_s in (*PAUSES_S, None):
            answer = self._ask(path, parameters)
            if answer.status_code not in (429, 503) or pause_s is None:
                break
            time.sleep(min(retry_after_s(answer.headers.get("Retry-After")) or pause_s, 5 * PAUSES_S[-1]))
        if answer.status_code == 404:
            return None
        if answer.status_code != 200:
            raise (LoginRefusedError if answer.status_code == 401 else IngestError)(_refusal(answer))
        try:
            body = dict(answer.json())
        except (ValueError, TypeError) as error:
            raise IngestError(
                Message("{url} answers with no whole JSON. Check that it ends in /piwebapi.", url=self._url)
            ) from error
        if broken := body.get("WebException"):
            raise IngestError(
                Message(
                    "PI broke off its answer ({broken}). Check the server, and ask again.", broken=str(broken)[:200]
                )
            )
        return body

    def _ask(self, path: str, parameters: dict[str, Any]) -> requests.Response:
        try:
            return self._http.get(
                f"{self._url}/{path}", params=parameters, timeout=ANSWER_S, allow_redirects=False, verify=self._verify
            )
        except requests.exceptions.SSLError as error:
            raise IngestError(
                Message("{url} has no certificate that we trust. Set TROUGHWATCH_PI_CA_FILE.", url=self._url)
            ) from error
        except requests.RequestException as error:
            raise IngestError(
                Message("{url} does not answer ({name}). Check the address.", url=self._url, name=type(error).__name__)
            ) from error


def _refusal(answer: requests.Response) -> str:
    status = answer.status_code
    if status == 401:
        return Message(
            "PI refused the login; it offers {headers}. Check TROUGHWATCH_PI_USERNAME and _PASSWORD, or _TOKEN, or "
            "_KERBEROS.",
            headers=answer.headers.get("WWW-Authenticate", "none")[:80],
        )
    if answer.is_redirect:
        return Message("PI's address leads elsewhere, perhaps to a login page. Give the API's own address, with https.")
    remedy = {
        403: Message("Have this login allowed to read the points."),
        429: Message("Ask for a higher RateLimitMaxRequests."),
    }
    return Message(
        "PI answers {status}: {text}. {remedy}",
        status=status,
        text=" ".join(answer.text.split())[:200],
        remedy=remedy.get(status, "Check the server."),
    )


class _PiSession:
    def __init__(self, client: _Client, server: str | None, wanted: Wanted) -> None:
        self._client = client
        self._server = server
        self._wanted = wanted
        self._web_ids: dict[str, str] = {}  # by tag
        self._failing: dict[str, str] = {}  # by tag, in this window
        self._looked_s = -LOOK_AGAIN_S

    def fetch(self, start_ns: int, end_ns: int, report: FileReport) -> Iterator[Samples]:
        self._find_points()
        self._failing = {}
        report.missing = [tag for tag in self._wanted.tags if tag not in self._web_ids]
        buffer = SampleBuffer(TagMatcher(self._wanted.tags), self._wanted.settings)
        tags = list(self._web_ids)
        start, end = (f"{moment(bound_ns):%Y-%m-%dT%H:%M:%SZ}" for bound_ns in (start_ns, end_ns))
        for at in range(0, len(tags), STREAMS_A_CALL):
            for tag, items in self._pages(tags[at : at + STREAMS_A_CALL], start, end):
                buffer.add(pi_readings({"Name": tag, "Items": items}))
                if len(buffer) > SAMPLES_A_BATCH:
                    yield _taken(buffer, report)
        if len(buffer):
            yield _taken(buffer, report)
        named = ", ".join(Message("{tag} ({why})", tag=tag, why=why) for tag, why in list(self._failing.items())[:5])
        if self._failing and len(self._failing) == len(tags):
            raise IngestError(Message("PI reports an error for every point: {named}. Check the server.", named=named))
        if self._failing:
            report.notes.append(
                Message(
                    "PI reports errors for {count} of the points: {named}. Check them.",
                    count=len(self._failing),
                    named=named,
                )
            )

    def _pages(self, tags: list[str], start: str, end: str) -> Iterator[tuple[str, list[Any]]]:
        """A full page may have been cut short, so its stream goes on from its last time."""
        waiting = [(tags, start)]
        while waiting:
            some, since = waiting.pop()
            for tag, items in self._recorded(some, since, end).items():
                if len(items) >= VALUES_A_PAGE or (tag in self._failing and len(items) > VALUES_A_PAGE // 2):
                    if (last := items[-1]["Timestamp"]) == items[0]["Timestamp"]:
                        raise IngestError(
                            Message(
                                "{tag} has {count:,} values at {last}. Check that point's interface.",
                                tag=tag,
                                count=len(items),
                                last=last,
                            )
                        )
                    waiting.append(([tag], last))
                    items = [item for item in items if item["Timestamp"] != last]
                yield tag, items

    def _recorded(self, tags: list[str], start: str, end: str) -> dict[str, list[Any]]:
        by_id = {self._web_ids[tag]: tag for tag in tags}
        period = {"startTime": start, "endTime": end, "boundaryType": "Inside", "maxCount": VALUES_A_PAGE}
        answer = self._client.get("streamsets/recorded", webId=list(by_id), **period) or {}
        streams = {stream.get("WebId"): stream for stream in answer.get("Items", ())}
        if answer.get("Errors") or not streams:
            raise IngestError(
                Message(
                    "PI gave no points from {tags} on ({answer}). Check them.",
                    tags=tags[0],
                    answer=str(answer.get("Errors"))[:200],
                )
            )
        found = {}
        for web_id, tag in by_id.items():
            stream = streams.get(web_id, {"Errors": "no answer"})
            found[tag] = [item for item in stream.get("Items", []) if not item.get("Errors")]
            if why := next(filter(None, (one.get("Errors") for one in (stream, *stream.get("Items", [])))), None):
                self._failing[tag] = str(why)[:100]
        return found

    def _find_points(self) -> None:
        if time.monotonic() - self._looked_s < LOOK_AGAIN_S:
            return
        self._server = self._server or self._only_server()
        for tag in (tag for tag in self._wanted.tags if tag not in self._web_ids):
            if point := self._client.get("points", path=f"\\\\{self._server}\\{tag}"):
                if expected := self._wanted.settings.units.get(tag):
                    expected.check(tag, units_in([point.get("EngineeringUnits") or ""]))
                self._web_ids[tag] = point["WebId"]
        self._looked_s = time.monotonic()

    def _only_server(self) -> str:
        names = [str(one["Name"]) for one in (self._client.get("dataservers") or {}).get("Items", ())]
        if len(names) != 1:
            raise IngestError(
                Message(
                    "the API lists these Data Archives: {names}. Check that its address ends in /piwebapi, and name "
                    "yours in TROUGHWATCH_PI_SERVER.",
                    names=", ".join(names) or "none",
                )
            )
        return names[0]


def _taken(buffer: SampleBuffer, report: FileReport) -> Samples:
    report.tally(samples := buffer.samples())
    buffer.clear()
    return samples
