"""From the bytes of a message to its readings: the framing, flat records and the nested shapes of JSON."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ingest.errors import IngestError
from ingest.labels import (
    ASIDE,
    OTHER_TIME,
    TRUE_IS_BAD,
    TRUE_IS_DOUBT,
    TRUE_IS_GOOD,
    hint_of,
    is_role,
    preference,
    scheme_of,
    simplified,
)
from ingest.quality import OPC_UA, flag_of
from ingest.samples import Flag
from ingest.settings import ColumnRole, Qualities
from messages import Message

# A flat record of one sample. As with a table's columns, every key has a role, or is named to the user.


class Reading(NamedTuple):
    """The name, stamp and value are as the message has them. `unused` are its keys that have no role."""

    name: str
    stamp: Any
    value: Any
    flag: Flag
    unit: str | None = None
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Keys:
    """Those of one role stand in order of preference."""

    tag: tuple[str, ...]
    time: tuple[str, ...]
    value: tuple[str, ...]
    quality: tuple[str, ...]
    unit: tuple[str, ...]
    unused: tuple[str, ...]


_ROLES: dict[str, ColumnRole] = {
    "displayname": "tag", "nodeid": "tag", "sourcetimestamp": "time", "servertimestamp": "time",
    "unitsabbreviation": "unit", "isnull": "quality",
}  # fmt: skip
_HARMLESS = ("datatype", "type", "alias", "host", "topic", "annotated", "sequencenumber")
_IF_TRUE = dict.fromkeys(TRUE_IS_DOUBT, Flag.UNCERTAIN_QUALITY) | dict.fromkeys(
    (*TRUE_IS_BAD, "isnull"), Flag.BAD_QUALITY
)


@lru_cache(maxsize=1024)
def _keys_of(keys: tuple[str, ...]) -> _Keys:
    roles = {key: _ROLES.get(simplified(key)) or (hint_of(key).role if is_role(key) else None) for key in keys}

    def of(role: ColumnRole) -> tuple[str, ...]:
        own = (key for key in keys if roles[key] == role)
        return tuple(sorted(own, key=lambda key: (bool(OTHER_TIME.search(simplified(key))), preference(key, role))))

    unused = (k for k in keys if not (roles[k] or simplified(k) in _HARMLESS or ASIDE.search(simplified(k))))
    return _Keys(of("tag"), of("time"), of("value"), of("quality"), of("unit"), (*unused, *of("value")[1:]))


def _reading_of(record: Mapping[str, Any], rules: Qualities, name: str | None = None, stamp: Any = None) -> Reading:
    """`name` and `stamp` are those of what encloses the record, and stand in where it has none."""
    keys = _keys_of(tuple(record))
    name = _first(record, keys.tag) or name
    flag = _flag_in(record, keys.quality, rules)
    if name is None or not (keys.value or flag):
        raise IngestError(Message("it is none of the known messages. Send tag, timestamp and value."))
    unit = _first(record, keys.unit)
    own_stamp = _first(record, keys.time)
    value = record[keys.value[0]] if keys.value else None
    return Reading(str(name), stamp if own_stamp is None else own_stamp, value, flag, unit and str(unit), keys.unused)


def _first(record: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    for key in keys:
        if (found := record[key]) is not None and found != "":
            return found
    return None


def _flag_in(record: Mapping[str, Any], keys: tuple[str, ...], rules: Qualities) -> Flag:
    """The worst that these keys say."""
    flag = Flag.GOOD
    for key in keys:
        if (quality := record[key]) is not None:
            flag = max(flag, _flag(simplified(key), quality, rules))
    return flag


def _flag(key: str, quality: Any, rules: Qualities) -> Flag:
    if isinstance(quality, dict):
        return _status_flag(quality)
    said = str(quality).casefold()
    if key in _IF_TRUE:
        return Flag.GOOD if said in ("false", "0", "no", "") else _IF_TRUE[key]
    if key in TRUE_IS_GOOD and said in ("1", "0"):
        return Flag.GOOD if said == "1" else Flag.BAD_QUALITY
    scheme = None if rules.scheme else "opc_ua" if key == "statuscode" else scheme_of(key)
    return flag_of(said, Qualities(scheme, rules.good_words, rules.bad_words) if scheme else rules)


def _status_flag(status: Any) -> Flag:
    """Of an OPC UA status: a number, a name, or an object that holds one. An empty one is good."""
    if isinstance(status, dict):
        parts = {key.casefold(): part for key, part in status.items()}
        status = next((parts[key] for key in ("code", "value", "symbol", "name") if key in parts), "bad" * bool(parts))
    return flag_of(str(status or 0), OPC_UA)


# The nested shapes of JSON: Telegraf, Kepware, Sparkplug, OPC UA PubSub, InfluxDB and the PI Web API.

STATUS_TYPE = (19, "StatusCode")  # a Variant of this type is a status in place of the value (OPC UA Part 14, 6.2.4.2)
_NESTED = frozenset(("fields", "metrics", "values", "Messages", "Payload", "Items", "payload", "results", "series"))


def is_envelope(document: Any) -> bool:
    """Whether this is one of the nested shapes, as opposed to a flat record."""
    if not isinstance(document, dict):
        return False
    if isinstance(results := document.get("results"), list):
        return all(isinstance(one, dict) and ("statement_id" in one or "series" in one) for one in results)
    nested = any(isinstance(document[key], dict | list) for key in _NESTED & document.keys())
    return nested or "MessageType" in document or _is_of_publisher(document)


def _is_of_publisher(document: dict[str, Any]) -> bool:
    return "NodeId" in document and isinstance(document.get("Value"), dict)


def readings_in(document: Any, rules: Qualities, stamp: Any = None) -> Iterator[Reading]:
    """A wrong type or a missing key inside a known shape raises KeyError, TypeError or AttributeError."""
    if isinstance(document, list):
        for item in document:
            yield from readings_in(item, rules, stamp)
    elif "tag" in document:
        yield _reading_of(document, rules, None, stamp)
    elif "fields" in document:
        tags = document.get("tags") or {}
        name = document.get("name")
        yield from _telegraf_readings(document["fields"], tags, name, document["timestamp"], rules)
    elif "series" in document:
        for series in document["series"]:
            yield from _influx_series(series, rules)
    elif key := next((key for key in ("values", "metrics", "results") if key in document), None):
        yield from readings_in(document[key], rules, document.get("timestamp"))
    elif "Payload" in document:
        yield from _pubsub(document, None)
    elif "Messages" in document:
        messages = document["Messages"]
        for message in messages if isinstance(messages, list) else [messages]:
            yield from _pubsub(message, document.get("Timestamp"))
    elif "Items" in document:
        yield from pi_readings(document)
    elif _is_of_publisher(document):  # Azure's OPC Publisher
        name = document.get("DisplayName") or document["NodeId"]
        yield _data_value(name, document["Value"], document.get("Timestamp"), _ua_flag(document))
    elif "payload" in document:  # Kafka Connect's wrapping
        yield from readings_in(document["payload"] or [], rules)
    elif "statement_id" in document:  # InfluxDB's answer for a period without data
        if "error" in document:
            raise IngestError(
                Message("it holds InfluxDB's error {error!r}. Export it again.", error=str(document["error"])[:100])
            )
    elif not str(document.get("MessageType")).startswith("ua-"):  # metadata and keep-alives hold no samples
        yield _reading_of(document, OPC_UA if "NodeId" in document and not rules.scheme else rules, None, stamp)


def _telegraf_readings(
    fields: dict[str, Any], tags: dict[str, Any], measurement: str | None, stamp: Any, rules: Qualities
) -> Iterator[Reading]:
    """Either one field is the value, and the tags name it; or each field is named after its tag."""
    record = tags | fields
    keys = _keys_of(tuple(record))
    if _keys_of(tuple(fields)).value:
        yield _reading_of(record, rules, measurement, stamp)
        return
    flag = _flag_in(record, keys.quality, rules if rules.scheme else OPC_UA)
    unit = str(record[keys.unit[0]]) if keys.unit else None
    for name, value in fields.items():
        if name not in (*keys.quality, *keys.unit) and name.lower() != "datatype":
            yield Reading(name, stamp, value, flag, unit)


def _influx_series(series: dict[str, Any], rules: Qualities) -> Iterator[Reading]:
    """Of InfluxDB 1's answer to a query. A null is a field that this point does not have."""
    for row in series["values"]:
        fields = {name: cell for name, cell in zip(series["columns"], row, strict=False) if cell is not None}
        stamp = fields.pop("time")
        yield from _telegraf_readings(fields, series.get("tags") or {}, series.get("name"), stamp, rules)


def _ua_flag(holder: dict[str, Any]) -> Flag:
    return _status_flag(holder.get("Status", holder.get("StatusCode")))


def _data_value(name: str, field: Any, stamp: Any, flag: Flag) -> Reading:
    """A DataValue, a Variant or a bare value. `stamp` and `flag` are those of the message around it."""
    field = field if isinstance(field, dict) else {"Value": field}
    value: Any = field
    flag = max(flag, _ua_flag(field))
    while isinstance(value, dict):
        inner = value.get("Value", value.get("Body"))
        if value.get("UaType", value.get("Type")) in STATUS_TYPE or (
            inner is None and {"Code", "Symbol"} & value.keys()
        ):
            flag = max(flag, _status_flag(value if inner is None else inner))
            inner = None
        value = inner
    stamps = (field.get(key) for key in ("SourceTimestamp", "ServerTimestamp"))
    return Reading(name, next((one for one in stamps if one and not _is_zero(one)), stamp), value, flag)


def _is_zero(stamp: Any) -> bool:
    """OPC UA's way to say that there is no time."""
    return str(stamp).startswith(("1601-01-01", "0001-01-01"))


def _pubsub(message: dict[str, Any], network_stamp: Any) -> Iterator[Reading]:
    """The message's own status may only repeat a field's. It counts for all fields where none explains it."""
    stamp = message.get("Timestamp", network_stamp)
    whole = _ua_flag(message)
    fields = [_data_value(name, field, stamp, Flag.GOOD) for name, field in (message.get("Payload") or {}).items()]
    explained = any(one.flag >= whole for one in fields)
    return (one if explained else one._replace(flag=whole) for one in fields)


def pi_readings(stream: dict[str, Any]) -> Iterator[Reading]:
    """A digital state counts by its name. A state of the system, such as "I/O Timeout", is a bad sample."""
    for item in stream["Items"]:
        if errors := item.get("Errors"):
            raise IngestError(
                Message(
                    "PI reports an error among its values ({errors}). Ask for them again.", errors=str(errors)[:200]
                )
            )
        if "Items" in item:
            yield from pi_readings(item)
            continue
        value = item.get("Value")
        good = item.get("Good", True)
        if isinstance(value, dict):
            value, good = (None, False) if value.get("IsSystem") else (value.get("Name"), good)
        doubted = item.get("Questionable")  # a value that is "Substituted" is valid: somebody has corrected it
        flag = Flag.BAD_QUALITY if not good else Flag.UNCERTAIN_QUALITY if doubted else Flag.GOOD
        unit = item.get("UnitsAbbreviation") or stream.get("UnitsAbbreviation")
        yield Reading(stream["Name"], item["Timestamp"], value, flag, unit or None)


# From the bytes of a message to its readings: the framing, JSON, and InfluxDB's line protocol.

MAX_JSON_DEPTH = 64

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')
_LINE = re.compile(r'((?:[^ \\]|\\.)++) ((?:[^ "\\]|\\.|"(?:[^"\\]|\\.)*+")++) (\d{1,19})')
_FIELD = re.compile(r'((?:[^=,\\]|\\.)++)=("(?:[^"\\]|\\.)*+"|[^,]*+)')


def load_json(text: str) -> Any:
    if len(text) > MAX_JSON_DEPTH and text.count("[") + text.count("{") > MAX_JSON_DEPTH:
        letters = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8) | 0x20  # folds [] onto {}
        brackets = letters[(letters == ord("{")) | (letters == ord("}"))]
        if np.where(brackets == ord("{"), 1, -1).cumsum().max(initial=0) > MAX_JSON_DEPTH:
            raise IngestError(
                Message(
                    "the JSON is nested more than {max_json_depth} deep, which no export is.",
                    max_json_depth=MAX_JSON_DEPTH,
                )
            )
    try:
        return json.loads(text)
    except ValueError as error:
        raise IngestError(
            Message("the JSON is broken or cut short ({error}). Export or send it again.", error=error)
        ) from error


def readings_in_message(message: bytes, rules: Qualities) -> Iterator[Reading]:
    """Confluent's serializers put a zero byte and a schema's number before JSON, Avro or Protobuf."""
    framed = message[:1] == b"\0" and len(message) > 5
    body = message[5:] if framed else message
    try:
        text = body.decode().removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        raise IngestError(_binary(message, framed)) from error
    if not text.lstrip().startswith(("{", "[")) and (framed or _CONTROL.search(text)):
        raise IngestError(_binary(message, framed))
    return _readings_in_text(text, rules)


def _binary(message: bytes, framed: bool) -> str:
    kind = Message("binary, such as Avro, Protobuf or Sparkplug B, or text that is not UTF-8")
    if framed:
        kind = Message(
            "Avro or Protobuf behind a schema registry's header (schema {schema})",
            schema=int.from_bytes(message[1:5]),
        )
    elif message.startswith((b"Obj\x01", b"\xc3\x01")):
        kind = Message("Avro")
    return Message(
        "it is {kind}, which troughwatch does not read. Have the producer write JSON, or copy the topic to one in "
        "JSON, as Kafka Connect's JsonConverter does.",
        kind=kind,
    )


def _readings_in_text(text: str, rules: Qualities) -> Iterator[Reading]:
    text = text.strip()
    if text.startswith(("{", "[")):
        return _unwrapped(load_json(text), rules)
    return (reading for line in text.splitlines() or [""] for reading in _line_protocol(line.strip(), rules))


def _unwrapped(document: Any, rules: Qualities) -> Iterator[Reading]:
    """Kafka Connect may wrap a whole message as text."""
    if isinstance(document, dict) and isinstance(document.get("payload"), str):
        return _readings_in_text(document["payload"], rules)
    return readings_in(document, rules)


def _line_protocol(line: str, rules: Qualities) -> Iterator[Reading]:
    if line.startswith("#"):
        return iter(())
    if not (parts := _LINE.fullmatch(line)):
        raise IngestError(Message("it is neither JSON nor line protocol with a time stamp."))
    fields = {
        re.sub(r"\\(.)", r"\1", name): value[1:-1]
        if value.startswith('"')
        else value.removesuffix("i").removesuffix("u")
        for name, value in _FIELD.findall(parts[2])
    }
    tags = {name: value.replace("\\", "") for name, value in _FIELD.findall(parts[1])}
    return _telegraf_readings(fields, tags, parts[1].partition(",")[0], int(parts[3]), rules)
