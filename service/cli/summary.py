"""An analysis, a self-test and a survey, as the terminal shows them."""

import logging
from collections import Counter
from collections.abc import Collection
from datetime import datetime
from pathlib import Path

from heatloss.results import FLAGGED, FieldEvent, LoopFinding, SpanFinding
from heatloss.self_test import SelfTest
from heatloss.wording import DASH, significant, with_interval
from ingest.files.sources import sources_in
from messages import Message
from service.cli.terminal import TerminalProgress, out, plain, print_table
from service.messages.defects import defects_by_day, event_defect
from service.messages.wording import (
    ADVICE,
    AGES,
    ENERGIES,
    SELF_TEST_SCOPE,
    amount,
    count_range,
    counted,
    found_share,
    places,
    some_of,
    yearly_cost,
)
from service.pipeline.files import listed_files
from service.pipeline.results import Analysis, LoopNight, NightResult, repeated_reasons
from service.pipeline.surveys import ReadSurvey, read_survey
from service.plant.loading import Plant
from service.records.surveys import SurveyOutcome, count_name
from service.simulator.example import Planted

# An analysis for the terminal.

LISTED_FROM_W = 5000
GASES = {"getter": "hydrogen, hidden by night"}
UNFLAGGED_SHOWN, WORST_SHOWN = 5, 15


def print_analysis(analysis: Analysis, every_loop: bool) -> None:
    usable = [night for night in analysis.nights if night.usable]
    if analysis.nights[0].loops:
        _print_nights(analysis, len(usable))
    print_table(
        "Left out",
        ("Tags", ">Nights", ">Hours", "Cause and remedy"),
        ((some_of(o.tags, 3) or DASH, o.nights, o.hours or DASH, f"{o.cause} {o.remedy}") for o in analysis.left_out),
    )
    _print_account(analysis)
    if not analysis.nights[0].loops:
        out.print(plain(f"{analysis.plant}: {len(usable)} of {len(analysis.nights)} days usable."))
        out.print(plain(" ".join(analysis.limits if usable else filter(None, [analysis.nights[-1].reason]))))
    if not usable or not analysis.ranking:
        return
    if len(analysis.ranking) == 1:
        rows = [(night.date or night.source, *_measured(night.loops[0])) for night in usable]
        print_table(analysis.ranking[0].loop, ("Night", ">Flow (kg/s)", ">Heat loss (W)"), rows)
    else:
        _print_ranking(analysis, usable[-1], every_loop)
    for summary in (state.summary for state in (analysis.state, analysis.hydrogen) if state):
        out.print(plain(f"{summary}\n"))
    _print_days(analysis)
    print_table("Sensor faults", ("Tag", "Fault", "Evidence"), ((s.tag, s.fault, s.evidence) for s in analysis.sensors))
    print_table(
        "Flow balance",
        ("Loop", "Finding", ">Of the subfield's median"),
        (
            (f.loop, f.finding, f"{f.share_of_subfield_median:.0%}" if f.share_of_subfield_median else DASH)
            for f in analysis.flow_balance
        ),
    )
    print_table(
        "A sound loop at 200 °C",
        ("Where", ">Loss (W)", ">Trend (W a year)", ""),
        (
            (
                t.subfield or "Whole field",
                significant(t.sound_loss_w, 3),
                with_interval(t.trend_w_per_year, t.trend_u95_w_per_year),
                "rising" * t.rising,
            )
            for t in analysis.trends
        ),
    )
    out.print(plain(" ".join(analysis.limits)))


def print_self_test(found: SelfTest) -> None:
    counts = (">Added", ">Found", ">Share (95% interval)")
    print_table(
        "By size",
        ("Fault", ">Tubes", ">Loss (W)", ">Nights waited", *counts),
        (
            (AGES[r.age], r.tubes, f"{r.excess_loss_w:,.0f}", r.nights, r.planted, r.found, found_share(r))
            for r in found.rows
        ),
    )
    print_table(
        "By span, all sizes together",
        ("Fault", "Span", *counts),
        ((AGES[r.age], r.span, r.planted, r.found, found_share(r)) for r in found.spans),
    )
    out.print(plain(SELF_TEST_SCOPE.format(first=found.first_night, last=found.last_night)))


def _print_nights(analysis: Analysis, usable: int) -> None:
    title = f"{analysis.plant}: {usable} of {len(analysis.nights)} nights usable"
    repeated = repeated_reasons(analysis.nights)
    rows = [_night_row(night, repeated) for night in analysis.nights]
    print_table(title, ("Night", "Usable", ">Loops ok", ">Hours", "Notes"), rows)
    for reason, number in repeated.items():
        out.print(plain(f"({number}) {reason}\n"))


def _print_account(analysis: Analysis) -> None:
    if account := analysis.account:
        print_table(
            "Heat account, in MWh of heat",
            ("Month", *(f">{name}" for name in ENERGIES.values()), ">Usable share"),
            (
                (one.month, *(f"{round(getattr(one, key)):,}" for key in ENERGIES), _percent(one.usable_share))
                for one in account.months
            ),
        )
        print_table(
            "Loss by night, with the oil at 200 °C and the headers included",
            ("Subfield", ">W for a metre of receiver"),
            ((one.subfield, with_interval(one.night_loss_w_m, one.night_loss_u95_w_m)) for one in account.subfields),
        )
    _print_events(analysis)


def _print_events(analysis: Analysis) -> None:
    print_table(
        "Events", ("Where", "What", "Since", "Until", ">Heat (MWh)", ">Worth"), map(_event_row, analysis.events)
    )


def _percent(share: float | None) -> str:
    return DASH if share is None else f"{share:.0%}"


def _event_row(event: FieldEvent) -> tuple[object, ...]:
    words = event_defect(event)
    worth = amount(event.lost_electricity_mwh, event.lost_money, event.cost.currency if event.cost else None)
    return words.place, words.title, event.since, event.until or "it lasts", significant(event.lost_mwh), worth


def _print_days(analysis: Analysis) -> None:
    found = list(defects_by_day(analysis.collectors, analysis.idle, analysis.washing, analysis.valves))
    rows = [(one.loop, one.title, one.since or DASH, yearly_cost(one.cost)) for one in found if one.kind != "valve"]
    print_table(f"By day, from {len(analysis.days)} sunny days", ("Loop", "Finding", "Since", ">Cost a year"), rows)
    if trims := [f"{one.loop} {one.share:+.0%}" for one in found if one.kind == "valve"]:
        out.print(plain(f"Flows to trim: {some_of(trims, 10)}.\n"))
    if analysis.wash_plan and analysis.wash_plan.tonight:
        out.print(plain(f"To wash tonight: {some_of([one.loop for one in analysis.wash_plan.tonight], 10)}.\n"))


def _night_row(night: NightResult, repeated: dict[Message, int]) -> tuple[object, ...]:
    statuses = Counter(loop.status for loop in night.loops)
    others = ", ".join(
        f"{count} {status.replace('_', ' ')}" for status, count in statuses.most_common() if status != "ok"
    )
    reason = f"See ({repeated[night.reason]})." if night.reason in repeated else night.reason
    notes = reason or "; ".join(filter(None, (others, night.note)))
    return night.date or night.source, "yes" if night.usable else "no", statuses["ok"], night.hours_used or DASH, notes


def _measured(loop: LoopNight) -> tuple[str, str]:
    return with_interval(loop.mass_flow_kg_s, loop.mass_flow_u95_kg_s), with_interval(
        loop.heat_loss_w, loop.heat_loss_u95_w
    )


def _since(row: LoopFinding | SpanFinding) -> str:
    return str(row.since or "the start") if row.verdict in FLAGGED else DASH


def _print_ranking(analysis: Analysis, last: NightResult, every_loop: bool) -> None:
    flagged = [row for row in analysis.ranking if row.verdict in FLAGGED]
    worst = analysis.ranking[: min(len(flagged) + UNFLAGGED_SHOWN, WORST_SHOWN)]
    shown = [row for row in analysis.ranking if every_loop or row in worst or _is_new(row)]
    tonight = {loop.loop: loop for loop in last.loops}
    print_table(
        f"Loops, worst first (± is the 95% interval; flow and loss of {last.date or last.source})",
        (">#", "Loop", "Verdict", "Span", ">Excess (W)", "Since", ">Flow (kg/s)", ">Loss (W)"),
        (
            (
                r.rank,
                r.loop,
                r.verdict,
                r.span or DASH,
                with_interval(r.excess_loss_w, r.excess_loss_u95_w),
                _since(r),
                *_measured(tonight[r.loop]),
            )
            for r in shown
        ),
    )
    if rest := Counter(row.verdict for row in analysis.ranking if row not in shown):
        out.print(f"And {', '.join(f'{count} {verdict}' for verdict, count in rest.items())}; --all lists them.\n")
    work = sorted((row for row in shown if row in flagged), key=lambda row: not _is_new(row))
    print_table(
        "Where to look, new faults first",
        ("Loop", ">Failed", ">Cost a year", "Evidence and place"),
        map(_work_row, work),
    )


def _is_new(row: LoopFinding) -> bool:
    return any(span.verdict == "vacuum_loss" and span.since for span in row.spans)


def _work_row(row: LoopFinding) -> tuple[str, ...]:
    where = places(part for span in row.spans if span.verdict == row.verdict for part in span.where)
    advice = f" {ADVICE[row.cost.advice]}." if row.cost and row.cost.advice else ""
    return (
        row.loop,
        count_range(row.failed_receivers),
        yearly_cost(row.cost),
        f"{row.evidence}{f' Look at {where}.' if where else ''}{advice}",
    )


def print_planted(analysis: Analysis, planted: list[Planted], flawed: Collection[tuple[str, int]]) -> None:
    """The new ones and the large ones, span by span. `flawed` are the collectors that are truly weak or idle."""
    _print_events(analysis)
    _print_days(analysis)
    found = {(row.loop, span.span): span for row in analysis.ranking for span in row.spans}
    faulty: dict[tuple[str, str], list[Planted]] = {}
    for fault in sorted(planted, key=lambda fault: not fault.since):
        faulty.setdefault((fault.loop, fault.span), []).append(fault)
    print_table(
        "Planted by the simulator, and found",
        ("Loop", "Planted", ">Excess (W)", "Since", "Found", ">Excess (W)", "Since"),
        (
            _planted_row(faults, found.get(at))
            for at, faults in faulty.items()
            if faults[0].since or any(fault.gas == "getter" for fault in faults) or _planted_w(faults) >= LISTED_FROM_W
        ),
    )
    false_alarms = [" ".join(at) for at, span in found.items() if span.verdict == "vacuum_loss" and at not in faulty]
    named = [(one.loop, one.collector) for one in analysis.collectors] + [(i.loop, i.collector) for i in analysis.idle]
    false_alarms += [f"{loop} collector {number or 'all'}" for loop, number in named if (loop, number) not in flawed]
    out.print(
        f"{sum(fault.receivers for fault in planted)} failed tubes were planted in all, most of them single and old. "
        f"False alarms: {', '.join(false_alarms) or 'none'}. All of this is simulated."
    )


def _planted_w(faults: list[Planted]) -> float:
    return sum(fault.excess_loss_w for fault in faults)


def _planted_row(faults: list[Planted], span: SpanFinding | None) -> tuple[object, ...]:
    """`faults` are those of one span, a new one first."""
    return (
        faults[0].loop,
        f"{faults[0].span}: " + ", ".join(f"{fault.receivers} {GASES.get(fault.gas, fault.gas)}" for fault in faults),
        f"{_planted_w(faults):,.0f}",
        faults[0].since or "the start",
        span.verdict if span else "unknown",
        with_interval(span.excess_loss_w, span.excess_loss_u95_w) if span else DASH,
        _since(span) if span else DASH,
    )


# A survey in the terminal.

LEFT_OUT_SHOWN = 10


def survey_in(files: list[Path], plant: Plant, day: datetime | None) -> ReadSurvey:
    progress = TerminalProgress()
    sources = (source for file in listed_files(files, progress) for source in sources_in(file))
    survey = read_survey(sources, plant, day.date() if day else None)
    for note in survey.notes:
        progress.note(note)
    if survey.left_out:
        logging.getLogger(__name__).warning("%s: %s left out.", survey.source, counted(len(survey.left_out), "row"))
    for row in survey.left_out[:LEFT_OUT_SHOWN]:
        progress.note(f"  Row {row.row} ({row.loop[:40]}, {row.collector[:40]}, {row.receiver[:40]}): {row.reason}.")
    if len(survey.left_out) > LEFT_OUT_SHOWN:
        progress.note("  The survey's page, or the report, lists more.")
    return survey


def print_outcome(outcome: SurveyOutcome) -> None:
    out.print(plain(f"{outcome.summary}\n"))
    print_table(
        "By the survey's count of failed tubes",
        ("Tubes", ">Spans", ">Vacuum loss", ">Watch", ">Our median excess (W)"),
        (
            (count_name(r), r.spans, r.vacuum_loss, r.watch, significant(r.median_excess_loss_w))
            for r in outcome.by_count
        ),
    )
