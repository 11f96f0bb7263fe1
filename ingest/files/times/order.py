"""What the order of a tag's rows betrays: a 12-hour clock, a clock set back, or two series under one name."""

from datetime import tzinfo

import numpy as np

from ingest.errors import IngestError
from ingest.nights import moment
from ingest.samples import DAY_NS, HOUR_NS, MINUTE_NS, Flag, Series, Times
from messages import Message

SHUFFLED_SHARE = 0.05  # with more steps back than this, the rows are in no order, and their order says nothing
MOST_CONFLICTS = 1 / 3  # two series under one name make it a half
ZIGZAG = 3.0  # two passes over the same time that differ by this many usual steps are not one series


class TwoSeriesError(IngestError):
    """Most times of a tag have two values."""


class RowOrder:
    """Rows may run backwards, repeat, wrap around or be shuffled, as long as they tell one story."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._steady: Times | None = None  # the tags of a wide table share their times

    def check(self, tag: str, series: Series) -> None:
        if series.time_ns is self._steady:
            return
        steps_ns = np.diff(series.time_ns)
        if (steps_ns < 0).sum() > (steps_ns > 0).sum():
            series, steps_ns = series.pick(slice(None, None, -1)), -steps_ns[::-1]
        if not len(steps_ns) or 0 < steps_ns.min() <= steps_ns.max() < DAY_NS:
            self._steady = series.time_ns
            return
        backs = np.flatnonzero(steps_ns < 0)
        if len(backs) <= max(2, SHUFFLED_SHARE * len(steps_ns)):
            self._refuse_twelve_hours(series.time_ns, steps_ns)
            for at in backs[:10].tolist():
                self._refuse_set_back(tag, series.pick(slice(at + 1)), series.pick(slice(at + 1, None)))
        _refuse_two_series(tag, series.pick(series.flag == Flag.GOOD))

    def _refuse_twelve_hours(self, time_ns: Times, steps_ns: Times) -> None:
        back_at_one = (steps_ns < -11 * HOUR_NS) & (steps_ns > -12 * HOUR_NS)
        on_at_midnight = (steps_ns > DAY_NS) & (steps_ns < DAY_NS + 10 * MINUTE_NS)
        for at in np.flatnonzero(back_at_one | on_at_midnight).tolist():
            before, after = (moment(int(one), self._zone) for one in time_ns[at : at + 2])
            if (before.hour, after.hour) in ((12, 1), (11, 12)):
                raise IngestError(
                    Message(
                        "the clock jumps from {before:%Y-%m-%d %H:%M:%S} to {after:%Y-%m-%d %H:%M:%S}: it is a "
                        "12-hour clock without AM/PM. Export with a 24-hour clock, or with AM and PM.",
                        before=before,
                        after=after,
                    )
                )

    def _refuse_set_back(self, tag: str, first: Series, second: Series) -> None:
        """Overlapping exports repeat their values, and late samples fill a gap. A clock set back does neither."""
        before, after = (moment(int(one), self._zone) for one in (first.time_ns[-1], second.time_ns[0]))
        first = first.pick(np.flatnonzero(first.flag == Flag.GOOD)[np.argsort(first.time_ns[first.flag == Flag.GOOD])])
        if len(first.time_ns) < 2:
            return
        inside = (second.time_ns >= first.time_ns[0]) & (second.time_ns <= first.time_ns[-1])
        again = second.pick(inside & (second.flag == Flag.GOOD))
        slots = np.searchsorted(first.time_ns, again.time_ns)
        misses = np.abs(again.value - np.interp(again.time_ns, first.time_ns, first.value))
        allowed = np.where(first.time_ns[slots] == again.time_ns, 0.1, ZIGZAG) * np.abs(np.diff(first.value)).mean()
        if len(np.unique(slots[misses > allowed])) >= max(2, len(slots) / 2):
            raise IngestError(
                Message(
                    "the clock runs backwards from {before:%Y-%m-%d %H:%M:%S} to {after:%Y-%m-%d %H:%M:%S}, and {tag} "
                    "then has other values for the same time. Export with stamps in UTC, and one series a tag; or, if "
                    "the logger keeps another zone's summer time, set timezone under [input] in the plant file to "
                    "that zone.",
                    before=before,
                    after=after,
                    tag=tag,
                )
            )


def _refuse_two_series(tag: str, series: Series) -> None:
    series = series.pick(np.argsort(series.time_ns, kind="stable"))
    conflicts = int(((np.diff(series.time_ns) == 0) & (np.diff(series.value) != 0)).sum())
    if conflicts > max(1, MOST_CONFLICTS * len(series.time_ns)):
        whole_days = not (np.diff(series.time_ns) % HOUR_NS).any()
        cause = (
            Message("the stamps have no time of day")
            if whole_days
            else Message("the file holds more than one series of it")
        )
        raise TwoSeriesError(Message("{tag} has several values for most of its times: {cause}.", tag=tag, cause=cause))
