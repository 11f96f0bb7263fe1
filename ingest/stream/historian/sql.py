"""A historian or a table behind SQLAlchemy. Its answer is read as a file's table is, long or wide."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any

import pyarrow as pa
import sqlalchemy
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError
from sqlalchemy.pool import NullPool

from ingest.errors import IngestError, LoginRefusedError
from ingest.files.reader import Tables, read_tables
from ingest.files.report import FileReport
from ingest.files.sources import blaming
from ingest.files.typed import TypedTable
from ingest.nights import moment
from ingest.samples import DAY_NS, SECOND_NS, Samples
from ingest.settings import Wanted
from ingest.tags import TagMatcher
from messages import Message

CELLS_A_BLOCK = 2_000_000
FORMS = ("", "_local", "_s", "_ms")  # of a bound: with its zone, by the data's clock, and as an epoch
_IN_TEXT = re.compile(r"{((?:start|end)(?:_local|_s|_ms)?|year|month|partition)}")
_OF_TABLES = {"year", "month", "partition"}
_MONTHLY_TABLE = re.compile(r"(?:(\w+)\.)?((?:\w|{year})*{month}(?:\w|{year})*)")
_PARTITIONS = "SELECT DISTINCT pname FROM sqlth_partitions WHERE start_time < :end_ms AND end_time > :start_ms"
# Drivers have no common error for a refused login. These are PostgreSQL's, SQL Server's, ODBC's, MySQL's and Oracle's.
_REFUSED_LOGIN = re.compile(r"(?i)passwor|authenti|login failed|\b(1845[26]|1848[678]|28000|1045)\b|ORA-01017")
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
        used = set(sqlalchemy.text(self.query).compile().params) | set(_IN_TEXT.findall(self.query)) - _OF_TABLES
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
                    "there is no driver for {drivername} ({error}). Install it with pip. For SQL Server, "
                    "begin the URL with mssql+pymssql.",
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
            queries = self._queries(start_ns, end_ns)
            tables = (one for query in queries for one in self._tables(query, start_ns, end_ns))
            yield from read_tables(tables, TagMatcher(self._wanted.tags), self._wanted.settings, report)

    def _queries(self, start_ns: int, end_ns: int) -> list[str]:
        """One for each table that may have rows of this period."""
        query = self._historian.query
        if "{partition}" in query:
            names = [row[0] for _, rows in self._answer(_PARTITIONS, start_ns, end_ns) for row in rows]
            if odd := [name for name in names if not re.fullmatch(r"\w+", name)]:
                raise IngestError(Message("sqlth_partitions lists {name!r}, which is no table. Check it.", name=odd[0]))
            return [query.replace("{partition}", name) for name in sorted(names)]
        if not (table := _MONTHLY_TABLE.search(query)):
            return [_of_month(query, moment(start_ns, self._wanted.settings.zone))]
        return [_of_month(query, month) for month in self._months(table, start_ns, min(end_ns, time.time_ns()))]

    def _months(self, table: re.Match[str], start_ns: int, end_ns: int) -> list[datetime]:
        """The tables may be cut at the midnight of any zone, so a day beside the period counts too."""
        if start_ns >= end_ns:
            return []
        days = (moment(time_ns) for time_ns in range(start_ns - DAY_NS, end_ns + 2 * DAY_NS, DAY_NS))
        months = sorted({day.replace(day=1, hour=0, minute=0, second=0, microsecond=0) for day in days})
        with self._connection() as connection:
            inspector = sqlalchemy.inspect(connection)
            there = [month for month in months if inspector.has_table(_of_month(table[2], month), table[1])]
        return there or months  # so that the database names the table that it lacks

    def _tables(self, query: str, start_ns: int, end_ns: int) -> Iterator[Tables]:
        count = 0
        middle_ns = (start_ns + end_ns) // (2 * SECOND_NS) * SECOND_NS
        for names, rows in self._answer(query, start_ns, end_ns):
            count += len(rows)
            if rows := _without_initial(names, rows, self._wanted.settings.qualities.scheme):
                yield (TypedTable.of(pa.table([_column(rows, at) for at in range(len(names))], names)),)
        halves = ((start_ns, middle_ns), (middle_ns, end_ns))
        if count != self._cut_rows and count > self._whole_rows and _is_round(count) and start_ns < time.time_ns():
            counts = [sum(len(rows) for _, rows in self._answer(query, *half)) for half in halves]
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
            yield from (one for half in halves for one in self._tables(query, *half))

    def _answer(self, written: str, start_ns: int, end_ns: int) -> Iterator[tuple[list[str], Sequence[Sequence[Any]]]]:
        """The transaction is never committed, so the query can change nothing."""
        zone = self._wanted.settings.zone
        bounds = _bounds("start", start_ns, zone) | _bounds("end", end_ns, zone)
        # All are made of digits, so none can change the query.
        texts = {name: f"{b:%Y-%m-%d %H:%M:%S}" if isinstance(b, datetime) else str(b) for name, b in bounds.items()}
        query = sqlalchemy.text(_IN_TEXT.sub(lambda found: texts[found[1]], written))
        query = query.bindparams(*(sqlalchemy.bindparam(name, bounds[name]) for name in query.compile().params))
        with (
            self._connection() as connection,
            connection.execution_options(stream_results=True).execute(query) as answer,
        ):
            names = list(answer.keys())
            while rows := answer.fetchmany(CELLS_A_BLOCK // len(names)):
                yield names, rows

    @contextmanager
    def _connection(self) -> Iterator[sqlalchemy.Connection]:
        connected = False
        try:
            with self._engine.connect() as connection:
                connected = True
                yield connection
        except SQLAlchemyError as error:
            cause = " ".join(str(error.orig if isinstance(error, DBAPIError) else error).split())[:300]
            kind = LoginRefusedError if not connected and _REFUSED_LOGIN.search(cause) else IngestError
            cause = cause.replace(password, "…") if (password := self._engine.url.password) else cause
            raise kind(
                Message("the database says: {cause}. Check the URL, the login and the query.", cause=cause)
            ) from error


def _of_month(text: str, month: datetime) -> str:
    return text.replace("{year}", f"{month:%Y}").replace("{month}", f"{month:%m}")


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
