"""Missing data and other troubles. One list feeds the log, the pages, the metrics and the alerts."""

import logging
import shutil
import sqlite3
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

from ingest.samples import DAY_NS
from ingest.store.losses import LossKind
from ingest.stream.source import SourceState
from messages import Message
from service.alerts import rules
from service.alerts.delivery import AlertSender, Target
from service.messages.wording import counted, some_of
from service.pipeline.left_out import NIGHTS_HEARD, lasting_misfits, left_out_of_log
from service.pipeline.results import lasting_left_out
from service.plant.loading import ONLY_EXAMPLES, Plant
from service.records.field import NOTHING_YET
from service.storage.alerts import Delivery, add_alert, close_alert, unclosed_alerts
from service.storage.folder import DataFolder
from service.storage.renaming import stored_loops

Condition = Literal["source", "disk", "delivery", "plant_file", "data"]
KINDS = (*get_args(Condition), *get_args(LossKind))
LEAST_FREE_BYTES = 20 << 20
SHOWN_D, SLIGHT_SHOWN_D = 7, 1
MOST_AT_ONCE = 5  # the rest are on the pages
TITLES = {
    "source": Message("A source or the job needs attention"),
    "disk": Message("The disk is full"),
    "delivery": Message("Alerts are not reaching a recipient"),
    "plant_file": Message("The plant file does not fit the data"),
    "data": Message("Some of the data is spoilt, night after night"),
    "retention": Message("Messages were lost to Kafka's retention"),
    "outage": Message("Samples were lost in an outage"),
    "damaged_file": Message("A stored file is damaged"),
    "unread_file": Message("An export could not be read"),
    "history": Message("A night could not be worked out"),
}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trouble:
    """A loss alerts at once, a condition if it lasts, and a `slight` one never."""

    kind: Condition | LossKind
    key: str
    text: str
    slight: bool = False


def disk_trouble(folder: DataFolder) -> str | None:
    if (free := shutil.disk_usage(folder.path).free) >= LEAST_FREE_BYTES:
        return None
    return Message(
        "The data folder's disk is full ({free} MB free), so nothing new can be stored. Make room, or set "
        "retention_days in the plant file.",
        free=free >> 20,
    )


def troubles_of(
    plant: Plant, folder: DataFolder, states: Sequence[SourceState], targets: Sequence[Target]
) -> list[Trouble]:
    found = [Trouble("disk", "", text) for text in filter(None, [disk_trouble(folder)])]
    for state in states:
        if not state.ready:
            found.append(
                Trouble(
                    "source",
                    state.name,
                    Message("{name} is not working:", name=state.name) + Message(" {detail}", detail=state.detail),
                )
            )
        concerns = state.concerns.items() if state.ready else ()
        found += [
            Trouble(
                "source", f"{state.name}/{subject}", Message("{state_name}: {text}", state_name=state.name, text=text)
            )
            for subject, text in concerns
        ]
    found += [
        Trouble(
            "delivery",
            t.key,
            Message(
                "{alerts} did not reach {t_name}: {cause}",
                alerts=counted(len(t.refused), "alert"),
                t_name=t.name,
                cause=t.cause,
            ),
        )
        for t in targets
        if t.refused
    ]
    found += [*_losses(folder), *_of_plant_file(plant, folder)]
    if plant.file.examples:
        return [replace(one, slight=True) for one in (Trouble("plant_file", "examples", ONLY_EXAMPLES), *found)]
    return found


def _losses(folder: DataFolder) -> Iterator[Trouble]:
    for loss in reversed(folder.samples.losses.all()):
        if time.time_ns() - loss.noticed_ns < (SLIGHT_SHOWN_D if loss.slight else SHOWN_D) * DAY_NS:
            yield Trouble(loss.kind, loss.key, loss.text, loss.slight)


def _of_plant_file(plant: Plant, folder: DataFolder) -> Iterator[Trouble]:
    nights = [night.date for night in folder.nights.published()[-NIGHTS_HEARD:]]
    results = list(filter(None, map(folder.nights.result, nights)))
    for misfit in lasting_misfits(results):
        yield Trouble("plant_file", misfit.subject, misfit.message)
    found = (folder.nights.diagnosis() or (None, NOTHING_YET))[1]
    faulty = {sensor.tag for sensor in found.sensors}
    for one in (*lasting_left_out(results), *left_out_of_log(plant, found.wrong_clocks)):
        if not one.tags or set(one.tags) - faulty:  # a faulty sensor has an alert of its own
            yield Trouble(
                "data",
                "/".join(one.key),
                Message("{about} {cause} {remedy}", about=_about(one.tags), cause=one.cause, remedy=one.remedy),
            )
    if nights and (unseen := sorted(set(folder.nights.unseen_tags(nights[-1])) & set(plant.other_tags))):
        text = Message(
            "The night of {day} had no good sample of {tags}, so its intervals are wider. "
            "Check the source, or remove the tag from the plant file."
        )
        yield Trouble("plant_file", "unseen", text.format(day=nights[-1], tags=", ".join(unseen)), True)
    if lost := sorted(
        stored_loops(folder, ("inspections", "work")) - plant.field.by_name.keys() - plant.former.loops.keys()
    ):
        text = Message("There are records of {lost}, and the plant file has no such loop.", lost=", ".join(lost[:8]))
        yield Trouble(
            "plant_file",
            "renamed",
            Message('{text} If it was renamed, add formerly = "{lost}" under [loops.NEW].', text=text, lost=lost[0]),
            True,
        )


def _about(tags: tuple[str, ...]) -> str:
    return Message("Tags {tags}:", tags=some_of(tags)) if tags else Message("The archive:")


class TroubleAlerter:
    """Logs each trouble when it begins, alerts once if it lasts, and closes that alert when it has gone."""

    def __init__(self, plant: Plant, folder: DataFolder, courier: AlertSender, delivery: Delivery) -> None:
        self._folder = folder
        self._courier = courier
        self._delivery = delivery
        self._patience_s = 60 * plant.file.service.trouble_minutes
        self._since_s: dict[str, float] = {}
        self._sent_unstored: set[str] = set()
        self._began_s = time.monotonic()

    def tell(self, troubles: list[Trouble]) -> None:
        now_s = time.monotonic()
        current = {f"{trouble.kind}:{trouble.key}": trouble for trouble in troubles}
        for key in current.keys() - self._since_s.keys():
            if current[key].kind in ("disk", "plant_file", "data"):  # the others have said so where they arose
                log.warning("%s", current[key].text)
        self._since_s = {key: self._since_s.get(key, now_s) for key in current}
        self._sent_unstored &= current.keys()
        alerted = self._folder.alerts.standing_subjects("trouble")
        due = {
            key: trouble
            for key, trouble in current.items()
            if key not in alerted
            and not trouble.slight
            and (trouble.kind in get_args(LossKind) or now_s - self._since_s[key] >= self._patience_s)
        }
        gone = (
            alerted - current.keys() if now_s - self._began_s > min(self._patience_s, 60) else set()
        )  # sources start up
        if due or gone:
            self._write(due, gone)

    def _write(self, due: dict[str, Trouble], gone: set[str]) -> None:
        alerts = [rules.trouble(key, TITLES[trouble.kind], trouble.text) for key, trouble in due.items()]
        unsent = [alert for alert in alerts if alert.subject not in self._sent_unstored]
        try:
            with self._folder.database.writing() as connection:
                for standing_alert in unclosed_alerts(connection):
                    if standing_alert.kind == "trouble" and standing_alert.subject in gone:
                        close_alert(connection, standing_alert)
                for alert in alerts:
                    alone = alert in unsent[:MOST_AT_ONCE]
                    add_alert(connection, alert, self._delivery if alone else "in_summary")
        except sqlite3.OperationalError as error:
            for alert in unsent[:MOST_AT_ONCE]:
                log.warning("An alert cannot be stored (%s), so it is sent just once: %s", error, alert.body)
                self._courier.send_unstored(alert)
            self._sent_unstored |= due.keys()
