"""The one reader behind `analyze`, `import`, `replay`, `init` and the lab commands."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from ingest.errors import IngestError
from ingest.files.delimited import DelimitedTable, IsLabel, as_blocks, record_rows, sheets
from ingest.files.extract import Extractor
from ingest.files.layout import find_layout
from ingest.files.report import FileReport
from ingest.files.roles import NoTimeError, units_in, units_of_lines
from ingest.files.sources import Decoder, Source, blaming, check_unpacked, text_blocks
from ingest.files.table import Cells, Table
from ingest.files.typed import ParquetFile
from ingest.labels import hint_of, is_role
from ingest.messages.buffer import SampleBuffer
from ingest.messages.decoding import is_envelope, load_json, readings_in
from ingest.samples import Samples
from ingest.settings import InputSettings
from ingest.tags import TagMatcher
from messages import Message

MAX_JSON_BYTES = 512 << 20  # one document is parsed whole; JSON Lines has no such limit
PI_DEFAULT_MAX_COUNT = 1000
_INFLUX_TABLE = re.compile(rb"^(?=(?:#.*\n)*+,?result,table,)", re.MULTILINE)

Documents = list[Any]
Tables = tuple[Table, ...]


def read_samples(
    source: Source, wanted: Collection[str] | None, settings: InputSettings, report: FileReport
) -> Iterator[Samples]:
    """The samples of the `wanted` tags (None: of all), block by block. `report` is complete at the end."""
    matcher = TagMatcher(wanted)
    decoder = Decoder(settings.encoding)

    with blaming(source.name):
        yield from read_tables(tables_in(source, _label_test(matcher), decoder), matcher, settings, report)
        if decoder.guessed:
            report.roles["read as"] = [decoder.guessed]
        if decoder.holes:
            report.notes.append(Message("It holds runs of NULs, as after a power cut. What was written there is lost."))
        if not report.period_ns and not report.unknown and not +report.dropped:
            raise IngestError(Message("the file has a header but no samples. Check the period of the export."))


def read_tables(
    parts: Iterable[Tables | Documents], matcher: TagMatcher, settings: InputSettings, report: FileReport
) -> Iterator[Samples]:
    """Of a file or of a database's answer. The units that it states are checked at the end."""
    for tables in parts:
        for samples in _from_tables(tables, _label_test(matcher), matcher, settings, report):
            report.tally(samples)
            yield samples
    report.unknown = [name for name in matcher.unknown if name]
    for tag, behind in matcher.units.items():
        report.note_units(tag, units_in([behind]))
    for tag in sorted(report.matched & settings.units.keys()) if report.units or report.general_units else ():
        expected = settings.units[tag]
        expected.check(tag, report.units.get(tag, report.general_units.intersection(expected.possible)))


def _label_test(matcher: TagMatcher) -> IsLabel:
    return lambda cell: is_role(cell) or matcher.knows(cell) or matcher.knows(hint_of(cell).stem)


def _from_tables(
    tables: Tables | Documents, is_label: IsLabel, matcher: TagMatcher, settings: InputSettings, report: FileReport
) -> Iterator[Samples]:
    if isinstance(tables, list):
        yield from _from_envelopes(tables, matcher, settings, report)
        return
    for table in _with_samples(tables, matcher, settings, report) if len(tables) > 1 else tables:
        yield from Extractor(table, is_label, matcher, settings, report).samples()
        for tag, unit in units_of_lines(table.head.above, matcher):
            (report.units.setdefault(tag, set()) if tag else report.general_units).add(unit)


def _with_samples(tables: Tables, matcher: TagMatcher, settings: InputSettings, report: FileReport) -> list[Table]:
    """Of a workbook's sheets. What the others say of zones, units and tags counts as if it stood above them."""
    timed = []
    lines = list[Cells]()
    for table in tables:
        try:
            find_layout(table.head, matcher, settings)
            timed.append(table)
        except NoTimeError:
            lines += [*table.head.above, table.head.header, *table.head.beside, *table.head.sample]
            report.notes.append(
                Message("The sheet {title!r} holds no samples, and is passed over.", title=table.head.title)
            )
    if not timed:
        raise IngestError(Message("no sheet has a column of times. Export with a date and a time in each row."))
    for table in timed:
        table.head = replace(table.head, above=[*table.head.above, *lines])
    return timed


def tables_in(source: Source, is_label: IsLabel, decoder: Decoder) -> Iterator[Tables | Documents]:
    """The tables of the source, a workbook's sheets together. JSON that is no table comes as its documents."""
    if source.kind == "parquet":
        with source.open() as stream:
            yield (ParquetFile(stream, source.packed_bytes).table(source.title),)
    elif source.kind == "workbook":
        with sheets(source) as texts:
            yield _sheet_tables(texts, source.title, is_label)
    else:
        with source.open() as stream:
            head = stream.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        if re.match(rb'\{\s*["}]|\[\s*[\[{\]]', head):
            for documents in _json_documents(source, decoder):
                nested = any(map(is_envelope, documents))
                yield (
                    documents
                    if nested
                    else (DelimitedTable(as_blocks(record_rows(documents)), is_label, source.title),)
                )
        elif _INFLUX_TABLE.search(head.replace(b"\r\n", b"\n")):
            yield from ((table,) for table in _influx_tables(source, decoder))
        else:
            yield (DelimitedTable(text_blocks(source, decoder), is_label, source.title),)


def _sheet_tables(texts: dict[str, Iterator[bytes]], file_title: str, is_label: IsLabel) -> Tables:
    """A lone sheet with its program's own name goes by the file's."""
    firsts = {title: first for title, blocks in texts.items() if (first := next(blocks, b"")).strip()}
    if not firsts:
        raise IngestError(Message("the workbook is empty. Export it again."))
    return tuple(
        DelimitedTable(chain([first], texts[title]), is_label, file_title if alone else title, ragged=True)
        for title, first in firsts.items()
        for alone in [len(firsts) == 1 and not is_label(title)]
    )


def _influx_tables(source: Source, decoder: Decoder) -> Iterator[Table]:
    """Each table brings its own annotations and header; tables with the same header are parsed as one."""
    header = b""
    for block in text_blocks(source, decoder):
        bodies: dict[bytes, list[bytes]] = {}
        for section in _INFLUX_TABLE.split(re.sub(rb"(?m)^#.*\n", b"", block)):
            if _INFLUX_TABLE.match(section):
                header, _, section = section.partition(b"\n")
            if section.strip():
                bodies.setdefault(header, []).append(section)
        for names, sections in bodies.items():
            yield DelimitedTable(iter([b"".join([names, b"\n", *sections])]), is_role)


def _json_documents(source: Source, decoder: Decoder) -> Iterator[Documents]:
    blocks = text_blocks(source, decoder, MAX_JSON_BYTES)
    first = next(blocks)
    lines = first.strip().split(b"\n", 2)
    if len(lines) > 1 and lines[0].rstrip().endswith((b"}", b"]")) and lines[1].lstrip()[:1] in b"{[":
        number = 0
        for block in chain([first], blocks):
            documents: Documents = []
            for number, line in enumerate(block.removesuffix(b"\n").split(b"\n"), number + 1):  # noqa: B020
                try:
                    documents += _listed(load_json(line.decode())) if line.strip() else []
                except IngestError as error:
                    raise IngestError(Message("line {number}: {error}", number=number, error=error)) from error
            yield documents
        return
    whole = bytearray(first)
    for block in blocks:
        whole += block
        check_unpacked(len(whole), source.packed_bytes, MAX_JSON_BYTES)
    yield _listed(load_json(whole.decode()))


def _listed(document: Any) -> Documents:
    if isinstance(document, dict) and not is_envelope(document):
        lists = [value for value in document.values() if isinstance(value, list)]
        if len(lists) == 1:  # records under some key, such as "data"
            return lists[0]
    return document if isinstance(document, list) else [document]


def _from_envelopes(
    documents: Documents, matcher: TagMatcher, settings: InputSettings, report: FileReport
) -> Iterator[Samples]:
    buffer = SampleBuffer(matcher, settings)
    buffer.add(readings_in(documents, settings.qualities))
    samples = buffer.samples()
    report.dropped += buffer.dropped
    report.times_rest_on_settings = True
    report.layout = "PI Web API" if isinstance(documents[0], dict) and "Items" in documents[0] else "messages"
    if buffer.unused_keys:
        report.roles["not used"] = sorted(buffer.unused_keys.union(report.roles.get("not used", ())))
    cut = [tag for tag, series in samples.items() if len(series.time_ns) == PI_DEFAULT_MAX_COUNT]
    if cut and report.layout == "PI Web API":
        report.notes.append(
            Message(
                "{count} tags, {cut} first, have exactly 1,000 samples: PI's default maxCount may have cut them. Ask "
                "again with a larger maxCount.",
                count=len(cut),
                cut=cut[0],
            )
        )
    yield samples
