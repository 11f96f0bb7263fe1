"""Tables for people: readable headings, in the language of the pages. The API's tables are for programs."""

from collections.abc import Sequence
from typing import Literal

from fastapi import APIRouter, Response

from service.language.messages import _, told
from service.running.installation import Installation
from service.web.api.field import diagnosis_of
from service.web.api.tables import csv_of_cells, xlsx_of_cells
from service.web.context import Site
from service.web.pages.planner_pages import planned
from service.wording import ADVICE, STATES, VERDICTS, count_range, named_tubes, places
from service.work.items import WorkItem
from service.work.outage import in_walking_order

router = APIRouter()
Format = Literal["xlsx", "csv"]
Row = dict[str, object]


def _table(name: str, format: Format, rows: Sequence[Row]) -> Response:
    header = list(rows[0]) if rows else [_("There is nothing to list.")]
    return (xlsx_of_cells if format == "xlsx" else csv_of_cells)(name, header, (list(row.values()) for row in rows))


def _in_money(site: Installation, cells: Row) -> Row:
    prices = site.plant.operation.prices
    return {f"{heading} ({prices.currency})": value for heading, value in cells.items()} if prices else {}


@router.get("/exports/ranking.{format}")
def ranking(site: Site, format: Format) -> Response:
    rows: list[Row] = [
        {
            _("Rank"): row.rank,
            _("Loop"): row.loop,
            _("Verdict"): told(VERDICTS[row.verdict]),
            _("Span"): row.span,
            _("Since"): row.since,
            _("Excess loss (W)"): row.excess_loss_w,
            _("95% interval") + " (± W)": row.excess_loss_u95_w,
            _("Failed receivers"): row.failed_receivers and told(count_range(row.failed_receivers)),
            _("Tubes to order"): cost and cost.tubes,
            _("Electricity lost (MWh a year)"): cost and cost.electricity_mwh_per_year,
            **_in_money(site, {_("Cost a year"): cost and cost.money_per_year, _("Repair"): cost and cost.repair_cost}),
            _("Advice"): cost and cost.advice and told(ADVICE[cost.advice]),
            _("Why"): told(row.evidence),
        }
        for row in diagnosis_of(site, None)[1].ranking
        for cost in [row.cost]
    ]
    return _table("ranking", format, rows)


def _place(item: WorkItem) -> Row:
    return {
        _("Loop"): item.loop,
        _("Span"): item.span,
        _("Work item"): item.id,
        _("Where"): told(places(item.where)),
        _("Seen by camera"): told(named_tubes(item.tubes)),
        _("Tubes to order"): item.tubes_to_order,
    }


@router.get("/exports/work.{format}")
def work(site: Site, format: Format) -> Response:
    rows = [
        _place(item)
        | {
            _("State"): told(STATES[item.state]),
            _("Verdict"): told(VERDICTS[item.verdict]),
            _("Excess loss (W)"): item.excess_loss_w,
            **_in_money(site, {_("Cost a year"): item.money_per_year, _("The loop's repair"): item.loop_repair_cost}),
            _("Payback (years)"): item.loop_payback_years,
            _("Advice"): item.loop_advice and told(ADVICE[item.loop_advice]),
            _("Assignee"): item.assignee,
            _("Work order"): item.work_order,
            _("Note"): told(item.remark),
        }
        for item in site.work_list().items
    ]
    return _table("work", format, rows)


@router.get("/exports/outage.{format}")
def outage(site: Site, format: Format, loops: str = "", budget: str = "") -> Response:
    """In walking order. The last row is the order for tubes."""
    plan, field = planned(site, loops, budget), site.plant.field
    chosen = {number for loop in plan.loops for number in loop.items}
    items = in_walking_order(site.plant, (item for item in site.work_list().items if item.id in chosen))
    rows = [
        {_("Subfield"): loop.subfield}
        | _place(item)
        | {_("Make of tube"): loop.make or _usual_make(site), _("Work order"): item.work_order, _("Done"): None}
        for item in items
        for loop in [field.by_name[item.loop]]
    ]
    total: Row = {_("Subfield"): _("Total"), _("Tubes to order"): plan.tubes}
    return _table("outage", format, [*rows, *(dict.fromkeys(row) | total for row in rows[:1])])


def _usual_make(site: Installation) -> str | None:
    return tube if isinstance(tube := site.plant.file.tube, str) else None
