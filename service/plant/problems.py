"""Says what is wrong in a settings file, by key."""

import difflib
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ingest.errors import IngestError
from ingest.files.sources import read_text
from messages import Message, joined
from service.errors import UserError
from tof.errors import InputError

MOST_SHOWN = 4
DEEPEST = 20
_TEXT_OR_COMMENT = re.compile(r'"(?:[^"\\\n]|\\.)*+"' r"|'[^'\n]*+'|#.*")


def parsed_toml(text: str) -> dict[str, Any]:
    """Raises TOMLDecodeError, or UserError where no parser should try."""
    bare = _TEXT_OR_COMMENT.sub("", text)
    brackets = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
    keys = (key.count(".") for key in re.findall(r"[^=,\n]+", bare))
    if max((*brackets, *keys), default=0) > DEEPEST:
        raise UserError(
            Message("It is nested more than {deepest} deep, which no setting is. Check its brackets.", deepest=DEEPEST)
        )
    return tomllib.loads(text)


def load_toml(path: Path) -> dict[str, Any]:
    try:
        return parsed_toml(read_text(path))
    except UserError as error:
        raise UserError(Message("{path}: {error}", path=path, error=error)) from error
    except tomllib.TOMLDecodeError as error:
        remedy = Message("In TOML, text stands in straight quotes and numbers have a decimal point.")
        raise UserError(Message("{path}: {error}. {remedy}", path=path, error=error, remedy=remedy)) from error


def describe(error: ValidationError, model: type[BaseModel]) -> str:
    # Of a key that may be a name or a table, the complaint that goes deepest is the one that was meant.
    found: dict[str, str] = {}
    for detail in sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden"):
        key, holder = _key(detail["loc"], model)
        found.setdefault(key, _sentence(key, holder, detail))
    sentences = [
        text for key, text in found.items() if not any(other.startswith((f"{key}.", f"{key}[")) for other in found)
    ]
    more = f" And {len(sentences) - MOST_SHOWN} more." if len(sentences) > MOST_SHOWN else ""
    return joined(sentences[:MOST_SHOWN]) + more


def _key(location: tuple[int | str, ...], model: type[BaseModel]) -> tuple[str, type[BaseModel]]:
    """The key as the file writes it, without the names of types; and the section that holds it."""
    key = ""
    holder = model
    inner = model
    for part in location:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        elif part != inner.__name__ and not re.fullmatch(r"str|(constrained-|list\[|\[key).*", part):
            key = f"{key}.{part}".lstrip(".")
            holder = inner
            if part in inner.model_fields:
                inner = _section_in(inner.model_fields[part].annotation) or inner
    return key, holder


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next((found for argument in get_args(annotation) if (found := _section_in(argument))), None)


def _sentence(key: str, holder: type[BaseModel], detail: ErrorDetails) -> str:
    if detail["type"] == "unexpected_keyword_argument":
        return Message("{key} is not a known key. See the manual for the keys.", key=key)
    if detail["type"] == "value_error":
        return Message("{key}: {msg}", key=key, msg=detail["ctx"]["error"])
    if detail["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(str(detail["loc"][-1]), holder.model_fields, 1, 0.5)
        remedy = (
            Message("Did you mean {nearest}?", nearest=nearest[0])
            if nearest
            else Message("Remove it; the keys here are {model_fields}.", model_fields=", ".join(holder.model_fields))
        )
        return Message("{key} is not a known key. {remedy}", key=key, remedy=remedy)
    if detail["type"] == "missing":
        return Message("{key} is missing. Add it.", key=key)
    if detail["type"] == "string_pattern_mismatch":
        return Message("{key} begins or ends with a space, or holds a line break. Remove it.", key=key)
    return Message(
        "{key} is {input!r}, but {sub}.",
        key=key,
        input=str(detail["input"])[:60],
        sub=re.sub("^[A-Z][a-z]+ should", "it should", detail["msg"]),
    )


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Names the key in an error of the packages below."""
    try:
        yield
    except (InputError, IngestError) as error:
        raise UserError(Message("{key}: {error}", key=key, error=error)) from error
