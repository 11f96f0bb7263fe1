"""A historian or a table behind SQLAlchemy. Its answer is read as a file's table is, long or wide."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta, tzinfo
from typing import Any

import pyarrow as pa
import sqlalchemy
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError
from sqlalchemy.pool import NullPool

from ingest.errors import IngestError
from ingest.files.reader import Tables, read_tables
from ingest.files.report import FileReport
from ingest.files.sources import blaming
from ingest.files.typed import TypedTable
from ingest.nights import moment
from ingest.samples import SECOND_NS, Samples
from ingest.settings import Wanted
from ingest.tags import TagMatcher
from messages import Message

CELLS_A_BLOCK = 2_000_000
FORMS = ("", "_local", "_s", "_ms")  # of a bound: with its zone, by the data's clock, and as an epoch
_IN_TEXT = re.compile(r"{((?:start|end)(?:_local|_s|_ms)?|year|month)}")
AVEVA_INITIAL = 133  # the quality of the row that a delta query makes up for its start
# Without these, libpq waits for ever on a server that has gone silent.
_LIBPQ = {"connect_timeout": "15", "keepalives_idle": "30", "keepalives_interval": "10", "keepalives_count": "3"}


@dataclass(frozen=True)
class SqlHistorian:
    url: str = field(repr=False)
    query: str
    password: str | None = field(default=None, repr=False)
    url_may_hold_secrets: bool = False  # as one from the environment may
    name: str = "sql"

    def __post_init__(self) -> None:
        try:
            url = sqlalchemy.make_url(self.url)
        except (ArgumentError, ValueError) as error:
            raise IngestError(Message("--sql takes a URL such as postgresql://reader@host/historian.")) from error
        if (url.password or re.search("(?i)password|pwd", str(dict(url.query)))) and not self.url_may_hold_secrets:
            raise IngestError(Message("The URL of --sql holds a password. Put that into TROUGHWATCH_SQL_PASSWORD."))
        used = set(sqlalchemy.text(self.query).compile().params) | set(_IN_TEXT.findall(self.query)) - {"year", "month"}
        starts, ends = (used & {f"{bound}{form}" for form in FORMS} for bound in ("start", "end"))
        if not (starts and ends) or used - starts - ends:
            raise IngestError(
                "The query must limit its time by :start and :end, and have no other parameter. Write it like "
                "SELECT tag, time, value FROM history WHERE time >= :start AND time < :end. Where the server takes "
                "no variables, write {start} and {end}."
            )

    @property
    def identity(self) -> str:
        url = sqlalchemy.make_url(self.url)
        return f"{url.host}:{url.port}/{url.database}"

    @contextmanager
    def session(self, wanted: Wanted) -> Iterator["_SqlSession"]:
        url = sqlalchemy.make_url(self.url).set(password=self.password)
        if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
            url = url.set(drivername="postgresql+psycopg", query=_LIBPQ | dict(url.query))
        try:
            engine = sqlalchemy.create_engine(url, poolclass=NullPool if url.drivername.startswith("sqlite") else None)
        except (ArgumentError, ImportError) as error:
            raise IngestError(
                Message(
                    "there is no driver for {drivername} ({error}). Install it with pip.",
                    drivername=url.drivername,
                    error=error,
                )
            ) from error
        try:
            yield _SqlSession(self, engine, wanted)
        finally:
            engine.dispose()


class _SqlSession:
    """A server may cut its answers at some count of rows, without a word. That is found by asking for two halves."""

    def __init__(self, historian: SqlHistorian, engine: sqlalchemy.Engine, wanted: Wanted) -> None:
        self._historian = historian
        self._engine = engine
        self._wanted = wanted
        self._whole_rows, self._cut_rows = 0, 0  # the most that an answer is known to hold, and the limit if it has one

    def fetch(self, start_ns: int, end_ns: int, report: FileReport) -> Iterator[Samples]:
        report.sorted_by_clock = True
        with blaming("the query"):
            tables = (one for period in self._months(start_ns, end_ns) for one in self._tables(*period))
            yield from read_tables(tables, TagMatcher(self._wanted.tags), self._wanted.settings, report)

    def _months(self, start_ns: int, end_ns: int) -> Iterator[tuple[int, int]]:
        """The whole period, unless the query names a table for each month. A coming month has none yet."""
        by_month = "{month}" in self._historian.query
        while by_month and start_ns < min(end_ns, time.time_ns()):
            first = moment(start_ns, self._wanted.settings.zone).replace(
                day=1, hour=0, minute=0, second=0, microsecond=0
            )
            following_ns = int((first + timedelta(32)).replace(day=1).timestamp()) * SECOND_NS
            yield start_ns, min(following_ns, end_ns)
            start_ns = following_ns
        if not by_month:
            yield start_ns, end_ns

    def _tables(self, start_ns: int, end_ns: int) -> Iterator[Tables]:
        count = 0
        middle_ns = (start_ns + end_ns) // (2 * SECOND_NS) * SECOND_NS
        for names, rows in self._answer(start_ns, end_ns):
            count += len(rows)
            if rows := _without_initial(names, rows, self._wanted.settings.qualities.scheme):
                yield (TypedTable.of(pa.table([_column(rows, at) for at in range(len(names))], names)),)
        halves = ((start_ns, middle_ns), (middle_ns, end_ns))
        if count != self._cut_rows and count > self._whole_rows and _is_round(count) and start_ns < time.time_ns():
            counts = [sum(len(rows) for _, rows in self._answer(*half)) for half in halves]
            if sum(counts) > count + min(len(self._wanted.tags), count // 4):  # a bound's own row may come twice
                self._cut_rows = count
        if not count or count != self._cut_rows:
            self._whole_rows = max(self._whole_rows, count)
        elif middle_ns <= start_ns:
            raise IngestError(
                Message(
                    "its answers are cut at {count:,} rows, even for one second. Raise the server's limit.", count=count
                )
            )
        else:
            yield from (one for half in halves for one in self._tables(*half))

    def _answer(self, start_ns: int, end_ns: int) -> Iterator[tuple[list[str], Sequence[Sequence[Any]]]]:
        """The transaction is never committed, so the query can change nothing."""
        zone = self._wanted.settings.zone
        bounds = _bounds("start", start_ns, zone) | _bounds("end", end_ns, zone)
        local = moment(start_ns, zone)
        texts = {name: f"{b:%Y-%m-%d %H:%M:%S}" if isinstance(b, datetime) else str(b) for name, b in bounds.items()}
        texts |= {"year": f"{local:%Y}", "month": f"{local:%m}"}  # all are made of digits, so none can change the query
        query = sqlalchemy.text(_IN_TEXT.sub(lambda found: texts[found[1]], self._historian.query))
        query = query.bindparams(*(sqlalchemy.bindparam(name, bounds[name]) for name in query.compile().params))
        try:
            with (
                self._engine.connect() as connection,
                connection.execution_options(stream_results=True).execute(query) as answer,
            ):
                names = list(answer.keys())
                while rows := answer.fetchmany(CELLS_A_BLOCK // len(names)):
                    yield names, rows
        except SQLAlchemyError as error:
            cause = " ".join(str(error.orig if isinstance(error, DBAPIError) else error).split())[:300]
            cause = cause.replace(password, "…") if (password := self._engine.url.password) else cause
            raise IngestError(
                Message("the database says: {cause}. Check the URL, the login and the query.", cause=cause)
            ) from error


def _is_round(rows: int) -> bool:
    """As a limit would be."""
    return rows >= 100 and (rows % 100 == 0 or rows.bit_count() == 1 or (rows + 1).bit_count() == 1)


def _without_initial(names: list[str], rows: Sequence[Sequence[Any]], scheme: str | None) -> Sequence[Sequence[Any]]:
    labels = [name.casefold() for name in names]
    if "quality" not in labels or not (scheme == "aveva" or {"opcquality", "qualitydetail", "vvalue"} & set(labels)):
        return rows
    return [row for row in rows if row[labels.index("quality")] != AVEVA_INITIAL]


def _bounds(name: str, time_ns: int, zone: tzinfo) -> dict[str, object]:
    local = moment(time_ns, zone).replace(tzinfo=None)
    seconds = time_ns // SECOND_NS
    return dict(zip((name + form for form in FORMS), (moment(time_ns), local, seconds, 1000 * seconds), strict=True))


def _column(rows: Sequence[Sequence[Any]], at: int) -> pa.Array:
    cells = [row[at] for row in rows]
    if isinstance(cells[0], datetime):  # a long table repeats each, and converting one is slow
        distinct: dict[tuple[datetime, int] | None, int] = {}
        codes = [distinct.setdefault(cell and (cell, cell.fold), len(distinct)) for cell in cells]
        return pa.array([key and key[0] for key in distinct]).take(pa.array(codes, pa.int32()))
    try:
        return pa.array(cells, pa.float64() if isinstance(cells[0], float) else None)
    except (pa.ArrowException, OverflowError):  # numbers and words in one column
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
