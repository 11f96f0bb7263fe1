"""Wall-clock time into UTC: summer time, and what the order of a tag's rows betrays."""

from collections.abc import Iterator
from datetime import timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from ingest.errors import IngestError, NeedsSettingError
from ingest.files.stamps import Stamps
from ingest.nights import moment
from ingest.samples import DAY_NS, HOUR_NS, MINUTE_NS, SECOND_NS, Flag, Series, Times
from messages import Message

# Wall-clock time into UTC, with the hour that autumn repeats and the one that spring skips.

QUARTER_NS = HOUR_NS // 4  # every zone changes its clock on a quarter of an hour


def to_utc(stamps: Stamps, zone: tzinfo) -> tuple[Times, Times | None]:
    """Each time at its first occurrence; and how much later its second is (0 if it has none), or None if none has."""
    if not stamps.local.any():
        return stamps.time_ns, None
    quarters = stamps.time_ns[stamps.local] // QUARTER_NS
    first = int(quarters.min())
    present = np.bincount(quarters - first)
    offsets_ns = np.zeros((2, len(present)), np.int64)
    for at in np.flatnonzero(present).tolist():
        wall = moment((first + at) * QUARTER_NS).replace(tzinfo=zone)
        early, late = (wall.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
        if early < late:
            skipped = moment(int(stamps.time_ns[stamps.local][quarters == first + at][0]))
            hours, minutes = divmod(abs(int(early.total_seconds())) // 60, 60)
            raise NeedsSettingError(
                Message(
                    "{skipped:%Y-%m-%d %H:%M:%S} does not exist in {zone}: the clocks skipped that hour. If this "
                    "logger ignores summer time, give its offset.",
                    skipped=skipped,
                    zone=zone,
                ),
                {"timezone": f"{'-' if early.days else '+'}{hours:02}:{minutes:02}"},
                {"timezone": "UTC"},
            )
        offsets_ns[:, at] = early.total_seconds() * SECOND_NS, (early - late).total_seconds() * SECOND_NS
    shifts_ns = np.zeros((2, len(stamps.time_ns)), np.int64)
    shifts_ns[:, stamps.local] = offsets_ns[:, quarters - first]
    return stamps.time_ns - shifts_ns[0], shifts_ns[1] if offsets_ns[1].any() else None


class RepeatedHour:
    """Holds back the samples of the repeated hour until the file's end, when their order can place them."""

    def __init__(self, may_be_mixed: bool = False) -> None:
        self._may_be_mixed = may_be_mixed
        self._held: dict[tuple[str, int], list[Series]] = {}
        self._shift_ns = HOUR_NS
        self._ends_ns: dict[str, tuple[int, int]] = {}  # each tag's first and last time, in the file's order
        self.dropped = 0

    def hold(self, tag: str, series: Series, shift_ns: int) -> None:
        self._shift_ns = shift_ns
        weeks = (series.time_ns + DAY_NS // 2) // (7 * DAY_NS)  # a file may hold several autumns
        for week in np.unique(weeks).tolist():
            self._held.setdefault((tag, week), []).append(series.pick(weeks == week))

    def saw(self, tag: str, time_ns: Times) -> None:
        """Note the tag's other samples."""
        self._ends_ns[tag] = (self._ends_ns.get(tag, (int(time_ns[0]),))[0], int(time_ns[-1]))

    def placed(self) -> Iterator[tuple[str, Series]]:
        for (tag, _), parts in self._held.items():
            series = Series.joined(parts)
            ends_ns = self._ends_ns.get(tag)
            steps_ns = np.diff(series.time_ns)
            backwards = (
                ends_ns[0] > ends_ns[1]
                if ends_ns and ends_ns[0] != ends_ns[1]
                else (steps_ns < 0).sum() > (steps_ns > 0).sum()
            )
            series = series.pick(slice(None, None, -1)) if backwards else series
            second = self._second_pass(series.time_ns, None if self._may_be_mixed else ends_ns)
            if second is None:
                self.dropped += len(series.time_ns)
            else:
                yield tag, series._replace(time_ns=series.time_ns + second * self._shift_ns)

    @staticmethod
    def _second_pass(time_ns: Times, ends_ns: tuple[int, int] | None) -> NDArray[np.bool_] | None:
        steps_ns = np.diff(time_ns)
        turns = np.flatnonzero(steps_ns < 0 if (steps_ns < 0).any() else steps_ns == 0)
        if len(turns) == 1 and (steps_ns[turns[0]] < 0 or len(time_ns) == 2):
            return np.arange(len(time_ns)) > int(turns[0])
        if len(turns) or not ends_ns:
            return None
        # One pass only: the first if the data ends in it, the second if the data begins in it.
        before = min(ends_ns) < time_ns[0]
        after = max(ends_ns) > time_ns[-1]
        return None if before == after else np.full(len(time_ns), after)


class Midnights:
    """Some loggers write midnight with the date of the day that has just ended. Its neighbours show that."""

    def __init__(self) -> None:
        self._last_ns: dict[str, int] = {}
        self._sound: Times | None = None  # the tags of a wide table share their times

    def dated(self, tag: str, series: Series) -> Series:
        before_ns = self._last_ns.get(tag, int(series.time_ns[0]))
        self._last_ns[tag] = int(series.time_ns[-1])
        if (time_ns := series.time_ns) is self._sound and before_ns - time_ns[0] < 23 * HOUR_NS:
            return series
        around_ns = np.array([np.r_[before_ns, time_ns[:-1]], np.r_[time_ns[1:], time_ns[-1]]]) - time_ns
        ends_the_day = ((around_ns >= 23 * HOUR_NS) & (around_ns < DAY_NS)).any(axis=0)
        early = (
            ends_the_day & ((around_ns == 0) | (around_ns >= 23 * HOUR_NS)).all(axis=0) & (time_ns % QUARTER_NS == 0)
        )
        if len(time_ns) < 3 or not early.any() or np.median(np.abs(np.diff(time_ns))) > HOUR_NS:
            self._sound = time_ns
            return series
        return series._replace(time_ns=time_ns + early * DAY_NS)


class WholeMinutes:
    """Spreads samples whose seconds were cut off, as Excel does when it saves a CSV."""

    def __init__(self, interval_s: float | None) -> None:
        self._interval_ns = round(interval_s * SECOND_NS) if interval_s else None
        self._last: dict[str, tuple[int, int]] = {}
        self._distinct: Times | None = None  # the tags of a wide table share their times

    def spread(self, tag: str, series: Series) -> Series:
        if (time_ns := series.time_ns) is self._distinct:
            return series
        again = np.concatenate([[False], time_ns[1:] == time_ns[:-1]])
        if self._interval_ns is None and not again.any():
            self._distinct = time_ns
            return series
        if self._interval_ns is None:
            differs = again[1:] & (series.value[1:] != series.value[:-1]) & np.isfinite(series.value[1:])
            if again.mean() > 0.4 and differs.sum() > 2 and (time_ns % HOUR_NS).any():
                raise NeedsSettingError(
                    Message(
                        "the stamps are cut to whole minutes, and {tag} has several values in each. Export with "
                        "seconds, or set sample_interval_s to the time between rows.",
                        tag=tag,
                    ),
                    {"sample_interval_s": round(60 / int(np.unique(time_ns, return_counts=True)[1].max()), 2)},
                )
            return series
        row = np.arange(len(time_ns))
        rank = row - np.maximum.accumulate(np.where(again, 0, row))
        first_run = rank == row
        last_ns, seen = self._last.get(tag, (None, 0))
        if last_ns == time_ns[0]:
            rank[first_run] += seen
        elif last_ns is None and not first_run.all():  # an export may begin in the middle of a minute
            rank[first_run] += max(MINUTE_NS // self._interval_ns - first_run.sum(), 0)
        self._last[tag] = (int(time_ns[-1]), int(rank[-1]) + 1)
        if time_ns[0] > time_ns[-1] + HOUR_NS or rank.max() * self._interval_ns >= MINUTE_NS:
            raise IngestError(
                Message(
                    "the rows of {tag} run backwards, or are closer than sample_interval_s. Export with seconds.",
                    tag=tag,
                )
            )
        return series._replace(time_ns=time_ns + rank * self._interval_ns)


# What the order of a tag's rows betrays: a 12-hour clock, a clock set back, or two series under one name.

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
            series = series.pick(slice(None, None, -1))
            steps_ns = -steps_ns[::-1]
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
