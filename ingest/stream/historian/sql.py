"""A historian or a table behind SQLAlchemy. Its answer is read as a file's table is, long or wide."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any

import pyarrow as pa
import sqlalchemy
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

from ingest.errors import IngestError
from ingest.files.reader import Tables, read_tables
from ingest.files.report import FileReport
from ingest.files.text.sources import blaming
from ingest.files.text.typed import TypedTable
from ingest.nights import moment
from ingest.samples import SECOND_NS, Samples
from ingest.stream.intake import Wanted
from ingest.tags import TagMatcher

CELLS_A_BLOCK = 2_000_000
FORMS = ("", "_local", "_s", "_ms")  # of a bound: with its zone, by the data's clock, and as an epoch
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
            raise IngestError("--sql takes a URL such as postgresql://reader@host/historian.") from error
        if (url.password or re.search("(?i)password|pwd", str(dict(url.query)))) and not self.url_may_hold_secrets:
            raise IngestError("The URL of --sql holds a password. Put that into TROUGHWATCH_SQL_PASSWORD.")
        used = set(sqlalchemy.text(self.query).compile().params)
        starts, ends = (used & {f"{bound}{form}" for form in FORMS} for bound in ("start", "end"))
        if not (starts and ends) or used - starts - ends:
            raise IngestError(
                "The query must limit its time by :start and :end, and have no other parameter. Write it like "
                "SELECT tag, time, value FROM history WHERE time >= :start AND time < :end"
            )

    @property
    def identity(self) -> str:
        url = sqlalchemy.make_url(self.url)
        return f"{url.host}:{url.port}/{url.database}"

    @contextmanager
    def session(self, wanted: Wanted) -> Iterator["_Session"]:
        url = sqlalchemy.make_url(self.url).set(password=self.password)
        if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
            url = url.set(drivername="postgresql+psycopg", query=_LIBPQ | dict(url.query))
        try:
            engine = sqlalchemy.create_engine(url)
        except (ArgumentError, ImportError) as error:
            raise IngestError(f"there is no driver for {url.drivername} ({error}). Install it with pip.") from error
        try:
            yield _Session(self, engine, wanted)
        finally:
            engine.dispose()


class _Session:
    def __init__(self, historian: SqlHistorian, engine: sqlalchemy.Engine, wanted: Wanted) -> None:
        self._historian, self._engine, self._wanted = historian, engine, wanted

    def fetch(self, start_ns: int, end_ns: int, report: FileReport) -> Iterator[Samples]:
        settings = self._wanted.settings
        bounds = _bounds("start", start_ns, settings.zone) | _bounds("end", end_ns, settings.zone)
        with blaming("the query"):
            yield from read_tables(self._tables(bounds), TagMatcher(self._wanted.tags), settings, report)

    def _tables(self, bounds: dict[str, object]) -> Iterator[Tables]:
        """The transaction is never committed, so the query can change nothing."""
        query = sqlalchemy.text(self._historian.query)
        query = query.bindparams(*(sqlalchemy.bindparam(name, bounds[name]) for name in query.compile().params))
        try:
            with (
                self._engine.connect() as connection,
                connection.execution_options(stream_results=True).execute(query) as answer,
            ):
                names = list(answer.keys())
                while rows := answer.fetchmany(CELLS_A_BLOCK // len(names)):
                    yield (TypedTable.of(pa.table([_column(rows, at) for at in range(len(names))], names)),)
        except SQLAlchemyError as error:
            cause = " ".join(str(error.orig if isinstance(error, DBAPIError) else error).split())[:300]
            cause = cause.replace(password, "…") if (password := self._engine.url.password) else cause
            raise IngestError(f"the database says: {cause}. Check the URL, the login and the query.") from error


def _bounds(name: str, time_ns: int, zone: tzinfo) -> dict[str, object]:
    local, seconds = moment(time_ns, zone).replace(tzinfo=None), time_ns // SECOND_NS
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
