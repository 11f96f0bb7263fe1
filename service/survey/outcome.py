"""A survey beside the verdicts as they stood on its day."""

import datetime
from dataclasses import dataclass

from heatloss.diagnoser import Diagnoser
from heatloss.diagnosis.results import Diagnosis
from heatloss.survey.comparison import Agreement, ByCount, SpanComparison, compare
from heatloss.survey.tubes import SurveyedTubes
from service.charts.chart import Chart, Line
from service.wording import counted, loop_path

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
    found, failed = compare(tubes, then[1].ranking if then else ()), int(tubes.failed.sum())
    sentences = [f"The survey of {date} shows {failed:,} of {counted(len(tubes.failed), 'tube')} as failed."]
    if then and found.spans:
        counts, named = found.agreement, sum(span.tubes_failed for span in found.spans if span.outcome == "both")
        sentences += [
            f"It bears out {counts.both:,} of the {counted(counts.both + counts.only_troughwatch, 'span')} "
            f"that troughwatch called a vacuum loss after the night of {then[0]}; "
            f"they hold {named:,} of its failed tubes.",
            f"It finds failed tubes in {counts.only_survey:,} more, and none in {counts.neither:,}.",
            *[f"Not compared: {counted(found.spans_not_compared, 'span')} unseen or without a verdict."]
            * bool(found.spans_not_compared),
            *[f"Those verdicts were {(date - then[0]).days} days old."] * ((date - then[0]).days > STALE_D),
        ]
    else:
        sentences.append(
            "No night up to that day has verdicts to compare it with. Import and analyse the weeks before it."
        )
    return SurveyOutcome(
        date=date,
        night=then[0] if then else None,
        tubes_seen=len(tubes.failed),
        tubes_failed=failed,
        summary=" ".join(sentences),
        **vars(found),
    )


def count_name(row: ByCount) -> str:
    if row.most_tubes is None:
        return f"{row.fewest_tubes} or more"
    return str(row.fewest_tubes) if row.fewest_tubes == row.most_tubes else f"{row.fewest_tubes} to {row.most_tubes}"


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
        for name, ours in (("Other spans", False), ("Vacuum loss by troughwatch", True))
        if (spans := [span for span in outcome.spans if (span.verdict == "vacuum_loss") == ours])
    ]
    return (
        Chart("Our watts against its tubes", "Failed tubes in the span, by the survey", "Excess loss (W)", lines)
        if lines
        else None
    )


class SurveyDay:
    """Watches an analysis night by night, and keeps the verdicts as they stood on a survey's day.

    The survey narrows the count of failed tubes only after that day, so that it is not compared with itself.
    """

    def __init__(self, date: datetime.date, tubes: SurveyedTubes) -> None:
        self._date, self._failed = date, tubes.failed
        self._last: tuple[datetime.date, Diagnoser] | None = None
        self._kept: tuple[datetime.date, Diagnosis] | None = None

    def before_night(self, night: datetime.date, diagnoser: Diagnoser) -> None:
        if night <= self._date:
            self._last = night, diagnoser
        else:
            self._kept, self._last = self.then(), None
            diagnoser.surveyed(self._date, int(self._failed.sum()), len(self._failed))

    def then(self) -> tuple[datetime.date, Diagnosis] | None:
        return (self._last[0], self._last[1].diagnosis()) if self._last else self._kept
