"""Templates. Everything that goes into one is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

from fastapi import Query, Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from heatloss.digits import significant, with_interval
from ingest.files.report import describe_dropped
from service import wording
from service.charts.interactive import plotly_json
from service.storage.records.inspections import FINDINGS
from service.survey.outcome import count_name
from service.web.access import Right
from service.wording import loop_path

T = TypeVar("T")
PageNumber = Annotated[int, Query(alias="page", ge=1)]
VERDICTS = {"vacuum_loss": "Vacuum loss", "watch": "Watch", "ok": "OK", "unknown": "Unknown"}
STATES = {
    "open": "Open",
    "inspected": "Inspected",
    "scheduled": "Scheduled",
    "accepted": "Accepted as it is",
    "done": "Done",
}
OUTCOMES = {
    "both": "Both",
    "only_survey": "Only the survey",
    "only_troughwatch": "Only troughwatch",
    "neither": "Neither",
}
MARKS = {"vacuum_loss": "▲", "watch": "◆", "ok": "", "unknown": "?"}

templates = Environment(
    loader=PackageLoader("service.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_HELPERS: dict[str, object] = {
    "interval": with_interval,
    "some_of": wording.some_of,
    "count_range": wording.count_range,
    "places": wording.places,
    "yearly_cost": wording.yearly_cost,
    "significant": significant,
    "dropped": describe_dropped,
    "plotly_json": plotly_json,
    "loop_path": loop_path,
    "named_tubes": wording.named_tubes,
    "counted": wording.counted,
    "count_name": count_name,
    "STATES": STATES,
    "OUTCOMES": OUTCOMES,
    "ADVICE": wording.ADVICE,
    "FINDINGS": FINDINGS,
    "VERDICTS": VERDICTS,
    "MARKS": MARKS,
}
templates.globals.update(_HELPERS)
templates.filters["zip"] = zip


def page(request: Request, template: str, status: int = 200, **values: object) -> HTMLResponse:
    state = request.app.state
    shared = {"plant": state.installation.plant, "request": request, "guarded": state.access.guarded, "offline": False}
    shared["may_write"] = request.state.right == Right.WRITE
    return HTMLResponse(templates.get_template(template).render(shared | values), status, {"Cache-Control": "no-store"})


@dataclass(frozen=True)
class Paged(Generic[T]):
    """One page of a long list, and the query that leads to another."""

    rows: Sequence[T]
    number: int
    pages: int
    total: int
    query: dict[str, str]

    @classmethod
    def of(cls, request: Request, rows: Sequence[T], number: int, size: int = 50) -> "Paged[T]":
        pages = max(1, -(-len(rows) // size))
        number = min(number, pages)
        return cls(rows[(number - 1) * size : number * size], number, pages, len(rows), dict(request.query_params))
