"""Tables for people: readable headings, in the language of the pages. The API's tables are for programs."""

import datetime
from collections.abc import Sequence
from typing import Literal

from fastapi import APIRouter, Response

from heatloss.results import Account, AccountDay
from messages import Message
from service.messages.defects import WHOLE_FIELD
from service.messages.language import _, translate
from service.messages.wording import (
    ACTIONS,
    ADVICE,
    CHANGED,
    ENERGIES,
    KINDS,
    STATES,
    VERDICTS,
    count_range,
    named_tubes,
    places,
)
from service.records.field import FieldRecords
from service.records.outage import in_walking_order
from service.records.work_list import WorkItem
from service.storage.history import HistoryKind
from service.web.api.field import account_of, diagnosis_of
from service.web.api.tables import csv_of_cells, xlsx_of_cells
from service.web.content.morning import flagged_spans, ranking_rows, spans_in_words
from service.web.context import Records
from service.web.pages.planner import fits, planned
from service.web.pages.records import in_words

router = APIRouter()
Format = Literal["xlsx", "csv"]
ExportRow = dict[str, object]


def table(name: str, night: datetime.date | None, format: Format, rows: Sequence[ExportRow]) -> Response:
    """Its name and its last column carry the night."""
    name, rows = (f"{name}-{night}", [row | {_("Night"): night} for row in rows]) if night else (name, rows)
    header = list(rows[0]) if rows else [_("There is nothing to list.")]
    cells = (list(row.values()) for row in rows)
    return xlsx_of_cells(name, header, cells) if format == "xlsx" else csv_of_cells(name, header, cells, bom=True)


def in_money(records: FieldRecords, cells: ExportRow) -> ExportRow:
    prices = records.plant.operation.prices
    return {f"{heading} ({prices.currency})": value for heading, value in cells.items()} if prices else {}


@router.get("/exports/ranking.{format}")
def _ranking(
    records: Records,
    format: Format,
    date: datetime.date | None = None,
    search: str = "",
    verdict: str = "",
    sort: str = "rank",
) -> Response:
    date, found = diagnosis_of(records, date)
    rows: list[ExportRow] = [
        {
            _("Rank"): row.rank,
            _("Loop"): row.loop,
            _("Verdict"): translate(VERDICTS[row.verdict]),
            _("Span"): ", ".join(span.span for span in flagged_spans(row)) or None,
            _("Since"): row.since,
            _("Excess loss, the loop's total (W)"): row.excess_loss_w,
            _("95% interval") + " (± W)": row.excess_loss_u95_w,
            _("Failed receivers"): row.failed_receivers and translate(count_range(row.failed_receivers)),
            _("Tubes to order"): cost and cost.tubes,
            _("Electricity lost (MWh a year)"): cost and cost.electricity_mwh_per_year,
            **in_money(
                records, {_("Cost a year"): cost and cost.money_per_year, _("Repair"): cost and cost.repair_cost}
            ),
            _("Advice"): cost and cost.advice and translate(ADVICE[cost.advice]),
            _("Why"): translate(row.evidence),
            _("Span by span"): spans_in_words(row) or None,
            **_located(records, row.loop, ()),
        }
        for row, _night in ranking_rows(
            found, records.nights.result(date) if date else None, search.strip(), verdict, sort
        )
        for cost in [row.cost]
    ]
    return table("ranking", date, format, rows)


def _located(records: FieldRecords, loop: str, collectors: Sequence[str]) -> ExportRow:
    cells: ExportRow = {
        _("Functional location"): records.plant.locations.get((loop, None)),
        _("Collectors"): "; ".join(collectors),
    }
    return cells if records.plant.locations else {}


def _place(item: WorkItem) -> ExportRow:
    return {
        _("Loop"): item.loop or item.subfield,
        _("Span"): item.subject or item.span,
        _("Work item"): item.id,
        _("Where"): translate(places(item.where)),
        _("Seen by camera"): translate(named_tubes(item.tubes)),
        _("Tubes to order"): item.tubes_to_order,
    }


@router.get("/exports/work.{format}")
def _work(records: Records, format: Format, state: str = "all", search: str = "") -> Response:
    found = records.work_list()
    rows = [
        _place(item)
        | {
            _("State"): translate(STATES[item.state]),
            _("Verdict"): translate(VERDICTS[item.verdict]),
            _("Excess loss (W)"): item.excess_loss_w,
            **in_money(records, {_("Cost a year"): item.money_per_year, _("The loop's repair"): item.loop_repair_cost}),
            _("Payback (years)"): item.loop_payback_years or item.payback_years,
            _("Advice"): item.loop_advice and translate(ADVICE[item.loop_advice]),
            _("Assignee"): item.assignee,
            _("Work order"): item.work_order,
            _("Note"): translate(item.remark),
            _("Kind"): translate(item.title or KINDS.get(item.kind or "")),
        }
        | _located(records, item.loop, item.collector_locations)
        for item in found.items
        if fits(item, state, search)
    ]
    return table("work", found.date, format, rows)


@router.get("/exports/outage.{format}")
def _outage(records: Records, format: Format, loops: str = "", budget: str = "") -> Response:
    """In walking order. The last row is the order for tubes."""
    plan = planned(records, loops, budget)
    field = records.plant.field
    chosen = {number for loop in plan.loops for number in loop.items}
    items = in_walking_order(records.plant, (item for item in records.work_list().items if item.id in chosen))
    repairs = {one.loop: one.cost.repair_cost for one in plan.loops}
    rows = [
        {_("Subfield"): loop.subfield}
        | _place(item)
        | {_("Make of tube"): loop.make or _usual_make(records), _("Work order"): item.work_order, _("Done"): None}
        | in_money(
            records, {_("Saves a year"): item.money_per_year, _("The loop's repair"): repairs.pop(item.loop, None)}
        )
        | {_("Electricity saved (MWh a year)"): item.electricity_mwh_per_year}
        | _located(records, item.loop, item.collector_locations)
        for item in items
        for loop in [field.by_name[item.loop]]
    ]
    total: ExportRow = {_("Subfield"): _("Total"), _("Tubes to order"): plan.tubes}
    total |= in_money(records, {_("Saves a year"): plan.money_per_year, _("The loop's repair"): plan.repair_cost})
    total[_("Electricity saved (MWh a year)")] = plan.electricity_mwh_per_year
    return table("outage", records.work_list().date, format, [*rows, *(dict.fromkeys(row) | total for row in rows[:1])])


@router.get("/exports/account.{format}")
def _account(records: Records, format: Format, month: str = "") -> Response:
    """A row for each month, or for each day of one month; first for the whole field, then for each subfield."""
    account = account_of(records, month)
    headings = ENERGIES | {"night_loss_mwh": Message("Heat loss by night")}
    rows: list[ExportRow] = [
        {_("Where"): translate(WHOLE_FIELD) if isinstance(place, Account) else place.subfield}
        | ({_("Day"): period.date} if isinstance(period, AccountDay) else {_("Month"): period.month})
        | {f"{translate(heading)} (MWh)": getattr(period, key) for key, heading in headings.items()}
        | {_("Usable share"): period.usable_share, _("Recorded hours"): period.recorded_hours}
        for place in (account.places if account else ())
        for period in (place.days if month else place.months)
    ]
    return table("-".join(filter(None, ["account", month])), None, format, rows)


@router.get("/exports/history.{format}")
def _history(records: Records, format: Format, kind: HistoryKind | None = None) -> Response:
    rows: list[ExportRow] = [
        {
            _("Time"): one.made_at.astimezone(records.plant.zone).isoformat(timespec="seconds"),
            _("By"): one.made_by,
            _("Kind"): translate(CHANGED[one.kind]),
            _("Change"): translate(ACTIONS[one.action]),
            _("Subject"): one.subject,
            _("Detail"): in_words(one),
        }
        for one in records.history.changes(kind)
    ]
    return table("history", None, format, rows)


def _usual_make(records: FieldRecords) -> str | None:
    return tube if isinstance(tube := records.plant.file.tube, str) else None
