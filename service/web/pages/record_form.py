"""The form for a record: what it shows, and what was typed into it."""

import datetime
import re
from dataclasses import dataclass

from heatloss.survey.tubes import single_spans
from messages import Message
from service.errors import UserError
from service.language.messages import _
from service.language.typed import typed_number
from service.plant.loading import Plant
from service.storage.records.inspections import Inspection, NewInspection

_TUBE = re.compile(r"(\d{1,4}) ?/ ?(\d{1,4})(?: ?= ?(-?\d{1,3}(?:[.,]\d+(?![\d ]*/))?) ?(?:°C)?)?")


@dataclass(frozen=True)
class RecordForm:
    action: str
    entered: dict[str, str]
    spans: list[str]


def record_form(plant: Plant, entered: dict[str, str], action: str = "/planner/inspections") -> RecordForm:
    loops, today = plant.field.loops, datetime.datetime.now(plant.zone).date()
    spans = [span for loop in {tuple(loop.stretches): loop for loop in loops}.values() for span in single_spans(loop)]
    return RecordForm(
        action, {"date": str(today)} | entered, list(dict.fromkeys(filter(None, [*spans, entered.get("span")])))
    )


def _tubes(typed: str) -> list[dict[str, str | None]]:
    if rest := _TUBE.sub("", typed).strip(",; \t"):
        raise UserError(
            Message(
                "Write each tube as collector/receiver, perhaps with its glass in °C: 2/21=140, 3/4. Not {rest!r}.",
                rest=rest[:30],
            )
        )
    return [
        {"collector": tube[1], "receiver": tube[2], "glass_c": tube[3] and tube[3].replace(",", ".")}
        for tube in _TUBE.finditer(typed)
    ]


def as_typed(seen: Inspection) -> dict[str, str]:
    tubes = (f"{t.collector}/{t.receiver}" + ("" if t.glass_c is None else f"={t.glass_c:g}") for t in seen.tubes)
    values = {key: getattr(seen, key) for key in NewInspection.model_fields} | {
        "tubes": ", ".join(tubes),
        "receivers": seen.typed_receivers,
    }
    return {key: "" if value is None else str(value) for key, value in values.items()}


def typed_record(entered: dict[str, str]) -> NewInspection:
    values: dict[str, object] = {key: value for key, value in entered.items() if value and key not in ("back", "once")}
    if "cleanliness" in values:
        values["cleanliness"] = typed_number(entered["cleanliness"], labels()["cleanliness"], below=2)
    return NewInspection.model_validate(values | {"tubes": _tubes(entered.get("tubes", ""))})


def labels() -> dict[str, str]:
    return {
        "loop": _("Loop"),
        "span": _("Span"),
        "finding": _("Finding"),
        "date": _("Date"),
        "tubes": _("Tubes: collector/receiver=°C"),
        "receivers": _("Or how many receivers"),
        "tag": _("Sensor's tag, if replaced"),
        "collector": _("Collector, for mirrors or a drive"),
        "cleanliness": _("Cleanliness, 0.3 to 1"),
        "note": _("Note"),
    }
