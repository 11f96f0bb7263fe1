"""From the bytes of a message to its readings: the framing, JSON, and InfluxDB's line protocol."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ingest.errors import IngestError
from ingest.messages.records import Reading
from ingest.messages.shapes import readings_in, telegraf_readings
from ingest.settings import Qualities
from messages import Message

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
    return readings_in_text(text, rules)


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


def readings_in_text(text: str, rules: Qualities) -> Iterator[Reading]:
    text = text.strip()
    if text.startswith(("{", "[")):
        return _unwrapped(load_json(text), rules)
    return (reading for line in text.splitlines() or [""] for reading in _line_protocol(line.strip(), rules))


def _unwrapped(document: Any, rules: Qualities) -> Iterator[Reading]:
    """Kafka Connect may wrap a whole message as text."""
    if isinstance(document, dict) and isinstance(document.get("payload"), str):
        return readings_in_text(document["payload"], rules)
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
    return telegraf_readings(fields, tags, parts[1].partition(",")[0], int(parts[3]), rules)
