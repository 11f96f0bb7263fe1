"""Where a live source puts what it gets, and the check that its tags still match."""

import json
import logging
import os
import time
from collections.abc import Collection, Mapping
from datetime import UTC, datetime, timedelta

from ingest.files.report import count_flags
from ingest.messages.buffer import SampleBuffer
from ingest.samples import FUTURE_NS, HOUR_NS
from ingest.settings import Wanted
from ingest.store.disk import OLDER_FORMAT, Bookmark
from ingest.store.store import SampleStore
from ingest.stream.source import SourceState
from ingest.tags import TagMatcher
from messages import Message

# Notices when most tags stop matching: the plant file is the wrong one, or the source has renamed them.

FEWEST_STRANGE, STRANGE_WITHOUT_OURS = 50, 500  # samples; fewer may be a few tags of others


class Matching:
    """A source may carry others' tags too. So a new name is harmless once half of ours have come after it.

    `usual` are the tags that this source has brought before.
    """

    def __init__(self, wanted: Wanted, usual: Collection[str] = ()) -> None:
        tags = wanted.tags
        left_out = () if wanted.may_be_fewer else set(usual).difference(tags, wanted.former_tags)
        self._forgotten = sorted(left_out) if 2 * len(left_out) > len(usual) else []
        self.usual = set(usual) & set(tags)
        self._tags = tags
        self._familiar: set[str] = set()
        self._strange: dict[str, None] = {}
        self._heard: set[str] = set()
        self._strange_samples = 0

    @property
    def _half(self) -> float:
        return len(self.usual or self._tags) / 2

    @property
    def settled(self) -> bool:
        """Whether all that has been read so far may be left behind."""
        return not (self._strange or self._forgotten)

    def note(self, names: Mapping[str, str | None], unknown_samples: int) -> None:
        """Each name with its tag or None, in the order of their last arrival."""
        for name, tag in names.items():
            if tag:
                self._heard.add(tag)
            elif name not in self._familiar and name not in self._strange and len(self._strange) <= 2 * self._half:
                self._strange[name] = None
                self._heard.clear()
        self._strange_samples += unknown_samples * bool(self._strange)
        if len(self._heard) >= self._half or not self._strange:
            self._familiar.update(self._strange)
            self.usual |= self._heard
            self._strange = {}
            self._strange_samples = 0

    @property
    def blockage(self) -> str | None:
        if self._forgotten:
            return Message(
                "the plant file lacks most of the tags that are stored, such as {forgotten}, so reading waits. Start "
                "with the right plant file, or, if that is meant, once with TROUGHWATCH_ALLOW_FEWER_TAGS=true.",
                forgotten=", ".join(self._forgotten[:3]),
            )
        many = len(self._strange) >= self._half and self._strange_samples >= FEWEST_STRANGE
        if many or (not self.usual and not self._heard and self._strange_samples >= STRANGE_WITHOUT_OURS):
            return Message(
                "most tags of the plant file do not come, and unknown names do: {strange}. Check the tags in the "
                "plant file and in the source. These samples will be read again.",
                strange=", ".join(list(self._strange)[:3]),
            )
        return None


# Where a live source puts what it gets.

FLUSH_S = 2.0
FLUSH_SAMPLES = 200_000
MOST_REJECTED_BYTES_A_DAY = 200 << 20
REJECTED_KEPT_D = 30
REFUSALS_THAT_BLOCK = 5  # in a row; fewer may be one bad sender
AFTER_CLOCK_RESETS_NS = 1_104_537_600 * 10**9  # 2005; a clock that lost its battery starts at 1970, 1980, 2000 or 2001
REFUSAL_SHOWN_S = 86400.0

log = logging.getLogger(__name__)


class Intake:
    """Holds samples and unreadable messages until `flush` has put both on disk."""

    def __init__(self, store: SampleStore, wanted: Wanted, state: SourceState) -> None:
        self.store = store
        self.tags = wanted.tags
        self.settings = wanted.settings
        self.state = state
        self._wanted = wanted
        self.matching = Matching(wanted)
        self._folder = store.root.parent / "rejected"
        self.buffer = SampleBuffer(TagMatcher(self.tags), self.settings)
        self.buffer.earliest_allowed_ns = AFTER_CLOCK_RESETS_NS
        self._rejected: list[str] = []
        self._rejected_bytes = 0
        self._flushed_s = time.monotonic()
        self._refusals = 0
        self._refusal = ""
        self._refused_s = -REFUSAL_SHOWN_S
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
        kept = len(self.buffer)
        refused = len(self._rejected)
        self._refusals = 0 if kept > refused else self._refusals + refused
        self.matching.note(self.buffer.names, self.buffer.dropped["unknown_tag"])
        self._refused_s = time.monotonic() if refused else self._refused_s
        self.state.dropped["unreadable_message"] += refused
        self._rejected = []
        self._rejected_bytes = 0
        count = self.state.dropped["unreadable_message"]
        recent = time.monotonic() - self._refused_s < REFUSAL_SHOWN_S
        text = Message(
            "messages set aside in {name}/: {count:,} since the start, the last as {refusal}",
            name=self._folder.name,
            count=count,
            refusal=self._refusal,
        )
        self.state.concern("rejected", text if count and recent and not self.blockage else None)

    def discard(self) -> None:
        self.buffer.clear()
        self._rejected = []
        self._rejected_bytes = 0
        self._flushed_s = time.monotonic()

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
