"""Decodes one message: the plain one, Telegraf's, Kepware's, OPC UA PubSub's, or a PI Web API answer."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from math import isfinite, nan
from typing import Any

import numpy as np

from ingest.errors import IngestError
from ingest.quality import OPC_UA, flag_of, value_flags
from ingest.samples import SECOND_NS, Flag, Samples, Series, group
from ingest.settings import InputSettings, Qualities
from ingest.states import state_number
from ingest.tags import TagMatcher

MAX_JSON_DEPTH = 64
EARLIEST_S, LATEST_S = 315_532_800, 4_102_444_800  # 1980 to 2100; the epoch units do not overlap in this range
EPOCH_UNITS_NS = (SECOND_NS, 10**6, 10**3, 1)

Reading = tuple[str, Any, Any, Flag]  # name, stamp and value as the message has them, and its quality

STATUS_TYPE = (19, "StatusCode")  # a Variant of this type is a status in place of the value (OPC UA Part 14, 6.2.4.2)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')
_LINE = re.compile(r'((?:[^ \\]|\\.)++) ((?:[^ "\\]|\\.|"(?:[^"\\]|\\.)*+")++) (\d{1,19})')
_FIELD = re.compile(r'((?:[^=,\\]|\\.)++)=("(?:[^"\\]|\\.)*+"|[^,]*+)')


def load_json(text: str) -> Any:
    if len(text) > MAX_JSON_DEPTH and text.count("[") + text.count("{") > MAX_JSON_DEPTH:
        letters = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8) | 0x20  # folds [] onto {}
        brackets = letters[(letters == ord("{")) | (letters == ord("}"))]
        if np.where(brackets == ord("{"), 1, -1).cumsum().max(initial=0) > MAX_JSON_DEPTH:
            raise IngestError(f"the JSON is nested more than {MAX_JSON_DEPTH} deep, which no export is.")
    try:
        return json.loads(text)
    except ValueError as error:
        raise IngestError(f"the JSON is broken or cut short ({error}). Export or send it again.") from error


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
    return readings_in_text(text, rules)


def _binary(message: bytes, framed: bool) -> str:
    kind = "binary, such as Avro, Protobuf or Sparkplug B, or text that is not UTF-8"
    if framed:
        kind = f"Avro or Protobuf behind a schema registry's header (schema {int.from_bytes(message[1:5])})"
    elif message.startswith((b"Obj\x01", b"\xc3\x01")):
        kind = "Avro"
    return (
        f"it is {kind}, which troughwatch does not read. Have the producer write JSON, or copy the topic to one in "
        "JSON, as Kafka Connect's JsonConverter does."
    )


def readings_in_text(text: str, rules: Qualities) -> Iterator[Reading]:
    text = text.strip()
    if text.startswith(("{", "[")):
        return readings_in(load_json(text), rules)
    return (reading for line in text.splitlines() or [""] for reading in _line_protocol(line.strip()))


def is_envelope(document: Any) -> bool:
    """Whether this is one of the nested shapes, as opposed to a flat record."""
    nested = ("fields", "metrics", "values", "Messages", "Payload", "Items", "payload")
    return isinstance(document, dict) and (
        "MessageType" in document
        or _is_of_publisher(document)
        or any(isinstance(document.get(key), dict | list) for key in nested)
    )


def _is_of_publisher(document: dict[str, Any]) -> bool:
    return "NodeId" in document and isinstance(document.get("Value"), dict)


def readings_in(document: Any, rules: Qualities) -> Iterator[Reading]:
    """A wrong type or a missing key inside a known shape raises KeyError, TypeError or AttributeError."""
    if isinstance(document, list):
        for item in document:
            yield from readings_in(item, rules)
    elif "tag" in document:
        quality = document.get("quality")
        yield (
            document["tag"],
            document["timestamp"],
            document["value"],
            Flag.GOOD if quality is None else flag_of(str(quality), rules),
        )
    elif "fields" in document:
        yield from _telegraf(document["fields"], document.get("tags") or {}, document["timestamp"])
    elif "values" in document:
        for item in document["values"]:
            yield item["id"], item["t"], item.get("v"), flag_of(str(item.get("q", True)), rules)
    elif "Payload" in document:
        yield from _pubsub(document, None)
    elif "Messages" in document:
        messages = document["Messages"]
        for message in messages if isinstance(messages, list) else [messages]:
            yield from _pubsub(message, document.get("Timestamp"))
    elif "metrics" in document:
        yield from readings_in(document["metrics"], rules)
    elif "Items" in document:
        yield from _pi_web_api(document)
    elif _is_of_publisher(document):  # Azure's OPC Publisher
        name = document.get("DisplayName") or document["NodeId"]
        yield _data_value(name, document["Value"], document.get("Timestamp"), _ua_flag(document))
    elif "payload" in document:  # Kafka Connect's wrapping
        payload = document["payload"]
        if isinstance(payload, str):
            yield from readings_in_text(payload, rules)
        elif payload is not None:
            yield from readings_in(payload, rules)
    elif not str(document.get("MessageType")).startswith("ua-"):  # metadata and keep-alives hold no samples
        raise IngestError("it is none of the known messages. Send tag, timestamp and value.")


def _telegraf(fields: dict[str, Any], tags: dict[str, Any], stamp: Any) -> Iterator[Reading]:
    qualities = (value for part in (fields, tags) for name, value in part.items() if name.lower() == "quality")
    flag = max((flag_of(str(quality), OPC_UA) for quality in qualities), default=Flag.GOOD)
    return ((name, stamp, value, flag) for name, value in fields.items() if name.lower() not in ("quality", "datatype"))


def _line_protocol(line: str) -> Iterator[Reading]:
    if line.startswith("#"):
        return iter(())
    if not (parts := _LINE.fullmatch(line)):
        raise IngestError("it is neither JSON nor line protocol with a time stamp.")
    fields = {
        re.sub(r"\\(.)", r"\1", name): value[1:-1]
        if value.startswith('"')
        else value.removesuffix("i").removesuffix("u")
        for name, value in _FIELD.findall(parts[2])
    }
    tags = {name: value.replace("\\", "") for name, value in _FIELD.findall(parts[1])}
    return _telegraf(fields, tags, int(parts[3]))


def _status_flag(status: Any) -> Flag:
    return flag_of(
        str(status.get("Code", status.get("Symbol", 0)) if isinstance(status, dict) else status or 0), OPC_UA
    )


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
            flag, inner = max(flag, _status_flag(value if inner is None else inner)), None
        value = inner
    return name, field.get("SourceTimestamp") or field.get("ServerTimestamp") or stamp, value, flag


def _pubsub(message: dict[str, Any], network_stamp: Any) -> Iterator[Reading]:
    """The message's own status may only repeat a field's. It counts for all fields where none explains it."""
    stamp, whole = message.get("Timestamp", network_stamp), _ua_flag(message)
    fields = [_data_value(name, field, stamp, Flag.GOOD) for name, field in (message.get("Payload") or {}).items()]
    explained = any(flag >= whole for *_, flag in fields)
    return ((name, at, value, flag if explained else whole) for name, at, value, flag in fields)


def _pi_web_api(stream: dict[str, Any]) -> Iterator[Reading]:
    for item in stream["Items"]:
        if "Items" in item:
            yield from _pi_web_api(item)
        else:
            flag = Flag.UNCERTAIN_QUALITY if item.get("Questionable") else Flag.GOOD
            yield (
                stream["Name"],
                item["Timestamp"],
                item.get("Value"),
                flag if item.get("Good", True) else Flag.BAD_QUALITY,
            )


def units_in_pi(documents: list[Any]) -> Iterator[tuple[str, str]]:
    """Each stream's name and unit, where these are answers of the PI Web API."""
    for stream in (one for one in documents if isinstance(one, dict) and isinstance(one.get("Items"), list)):
        yield from units_in_pi(stream["Items"][: 1 if "Name" in stream else None])
        for holder in (stream, *stream["Items"][:1]):
            if isinstance(holder, dict) and isinstance(stream.get("Name"), str) and holder.get("UnitsAbbreviation"):
                yield stream["Name"], str(holder["UnitsAbbreviation"])


@lru_cache(maxsize=4096)
def stamp_ns(stamp: str | float, zone: tzinfo) -> int:
    """An ISO 8601 time, or an epoch in any unit."""
    if isinstance(stamp, str) and not re.fullmatch(r"\d{9,19}(\.\d+)?", stamp):
        try:
            moment = datetime.fromisoformat(stamp)
        except ValueError as error:
            raise IngestError(f"{stamp[:40]!r} is no ISO 8601 time.") from error
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                raise IngestError(f"{stamp} falls in a clock change and has no offset. Send times in UTC.")
        micro = (moment - _EPOCH) // datetime.resolution
        if EARLIEST_S <= micro // 10**6 < LATEST_S:
            return micro * 1000
    else:
        number = stamp if not isinstance(stamp, str) else int(stamp) if stamp.isdigit() else float(stamp)
        for unit_ns in EPOCH_UNITS_NS:
            if EARLIEST_S * SECOND_NS <= number * unit_ns < LATEST_S * SECOND_NS:
                return (
                    round(number * unit_ns / 1000) * 1000
                    if isinstance(number, float)
                    else number * unit_ns // 1000 * 1000
                )
    raise IngestError(f"the time {str(stamp)[:40]} is not between 1980 and 2100.")


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return nan


class SampleBuffer:
    """Collects readings one by one. What it leaves out is counted in `dropped`."""

    def __init__(self, matcher: TagMatcher, settings: InputSettings) -> None:
        self._matcher, self._zone = matcher, settings.zone
        self._bad_values, self._state_tags = settings.bad_values, settings.state_tags
        self._codes: dict[str, int] = {}
        self._rows: list[tuple[int, int, float, int]] = []
        self.dropped: Counter[str] = Counter()
        self.latest_allowed_ns = LATEST_S * SECOND_NS

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, readings: Iterator[Reading]) -> None:
        """Keeps every reading that it can, then raises for the first that it could not."""
        problem = None
        try:
            for name, stamp, value, flag in readings:
                try:
                    self._add(name, stamp, value, flag)
                except IngestError as error:
                    problem = problem or error
        except KeyError as error:
            raise IngestError(f"the key {error} is missing.") from error
        except (TypeError, AttributeError) as error:
            raise IngestError(f"a part of it has the wrong type ({error}).") from error
        if problem:
            raise problem

    def _add(self, name: str, stamp: Any, value: Any, flag: Flag) -> None:
        tag = self._matcher.match(name)
        if tag is None:
            self.dropped["unknown_tag"] += 1
            return
        if stamp is None:
            raise IngestError(f"{tag} has no time. Have the source send its own with each value.")
        time_ns = stamp_ns(stamp, self._zone)
        if time_ns > self.latest_allowed_ns:
            raise IngestError(f"the time {stamp} lies in the future. Check the source's clock.")
        value = value if type(value) is float else (state_number if tag in self._state_tags else _number)(value)
        value = value if isfinite(value) else nan
        self._rows.append((self._codes.setdefault(tag, len(self._codes)), time_ns, value, flag))

    def samples(self) -> Samples:
        rows = np.array(self._rows, "i4,i8,f8,u1")
        flags = np.where(rows["f3"], rows["f3"], value_flags(rows["f2"], self._bad_values))
        return group(rows["f0"], list(self._codes), Series(rows["f1"], rows["f2"], flags))

    def clear(self) -> None:
        self._rows.clear()
        self.dropped.clear()
