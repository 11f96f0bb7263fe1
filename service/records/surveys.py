"""A survey beside the verdicts as they stood on its day."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass

from heatloss.diagnoser import Diagnoser
from heatloss.results import Diagnosis
from heatloss.survey import Agreement, ByCount, SpanComparison, SurveyedTubes, compare
from messages import Message, joined
from service.charts import Chart, Line
from service.messages.wording import count_range, loop_path
from service.records.tubes import DatedSurvey, LoopTubes
from tof.field import Loop

STALE_D = 7


@dataclass(frozen=True, kw_only=True)
class SurveyOutcome:
    """`night` is the last before the survey; None if there is none, and nothing is then compared."""

    date: datetime.date
    night: datetime.date | None
    tubes_seen: int
    tubes_failed: int
    agreement: Agreement
    spans_not_compared: int
    by_count: tuple[ByCount, ...]
    summary: str
    spans: tuple[SpanComparison, ...]


def outcome_of(
    date: datetime.date, tubes: SurveyedTubes, then: tuple[datetime.date, Diagnosis] | None
) -> SurveyOutcome:
    found = compare(tubes, then[1].ranking if then else ())
    failed = int(tubes.failed.sum())
    shown = Message("The survey of {day} shows {failed:,} of {seen:,} tubes as failed.")
    sentences = [shown.format(day=date, failed=failed, seen=len(tubes.failed))]
    if then and found.spans:
        counts = found.agreement
        named = sum(span.tubes_failed for span in found.spans if span.outcome == "both")
        confirmed = Message(
            "It confirms {both:,} of the {ours:,} spans that troughwatch called a vacuum loss after the night of "
            "{day}; "
            "they hold {named:,} of its failed tubes. It finds failed tubes in {more:,} more, and none in {neither:,}."
        )
        ours = counts.both + counts.only_troughwatch
        days = (date - then[0]).days
        sentences.append(
            confirmed.format(
                both=counts.both, ours=ours, day=then[0], named=named, more=counts.only_survey, neither=counts.neither
            )
        )
        if found.spans_not_compared:
            sentences.append(
                Message("Spans that it did not see, or that had no verdict: {count:,}.", count=found.spans_not_compared)
            )
        if days > STALE_D:
            sentences.append(Message("Those verdicts were {days} days old.", days=days))
    else:
        sentences.append(
            Message("No night up to that day has verdicts to compare it with. Import and analyse the weeks before it.")
        )
    return SurveyOutcome(
        date=date,
        night=then[0] if then else None,
        tubes_seen=len(tubes.failed),
        tubes_failed=failed,
        summary=joined(sentences),
        **vars(found),
    )


def count_name(row: ByCount) -> str:
    if row.most_tubes is None:
        return Message("{count} or more", count=row.fewest_tubes)
    return count_range((row.fewest_tubes, row.most_tubes))


def watts_against_tubes(outcome: SurveyOutcome) -> Chart | None:
    lines = [
        Line(
            name,
            [span.tubes_failed for span in spans],
            [span.excess_loss_w for span in spans],
            style="points",
            abnormal=ours,
            labels=[f"{span.loop} {span.span}" for span in spans],
            links=[loop_path(span.loop) for span in spans],
        )
        for name, ours in ((Message("Other spans"), False), (Message("Vacuum loss by troughwatch"), True))
        if (spans := [span for span in outcome.spans if (span.verdict == "vacuum_loss") == ours])
    ]
    return (
        Chart(
            Message("Excess loss against failed tubes"),
            Message("Failed tubes in the span, by the survey"),
            Message("Excess loss (W)"),
            lines,
        )
        if lines
        else None
    )


class SurveyDay:
    """Watches an analysis night by night, and keeps the verdicts as they stood on a survey's day.

    The survey enters the diagnosis only after that day, so that it is not compared with itself.
    """

    def __init__(self, date: datetime.date, tubes: SurveyedTubes, loops: Iterable[Loop]) -> None:
        surveys = [DatedSurvey(date, tubes)]
        self._date = date
        self._untold = [one for loop in loops for one in LoopTubes.of(loop, surveys, []).records]
        self._last: tuple[datetime.date, Diagnoser] | None = None
        self._kept: tuple[datetime.date, Diagnosis] | None = None

    def before_night(self, night: datetime.date, diagnoser: Diagnoser) -> None:
        if night <= self._date:
            self._last = night, diagnoser
        else:
            self._kept = self.then()
            self._last = None
            while self._untold:
                diagnoser.record(self._untold.pop(0))

    def then(self) -> tuple[datetime.date, Diagnosis] | None:
        return (self._last[0], self._last[1].diagnosis()) if self._last else self._kept
