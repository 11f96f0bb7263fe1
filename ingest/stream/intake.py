"""Where a live source puts what it gets, and says how it is doing."""

import json
import logging
import os
import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from ingest.files.report import count_flags, describe_dropped
from ingest.messages import SampleBuffer
from ingest.samples import FUTURE_NS
from ingest.settings import InputSettings
from ingest.store.store import SampleStore
from ingest.tags import TagMatcher

FLUSH_S = 2.0
FLUSH_SAMPLES = 200_000
MOST_REJECTED_BYTES_A_DAY = 200 << 20
REJECTED_KEPT_D = 30
RETRY_S = 3.0
REFUSALS_THAT_BLOCK, STRANGERS_THAT_BLOCK = 5, 500  # in a row; fewer may be one bad sender, or others' tags
REFUSAL_SHOWN_S = 86400.0

log = logging.getLogger(__name__)


@dataclass
class SourceState:
    """Read by the pages, `/readyz` and the metrics. `concerns` say what it lacks although it works."""

    name: str
    ready: bool = False
    detail: str = "starting"
    stored: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    lag_messages: int | None = None
    concerns: dict[str, str] = field(default_factory=dict)

    @property
    def summary(self) -> str:
        return f"{self.detail}; {self.stored:,} samples stored; dropped: {describe_dropped(self.dropped)}"

    def report(self, ready: bool, detail: str) -> None:
        if (ready, detail) != (self.ready, self.detail):
            log.log(logging.INFO if ready else logging.WARNING, "%s: %s", self.name, detail)
        self.ready, self.detail = ready, detail

    def concern(self, subject: str, text: str | None) -> None:
        """None ends it."""
        if text and subject not in self.concerns:
            log.warning("%s: %s", self.name, text)
        self.concerns = {key: value for key, value in (self.concerns | {subject: text}).items() if value}


class Intake:
    """Holds samples and unreadable messages until `flush` has put both on disk."""

    def __init__(self, store: SampleStore, tags: Collection[str], settings: InputSettings, state: SourceState) -> None:
        self.store, self.tags, self.settings, self.state = store, tags, settings, state
        self._folder = store.root.parent / "rejected"
        self._matcher = TagMatcher(tags)
        self.buffer = SampleBuffer(self._matcher, settings)
        self._rejected: list[str] = []
        self._rejected_bytes = 0
        self._flushed_s = time.monotonic()
        self._refusals, self._refusal, self._refused_s = 0, "", -REFUSAL_SHOWN_S
        self._strangers: int | None = 0  # None once one of our tags has come
        self.read_clock()

    @property
    def blockage(self) -> str | None:
        """Why nothing of use is coming in, although messages are."""
        if self._refusals >= REFUSALS_THAT_BLOCK:
            return f"the messages are being set aside in {self._folder.name}/, as {self._refusal}"
        if (self._strangers or 0) >= STRANGERS_THAT_BLOCK:
            names = ", ".join(self._matcher.unknown[:3])
            return f"no message so far names a tag of the plant file; they name {names}. Check the topic and the tags."
        return None

    def report(self, ready: bool, detail: str) -> None:
        self.state.report(ready and not self.blockage, self.blockage or detail)

    def read_clock(self) -> None:
        self.buffer.latest_allowed_ns = time.time_ns() + FUTURE_NS

    def set_aside(self, where: str, reason: str, message: bytes) -> None:
        entry = {
            "at": datetime.now(UTC).isoformat(),
            "from": where,
            "reason": reason,
            "message": message.decode(errors="backslashreplace"),
        }
        self._rejected.append(json.dumps(entry) + "\n")
        self._rejected_bytes += len(self._rejected[-1])
        self._refusal = reason

    @property
    def due(self) -> bool:
        return (
            max(len(self.buffer), self._rejected_bytes // 100) >= FLUSH_SAMPLES
            or time.monotonic() - self._flushed_s >= FLUSH_S
        )

    def flush(self) -> None:
        """If this raises, everything is still held."""
        dropped = Counter(unreadable_message=len(self._rejected)) + self.buffer.dropped
        if len(self.buffer):
            samples = self.buffer.samples()
            with self.store.writing() as writer:
                writer.add(samples)
            flagged = count_flags(samples)
            del flagged["good"]
            dropped += flagged + writer.dropped
            self.state.stored += writer.added
        if self._rejected:
            self._write_rejected()
        self.state.dropped = self.state.dropped + dropped
        self._take_stock()
        self.discard()

    def _take_stock(self) -> None:
        kept, refused = len(self.buffer), len(self._rejected)
        self._refusals = 0 if kept > refused else self._refusals + refused
        self._strangers = (
            None if kept or self._strangers is None else self._strangers + self.buffer.dropped["unknown_tag"]
        )
        self._refused_s = time.monotonic() if refused else self._refused_s
        count, recent = self.state.dropped["unreadable_message"], time.monotonic() - self._refused_s < REFUSAL_SHOWN_S
        text = f"messages set aside in {self._folder.name}/: {count:,} since the start, the last as {self._refusal}"
        self.state.concern("rejected", text if count and recent and not self.blockage else None)

    def discard(self) -> None:
        self.buffer.clear()
        self._rejected, self._rejected_bytes, self._flushed_s = [], 0, time.monotonic()

    def _write_rejected(self) -> None:
        self._folder.mkdir(exist_ok=True)
        today = datetime.now(UTC).date()
        for old in self._folder.glob("*.jsonl"):
            if old.stem < str(today - timedelta(REJECTED_KEPT_D)):
                old.unlink(missing_ok=True)
        with (self._folder / f"{today}.jsonl").open("a", encoding="utf-8") as file:
            room = file.tell() < MOST_REJECTED_BYTES_A_DAY
            if room:
                file.writelines(self._rejected)
                file.flush()
                os.fsync(file.fileno())
        log.warning(
            "%s: %d messages %s; the first because %s",
            self.state.name,
            len(self._rejected),
            f"set aside in {file.name}" if room else f"only counted, as {file.name} is full",
            json.loads(self._rejected[0])["reason"],
        )
