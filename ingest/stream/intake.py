"""Where a live source puts what it gets."""

import json
import logging
import os
import time
from datetime import UTC, datetime, timedelta

from ingest.files.report import count_flags
from ingest.messages.buffer import SampleBuffer
from ingest.samples import FUTURE_NS, HOUR_NS
from ingest.settings import Wanted
from ingest.store.bookmarks import OLDER_FORMAT, Bookmark
from ingest.store.store import SampleStore
from ingest.stream.matching import Matching
from ingest.stream.state import SourceState
from ingest.tags import TagMatcher
from messages import Message

FLUSH_S = 2.0
FLUSH_SAMPLES = 200_000
MOST_REJECTED_BYTES_A_DAY = 200 << 20
REJECTED_KEPT_D = 30
RETRY_S = 3.0
REFUSALS_THAT_BLOCK = 5  # in a row; fewer may be one bad sender
AFTER_CLOCK_RESETS_NS = 1_104_537_600 * 10**9  # 2005; a clock that lost its battery starts at 1970, 1980, 2000 or 2001
REFUSAL_SHOWN_S = 86400.0

log = logging.getLogger(__name__)


class Intake:
    """Holds samples and unreadable messages until `flush` has put both on disk."""

    def __init__(self, store: SampleStore, wanted: Wanted, state: SourceState) -> None:
        self.store, self.tags, self.settings, self.state = store, wanted.tags, wanted.settings, state
        self._wanted, self.matching = wanted, Matching(wanted)
        self._folder = store.root.parent / "rejected"
        self.buffer = SampleBuffer(TagMatcher(self.tags), self.settings)
        self.buffer.earliest_allowed_ns = AFTER_CLOCK_RESETS_NS
        self._rejected: list[str] = []
        self._rejected_bytes = 0
        self._flushed_s = time.monotonic()
        self._refusals, self._refusal, self._refused_s = 0, "", -REFUSAL_SHOWN_S
        self.read_clock()

    @property
    def blockage(self) -> str | None:
        """Why nothing of use is coming in, although messages are."""
        if self._refusals >= REFUSALS_THAT_BLOCK:
            return Message(
                "the messages are being set aside in {name}/, as {refusal}",
                name=self._folder.name,
                refusal=self._refusal,
            )
        return self.matching.blockage

    def report(self, ready: bool, detail: str) -> None:
        if unused := sorted(self.buffer.unused_keys):
            detail += Message("; not used in the messages: {unused}", unused=", ".join(unused[:10]))
        self.state.report(ready and not self.blockage, self.blockage or detail)

    def resume(self, source: str) -> Bookmark:
        """The source's bookmark. It also says which tags the source has brought."""
        usual = (bookmark := self.store.bookmark(source)).get("tags")
        if usual is None and self.store.bookmark(OLDER_FORMAT) and (newest_ns := self.store.newest_sample_ns()):
            usual = list(self.store.read(newest_ns - HOUR_NS, newest_ns + 1))
        self.matching = Matching(self._wanted, usual or ())
        return bookmark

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

    def flush(self, source: str = "", reached: Bookmark | None = None) -> None:
        """`reached` becomes the source's bookmark, unless what was read may be needed again.

        If this raises, the samples are still held.
        """
        dropped = +self.buffer.dropped
        if self._rejected:
            self._write_rejected()
        self._take_stock()
        moves = reached is not None and self.matching.settled and not self.blockage
        if len(self.buffer) or moves:
            rows = self.buffer.rows()
            with self.store.writing() as writer:
                writer.add_live(rows, self.state.name, source)
                if moves and reached:
                    writer.mark(source, reached | {"tags": sorted(self.matching.usual)})
            flagged = count_flags({"": rows.series})
            flagged.pop("good", None)
            dropped += flagged + writer.tally.dropped
            self.state.stored += writer.tally.added
            self.state.corrected += writer.tally.changed
        self.state.dropped = self.state.dropped + dropped
        self.discard()

    def _take_stock(self) -> None:
        kept, refused = len(self.buffer), len(self._rejected)
        self._refusals = 0 if kept > refused else self._refusals + refused
        self.matching.note(self.buffer.names, self.buffer.dropped["unknown_tag"])
        self._refused_s = time.monotonic() if refused else self._refused_s
        self.state.dropped["unreadable_message"] += refused
        self._rejected, self._rejected_bytes = [], 0
        count, recent = self.state.dropped["unreadable_message"], time.monotonic() - self._refused_s < REFUSAL_SHOWN_S
        text = Message(
            "messages set aside in {name}/: {count:,} since the start, the last as {refusal}",
            name=self._folder.name,
            count=count,
            refusal=self._refusal,
        )
        self.state.concern("rejected", text if count and recent and not self.blockage else None)

    def discard(self) -> None:
        self.buffer.clear()
        self._rejected, self._rejected_bytes, self._flushed_s = [], 0, time.monotonic()

    def _write_rejected(self) -> None:
        self._folder.mkdir(0o700, exist_ok=True)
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
