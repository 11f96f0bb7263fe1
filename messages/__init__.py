"""The one kind of message. It knows no language but English, and nothing of the other packages."""

import datetime
from collections.abc import Callable, Iterable
from typing import Any

Figure = Any  # a number, a date, a user's text or another message


class Message(str):
    """A key and its figures, which also reads as its English text. The key is the English template.

    Without figures its fields stay open, for `format` to fill. `str` of an error that was raised with a message gives
    that message back. An f-string or `str.join` would drop the key: use another message, `+` or `joined`.
    """

    key: str
    figures: dict[str, Figure]

    def __new__(cls, key: str, /, **figures: object) -> "Message":
        plain = {name: _plain(figure) for name, figure in figures.items()}
        message = super().__new__(cls, str.format(key, **plain) if plain else key)
        message.key = str.__str__(key)
        message.figures = plain
        return message

    def format(self, **figures: object) -> "Message":  # type: ignore[override]
        return Message(self.key, **figures)

    def __str__(self) -> "Message":
        return self

    def __add__(self, other: str) -> "Message":
        return joined([self, other], "")

    def __radd__(self, other: str) -> "Message":
        return joined([other, self], "")

    def __reduce__(self) -> tuple[Callable[[Any], "Message"], tuple[Any]]:
        return from_stored, (as_stored(self),)

    def keys(self) -> set[str]:
        """Its own, and those of the messages in it."""
        return {self.key}.union(*(one.keys() for one in self.figures.values() if isinstance(one, Message)))

    def with_texts(self, change: Callable[[str, str], str]) -> "Message":
        """`change` gets the name and the text of each figure that is plain text, however deep it lies."""

        def changed(name: str, figure: Figure) -> Figure:
            if isinstance(figure, Message):
                return figure.with_texts(change)
            return change(name, figure) if isinstance(figure, str) else figure

        return Message(self.key, **{name: changed(name, figure) for name, figure in self.figures.items()})

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> Any:
        """In JSON it is its English text; with the context STORING, its key and figures."""
        from pydantic_core import core_schema

        def written(message: str, info: Any) -> Any:
            return as_stored(message) if info.context is STORING else message

        return core_schema.no_info_plain_validator_function(
            from_stored,
            json_schema_input_schema=core_schema.str_schema(),
            serialization=core_schema.plain_serializer_function_ser_schema(written, info_arg=True),
        )

    @classmethod
    def __get_pydantic_json_schema__(cls, *_: object) -> dict[str, str]:
        return {"type": "string"}


STORING = {"messages": "keys"}


def _plain(figure: object) -> Figure:
    if figure is None or isinstance(figure, str | int | float | datetime.date):
        return figure
    return figure.item() if hasattr(figure, "dtype") and hasattr(figure, "item") else str(figure)


def verbatim(text: str) -> Message:
    """Text that has no key, such as what an earlier release stored, is shown as it is."""
    return text if isinstance(text, Message) else Message("{text}", text=text)


def joined(parts: Iterable[str | None], separator: str = " ") -> Message:
    """Empty parts are left out."""
    figures = {f"part{at}": part for at, part in enumerate(filter(None, parts))}
    if len(figures) == 1:
        return verbatim(figures["part0"])
    return Message(separator.join(f"{{{name}}}" for name in figures), **figures)


def as_stored(figure: Figure) -> Any:
    """As JSON can hold it."""
    if isinstance(figure, Message):
        return {"key": figure.key, "figures": {name: as_stored(one) for name, one in figure.figures.items()}}
    return {"date": figure.isoformat()} if isinstance(figure, datetime.date) else figure


def from_stored(stored: Any) -> Message:
    if isinstance(stored, str):
        return verbatim(stored)
    return Message(stored["key"], **{name: _from_stored(one) for name, one in stored["figures"].items()})


def _from_stored(figure: Any) -> Figure:
    if not isinstance(figure, dict):
        return figure
    if "key" in figure:
        return from_stored(figure)
    return (datetime.datetime if "T" in figure["date"] else datetime.date).fromisoformat(figure["date"])
