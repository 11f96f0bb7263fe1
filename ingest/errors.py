"""The errors of this package."""

import json
from collections.abc import Mapping

from messages import Message, joined

Settings = Mapping[str, object]  # keys under [input], as TOML writes them


class IngestError(ValueError):
    """Data or a source that cannot be used. The message names the place, the cause and the remedy."""


class LoginRefusedError(IngestError):
    """Asking again soon could lock the account."""


class NeedsSettingError(IngestError):
    """Only a person can say what is meant. The message ends with the lines to paste, the likeliest choice first."""

    def __init__(self, question: str, likeliest: Settings, *others: Settings) -> None:
        self.question = question
        self.choices = (likeliest, *others)
        lines = [*setting_lines(likeliest), *(f"# or: {'  and  '.join(setting_lines(other))}" for other in others)]
        super().__init__(
            joined([Message("{question} Under [input] in the plant file:", question=question), *lines], "\n  ")
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.question, *self.choices)


def setting_lines(settings: Settings) -> list[str]:
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]


def key_of(table: str, label: str) -> str:
    return f"{table}.{json.dumps(label, ensure_ascii=False)}"
