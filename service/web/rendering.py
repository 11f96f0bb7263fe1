"""Templates, and the terms that each page explains. Everything that goes into a template is escaped."""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Generic, TypeVar

from fastapi import Query, Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from heatloss.results import FLAGGED
from heatloss.wording import significant, with_interval
from ingest.files.report import describe_dropped
from messages import Message
from service.charts import COLOURS, laid_out
from service.messages import wording
from service.messages.defects import event_defect
from service.messages.language import (
    LANGUAGES,
    Language,
    _,
    _n,
    calendar_text,
    current_language,
    local,
    preferred,
    translate,
)
from service.records.surveys import count_name
from service.records.work_list import Subtotal
from service.storage.inspections import FINDINGS, UPKEEP
from service.web.access import Right
from service.web.content.account import days_chart, waterfall
from service.web.content.morning import flagged_spans

# The terms that the help beside each page explains.

TERMS = {
    "receiver": (
        Message("Receiver (HCE)"),
        Message(
            "A steel absorber tube inside a glass envelope, about 4 m long. A vacuum between them keeps the heat in."
        ),
    ),
    "collector": (
        Message("Collector (SCA)"),
        Message("A row of mirrors and receivers with one drive. Collectors and receivers are counted along the flow."),
    ),
    "loop": (
        Message("Loop"),
        Message(
            "Collectors in series, from the cold header to the hot header. The heat transfer fluid (HTF), here "
            "called oil, flows through it."
        ),
    ),
    "span": (
        Message("Span"),
        Message(
            "The part of a loop between two temperature sensors, such as C-D. It is the smallest place that the "
            "nights can name."
        ),
    ),
    "excess": (
        Message("Excess loss"),
        Message(
            "The heat that a span loses beyond an intact one, with the oil at 200 °C. One tube with air in it adds "
            "about 700 W."
        ),
    ),
    "vacuum_loss": (
        Message("Vacuum loss"),
        Message(
            "Several nights show an excess loss that no sensor error explains. Confirm it with an infrared camera."
        ),
    ),
    "watch": (
        Message("Watch"),
        Message("There may be an excess loss, but a sensor or one odd night could look the same. It raises no alert."),
    ),
    "interval": (
        Message("95% interval"),
        Message("The figure after ±. The true value lies within it about 95 times in 100."),
    ),
    "hydrogen": (
        Message("Hydrogen and getter"),
        Message(
            "Hydrogen from aged oil passes through the steel into the vacuum. A getter absorbs it while the tube is "
            "cool, so it shows mainly by day."
        ),
    ),
    "payback": (
        Message("Payback"),
        Message("The cost of a repair, divided by what it saves in a year. A loop is drained once for all its tubes."),
    ),
    "survey": (
        Message("Infrared survey"),
        Message(
            "A camera, often on a drone, reads the temperature of each glass envelope. A failed tube has a hot glass."
        ),
    ),
    "transit": (
        Message("Time of flight"),
        Message("The time that a change in temperature takes from one sensor to the next. It gives the mass flow."),
    ),
    "screening": (
        Message("Screening"),
        Message("Checks that remove filled, held or clamped values before a night is measured."),
    ),
    "available": (
        Message("Available heat"),
        Message("The light that the field, as good as usual and wholly in focus, would have put on its oil."),
    ),
    "shed": (
        Message("Shed"),
        Message("Light that the collectors turned away, because the plant could take no more heat."),
    ),
    "usable_share": (
        Message("Usable share"),
        Message("The part of a little more light that would have become steam. The rest would have been shed."),
    ),
    "gain": (
        Message("Gain"),
        Message("The light that a collector puts on its oil, over that of the median collector of its subfield."),
    ),
    "tag": (Message("Tag"), Message("The name of a signal in the control system or the historian.")),
    "plant_file": (
        Message("Plant file"),
        Message("A text file that describes the site, the loops, the sensors and the prices."),
    ),
}


# Templates. Everything that goes into one is escaped.

T = TypeVar("T")
PageNumber = Annotated[int, Query(alias="page", ge=1)]
OUTCOMES = {
    "both": Message("Both"),
    "only_survey": Message("Only the survey"),
    "only_troughwatch": Message("Only troughwatch"),
    "neither": Message("Neither"),
}
STATUSES = {
    "locked": Message("locked"),
    "no_step": Message("nothing to time"),
    "unsteady_flow": Message("unsteady flow"),
    "daylight": Message("daylight"),
    "bad_data": Message("bad data"),
}
MARKS = {"vacuum_loss": "▲", "watch": "◆", "ok": "", "unknown": "?"}
THEMES = {"": Message("Automatic"), "light": Message("Light"), "dark": Message("Dark")}
LANGUAGE_COOKIE, THEME_COOKIE = "troughwatch_language", "troughwatch_theme"


def _localised(write: Callable[..., str]) -> Callable[..., str]:
    return lambda *arguments: translate(write(*arguments))


def _shown(value: object) -> object:
    """A date or a message stands as the language writes it, wherever a template prints one."""
    return local(value) if isinstance(value, date | Message) else value


templates = Environment(
    loader=PackageLoader("service.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    finalize=_shown,
)
_IN_ENGLISH: dict[str, Callable[..., str]] = {
    "interval": with_interval,
    "significant": significant,
    "count_range": wording.count_range,
    "places": wording.places,
    "yearly_cost": wording.yearly_cost,
    "named_tubes": wording.named_tubes,
    "count_name": count_name,
    "amount": wording.amount,
}
_HELPERS: dict[str, object] = {
    "_": _,
    "_n": _n,
    "_num": lambda heading: ">" + _(heading),  # of a column of numbers
    "local": local,
    "calendar_text": calendar_text,
    "current_language": current_language,
    "dropped": describe_dropped,
    "laid_out": laid_out,
    "flagged_spans": flagged_spans,
    "waterfall": waterfall,
    "days_chart": days_chart,
    "event_defect": event_defect,
    "subtotal": Subtotal.of,
    "ENERGIES": wording.ENERGIES,
    "WORK_KINDS": wording.WORK_KINDS,
    "CHANGED": wording.CHANGED,
    "IMPORT_KINDS": wording.IMPORT_KINDS,
    "ACTIONS": wording.ACTIONS,
    "loop_path": wording.loop_path,
    "ALARM_COLOUR": COLOURS,
    "STATES": wording.STATES,
    "STATUSES": STATUSES,
    "OUTCOMES": OUTCOMES,
    "ADVICE": wording.ADVICE,
    "KINDS": wording.KINDS,
    "FLAGGED": FLAGGED,
    "FINDINGS": FINDINGS,
    "UPKEEP": UPKEEP,
    "VERDICTS": wording.VERDICTS,
    "MARKS": MARKS,
    "TERMS": TERMS,
    "THEMES": THEMES,
    "LANGUAGES": LANGUAGES,
}
templates.globals.update(_HELPERS | {name: _localised(write) for name, write in _IN_ENGLISH.items()})
templates.filters.update(
    zip=zip, translate=translate, upper_first=lambda text: text[:1].upper() + text[1:], as_numbers=">{}".format
)


def language_of(request: Request) -> Language:
    chosen = request.cookies.get(LANGUAGE_COOKIE)
    return next((one for one in LANGUAGES if one == chosen), preferred(request.headers.get("accept-language", "")))


def page(request: Request, template: str, status: int = 200, **values: object) -> HTMLResponse:
    state = request.app.state
    theme = request.cookies.get(THEME_COOKIE, "")
    shared = {
        "plant": state.host.site and state.host.site.plant,
        "request": request,
        "guarded": state.access.guarded,
        "has_tokens": state.access.has_tokens,
        "offline": False,
        "has_days": bool(state.host.site and state.host.site.records.has_days),
        "may_write": request.state.right >= Right.PLANNER,
        "may_set_up": request.state.right >= Right.ADMINISTRATOR,
        "once": secrets.token_hex(8),  # see `Once`
        "theme": theme if theme in THEMES else "",
    }
    headers = {"Cache-Control": "no-store", "Content-Language": current_language()}
    return HTMLResponse(templates.get_template(template).render(shared | values), status, headers)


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
