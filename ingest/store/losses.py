"""What is known to be missing for good. Any process may add to the list; it lies with the samples, and in backups."""

import json
import logging
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from messages import Message, as_stored, from_stored

NAME = "_losses.jsonl"
LossKind = Literal["retention", "outage", "damaged_file", "history", "unread_file"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataLoss:
    """`key` is the same whenever the same loss is noticed. A `slight` one is shown, and sends no alert."""

    kind: LossKind
    key: str
    text: str
    noticed_ns: int = 0
    slight: bool = False


class DataLosses:
    """One that cannot be written down, as on a full disk, is kept in memory and tried again with the next."""

    def __init__(self, root: Path) -> None:
        self._path = root / NAME
        self._unwritten: list[DataLoss] = []

    def note(self, kind: LossKind, key: str, text: str, slight: bool = False) -> None:
        if any((loss.kind, loss.key) == (kind, key) for loss in self.all()):
            return
        log.warning("%s", text)
        self._unwritten.append(DataLoss(kind, key, text, time.time_ns(), slight))
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("".join(f"\n{_line(loss)}" for loss in self._unwritten))
            self._unwritten = []
        except OSError as error:
            log.warning("That cannot be written to %s (%s), so a restart would forget it.", self._path, error.strerror)

    def made_good(self, kind: LossKind, key_begins: str) -> None:
        """What was missing has come after all."""
        if ended := [one for one in self.all() if one.kind == kind and one.key.startswith(key_begins)]:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("".join(f"\n{_line(replace(loss, text=''))}" for loss in ended))

    def all(self) -> list[DataLoss]:
        """Oldest first."""
        lines = self._path.read_text(encoding="utf-8", errors="replace").splitlines() if self._path.exists() else []
        losses = [*(self._parsed(line) for line in lines if line), *self._unwritten]
        return [loss for loss in {(loss.kind, loss.key): loss for loss in losses}.values() if loss.text]

    def _parsed(self, line: str) -> DataLoss:
        try:
            stored = json.loads(line)
            return DataLoss(**stored | {"text": from_stored(stored["text"])})
        except (ValueError, TypeError, KeyError):
            return DataLoss(
                "damaged_file",
                line,
                Message("A line of {name} was cut short: {line}", name=NAME, line=line[:200]),
                slight=True,
            )


def _line(loss: DataLoss) -> str:
    return json.dumps(vars(loss) | {"text": as_stored(loss.text)})
