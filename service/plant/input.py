"""The plant file's [input], as the readers take it."""

import codecs
import re
from datetime import datetime, tzinfo

from ingest.errors import IngestError
from ingest.settings import InputSettings, Qualities, zone_named
from messages import Message
from service.errors import UserError
from service.plant.schema import Input


def input_settings(given: Input, plant_zone: tzinfo) -> InputSettings:
    try:
        zone = zone_named(given.timezone) if given.timezone else plant_zone
    except IngestError as error:
        raise UserError(Message("input.timezone: {error}", error=error)) from error
    _check_encoding(given.encoding)
    _check_format(given.time_format)
    good, bad = (frozenset(word.strip().casefold() for word in words) for words in (given.good_words, given.bad_words))
    if good & bad:
        raise UserError(
            Message("input.good_words and input.bad_words both hold {good!r}. Remove one.", good=min(good & bad))
        )
    return InputSettings(
        zone=zone,
        zone_is_set=given.timezone is not None,
        date_order=given.date_order,
        time_format=given.time_format,
        sample_interval_s=given.sample_interval_s,
        decimal_mark=given.decimal_mark,
        encoding=given.encoding,
        qualities=Qualities(given.quality_scheme, good, bad),
        bad_values=tuple(given.bad_values),
        columns=given.columns,
        keep_rows=given.keep_rows,
        broken_rows=given.broken_rows,
    )


def _check_encoding(name: str | None) -> None:
    try:
        b"\xff\xfe".decode(codecs.lookup(name or "utf-8").name, errors="replace")
    except (LookupError, UnicodeError) as error:
        raise UserError(
            Message('input.encoding: {name!r} is no encoding. Write it like "gbk" or "cp1256".', name=name)
        ) from error


def _check_format(time_format: str | None) -> None:
    if time_format is None:
        return
    probe = datetime.fromisoformat("2026-11-23T22:10:00+00:00")
    try:
        whole = datetime.strptime(probe.strftime(time_format), time_format).replace(tzinfo=probe.tzinfo) == probe
    except (ValueError, re.error):
        whole = False
    if not whole:
        raise UserError(
            Message(
                "input.time_format: {time_format!r} does not give a year, a day, an hour of 24 and a minute. Write it "
                'in the codes of strftime, like "%y/%m/%d %H:%M:%S".',
                time_format=time_format,
            )
        )
