"""Notices when most tags stop matching: the plant file is the wrong one, or the source has renamed them."""

from collections.abc import Collection, Mapping

from ingest.settings import Wanted
from messages import Message

FEWEST_STRANGE, STRANGE_WITHOUT_OURS = 50, 500  # samples; fewer may be a few tags of others


class Matching:
    """A source may carry others' tags too. So a new name is harmless once half of ours have come after it.

    `usual` are the tags that this source has brought before.
    """

    def __init__(self, wanted: Wanted, usual: Collection[str] = ()) -> None:
        tags = wanted.tags
        left_out = () if wanted.may_be_fewer else set(usual).difference(tags, wanted.former_tags)
        self._forgotten = sorted(left_out) if 2 * len(left_out) > len(usual) else []
        self.usual, self._tags = set(usual) & set(tags), tags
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
            self._strange, self._strange_samples = {}, 0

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
