"""The nested shapes of JSON: Telegraf, Kepware, Sparkplug, OPC UA PubSub, InfluxDB and the PI Web API."""

from collections.abc import Iterator
from typing import Any

from ingest.errors import IngestError
from ingest.messages.records import Reading, flag_in, keys_of, reading_of, status_flag
from ingest.quality import OPC_UA
from ingest.samples import Flag
from ingest.settings import Qualities
from messages import Message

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
        yield reading_of(document, rules, None, stamp)
    elif "fields" in document:
        tags, name = document.get("tags") or {}, document.get("name")
        yield from telegraf_readings(document["fields"], tags, name, document["timestamp"], rules)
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
        yield reading_of(document, OPC_UA if "NodeId" in document and not rules.scheme else rules, None, stamp)


def telegraf_readings(
    fields: dict[str, Any], tags: dict[str, Any], measurement: str | None, stamp: Any, rules: Qualities
) -> Iterator[Reading]:
    """Either one field is the value, and the tags name it; or each field is named after its tag."""
    record = tags | fields
    keys = keys_of(tuple(record))
    if keys_of(tuple(fields)).value:
        yield reading_of(record, rules, measurement, stamp)
        return
    flag = flag_in(record, keys.quality, rules if rules.scheme else OPC_UA)
    unit = str(record[keys.unit[0]]) if keys.unit else None
    for name, value in fields.items():
        if name not in (*keys.quality, *keys.unit) and name.lower() != "datatype":
            yield Reading(name, stamp, value, flag, unit)


def _influx_series(series: dict[str, Any], rules: Qualities) -> Iterator[Reading]:
    """Of InfluxDB 1's answer to a query. A null is a field that this point does not have."""
    for row in series["values"]:
        fields = {name: cell for name, cell in zip(series["columns"], row, strict=False) if cell is not None}
        stamp = fields.pop("time")
        yield from telegraf_readings(fields, series.get("tags") or {}, series.get("name"), stamp, rules)


def _ua_flag(holder: dict[str, Any]) -> Flag:
    return status_flag(holder.get("Status", holder.get("StatusCode")))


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
            flag, inner = max(flag, status_flag(value if inner is None else inner)), None
        value = inner
    stamps = (field.get(key) for key in ("SourceTimestamp", "ServerTimestamp"))
    return Reading(name, next((one for one in stamps if one and not _is_zero(one)), stamp), value, flag)


def _is_zero(stamp: Any) -> bool:
    """OPC UA's way to say that there is no time."""
    return str(stamp).startswith(("1601-01-01", "0001-01-01"))


def _pubsub(message: dict[str, Any], network_stamp: Any) -> Iterator[Reading]:
    """The message's own status may only repeat a field's. It counts for all fields where none explains it."""
    stamp, whole = message.get("Timestamp", network_stamp), _ua_flag(message)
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
        value, good = item.get("Value"), item.get("Good", True)
        if isinstance(value, dict):
            value, good = (None, False) if value.get("IsSystem") else (value.get("Name"), good)
        doubted = item.get("Questionable")  # a value that is "Substituted" is valid: somebody has corrected it
        flag = Flag.BAD_QUALITY if not good else Flag.UNCERTAIN_QUALITY if doubted else Flag.GOOD
        unit = item.get("UnitsAbbreviation") or stream.get("UnitsAbbreviation")
        yield Reading(stream["Name"], item["Timestamp"], value, flag, unit or None)
