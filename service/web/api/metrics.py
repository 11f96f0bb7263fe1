"""Prometheus metrics, read afresh at each scrape so that none is stale; and the probes."""

import shutil
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any, get_args

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from heatloss.results import Account, ByDay, FieldState, HydrogenState
from ingest.samples import Flag
from ingest.store.losses import LossKind
from service.alerts.troubles import KINDS
from service.messages.wording import ENERGIES
from service.pipeline.traces import dark_bounds_ns
from service.records.field import FieldRecords
from service.running.installation import ServiceStatus
from service.storage.work import State
from service.web.context import Records, Status

router = APIRouter(tags=["operation"])
_OTHER_CAUSES = ("repeat", "conflict", "unknown_tag", "unreadable_message", "wrong_time")
CAUSES = (*(flag.name.lower() for flag in Flag if flag), *_OTHER_CAUSES)


def _family(name: str, text: str, labels: str, rows: Iterable[tuple[Any, ...]]) -> Metric:
    """Each row is its labels and then its value; None is no series."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"troughwatch_{name}", text, labels=labels.split())
    for *values, value in rows:
        if value is not None:
            family.add_metric(values, value)
    return family


def _state(state: FieldState) -> Iterator[Metric]:
    fewest, most = state.failed_receivers_range
    counts = (("estimate", state.failed_receivers), ("low", fewest), ("high", most))
    yield _family("field_failed_receivers", "Tubes that have probably failed, with the 95% range.", "bound", counts)
    by_span = ((span.span, span.failed_receivers) for span in state.along)
    yield _family("span_failed_receivers", "The same by place along the loops.", "span", by_span)
    yield _family("field_visible_receivers", "Tubes in sight of the sensors.", "", [(state.receivers_in_sight,)])
    yield _family("field_lost_heat_mwh_per_year", "What the failed tubes cost.", "", [(state.heat_mwh_per_year,)])
    yield _family(
        "field_lost_money_per_year", "The same in money.", "currency", [(state.currency, state.money_per_year)]
    )


def _by_day(found: ByDay) -> Iterator[Metric]:
    counts = (("weak", len(found.collectors)), ("idle", len(found.idle)))
    yield _family("faulty_collectors", "Collectors that gain too little, or stand idle.", "finding", counts)
    gains = ((row.loop, row.loop_gain) for row in found.last.loops)
    yield _family("loop_gain_ratio", "On the last sunny day, over the median collector's.", "loop", gains)
    yield _family(
        "loop_dirt_loss_ratio", "What a wash would bring back.", "loop", ((w.loop, w.dirt_loss) for w in found.washing)
    )
    yield _family(
        "loop_flow_change_ratio", "The advised trim.", "loop", ((v.loop, v.flow_change) for v in found.valves)
    )
    lost = (
        (cause, getattr(found.lost_heat, cause))
        for cause in ("receivers", "dirt", "weak_collectors", "idle", "imbalance")
    )
    yield _family("month_lost_heat_mwh", "In this month so far.", "cause", lost)


def _account(account: Account) -> Iterator[Metric]:
    parts = {key.removesuffix("_mwh"): key for key in (*ENERGIES, "night_loss_mwh")}
    for period in ("day", "month"):
        text = f"The heat account of the latest {period}."
        whole, *own = (place.days[-1] if period == "day" else place.months[-1] for place in account.places)
        of_field = ((part, getattr(whole, key)) for part, key in parts.items())
        yield _family(f"field_{period}_heat_mwh", text, "part", of_field)
        by_name = zip((one.subfield for one in account.subfields), own, strict=True)
        rows = ((name, part, getattr(energies, key)) for name, energies in by_name for part, key in parts.items())
        yield _family(f"subfield_{period}_heat_mwh", text, "subfield part", rows)
    shares = (("month", account.months[-1].usable_share), ("year", account.usable_share))
    yield _family("usable_share_ratio", "Of a little more light, the part that becomes steam.", "period", shares)
    losses = ((one.subfield, one.night_loss_w_m) for one in account.subfields)
    yield _family("night_loss_watts_per_meter", "Of receiver, at reference conditions.", "subfield", losses)


def _hydrogen(state: HydrogenState) -> Iterator[Metric]:
    counts = (("measured", state.spans_measured), ("hydrogen", state.spans_with_hydrogen))
    yield _family("hot_spans", "Spans measured out of focus by day, and those with hydrogen.", "finding", counts)
    yield _family("field_hydrogen_loss_watts", "What it loses in them, at 350 °C.", "", [(state.hydrogen_loss_w,)])
    ratios = ((place.span, place.loss_w / place.receiver_model_w) for place in state.along)
    yield _family("span_hot_loss_ratio", "Loss at 350 °C over the receiver model's, by place.", "span", ratios)


class _Readings(Collector):
    def __init__(self, records: FieldRecords, status: ServiceStatus, failed_logins: int) -> None:
        self._records = records
        self._status = status
        self._failed_logins = failed_logins

    def collect(self) -> Iterator[Metric]:
        yield from self._field()
        yield from self._service()
        yield from self._troubles()
        states = Counter(item.state for item in self._records.work_list().items)
        yield _family(
            "work_items", "Items of every kind on the work list.", "state", ((s, states[s]) for s in get_args(State))
        )

    def _troubles(self) -> Iterator[Metric]:
        records = self._records
        status = self._status
        now = Counter[str](trouble.kind for trouble in status.troubles() if not trouble.slight)
        ever = Counter[str](loss.kind for loss in records.samples.losses.all())
        yield _family("troubles", "What is lacking now, or was lost this week.", "kind", ((k, now[k]) for k in KINDS))
        yield _family("losses_total", "Losses of data ever noted.", "kind", ((k, ever[k]) for k in get_args(LossKind)))
        yield _family(
            "disk_free_bytes", "On the data folder's disk.", "", [(shutil.disk_usage(status.folder.path).free,)]
        )
        yield _family("failed_logins_total", "Wrong tokens since the start.", "", [(self._failed_logins,)])

    def _field(self) -> Iterator[Metric]:
        store = self._records.nights
        subfield = {loop.name: loop.subfield for loop in self._records.plant.field.loops}
        if not (latest := store.diagnosis()):
            return
        night = store.result(latest[0])
        found = latest[1]
        yield from _by_day(found.by_day) if found.by_day else ()
        yield from _account(account) if (account := store.account()) else ()
        lasting = ((one.kind, one.subfield or "", 1) for one in found.events if not one.until)
        yield _family(
            "field_event_info", "Each event that lasts. The whole field has no subfield.", "kind subfield", lasting
        )
        for rows, name, part, text in (
            (
                night.loops if night else (),
                "mass_flow_kg_per_second",
                "mass_flow_kg_s",
                "Flow in the latest night.",
            ),
            (night.loops if night else (), "heat_loss_watts", "heat_loss_w", "Heat loss in the latest night."),
            (
                found.ranking,
                "excess_loss_watts",
                "excess_loss_w",
                "Loss above a sound loop's, at reference conditions.",
            ),
            (found.ranking, "excess_loss_u95_watts", "excess_loss_u95_w", "Half-width of its 95% interval."),
            (found.ranking, "reference_loss_watts", "reference_loss_w", "Whole loss at reference conditions."),
        ):
            yield _family(
                f"loop_{name}",
                text,
                "loop subfield",
                ((r.loop, subfield[r.loop], getattr(r, part)) for r in rows if r.loop in subfield),
            )
        verdicts = ((r.loop, subfield[r.loop], r.verdict, r.span or "", 1) for r in found.ranking if r.loop in subfield)
        yield _family("loop_verdict_info", "Each loop's verdict.", "loop subfield verdict span", verdicts)
        yield _family(
            "sensor_fault_info",
            "Each faulty sensor.",
            "tag loop fault",
            ((s.tag, s.loop, s.fault, 1) for s in found.sensors),
        )
        levels = ((t.subfield, t.sound_loss_w) for t in found.trends if t.subfield)
        yield _family("sound_loop_loss_watts", "A sound loop's loss at reference conditions.", "subfield", levels)
        if found.state:
            yield from _state(found.state)
        if found.hydrogen:
            yield from _hydrogen(found.hydrogen)

    def _service(self) -> Iterator[Metric]:
        records = self._records
        status = self._status
        now_s = time.time()
        states = status.source_states
        nights = records.nights.published()
        yield _family(
            "stored_samples_total", "Samples stored since the start.", "source", ((s.name, s.stored) for s in states)
        )
        dropped = ((s.name, cause, s.dropped[cause]) for s in states for cause in CAUSES)
        yield _family(
            "dropped_samples_total", "Samples and messages that the analysis will not see.", "source cause", dropped
        )
        yield _family(
            "consumer_lag_messages",
            "Messages in Kafka not yet read.",
            "source",
            ((s.name, s.lag_messages) for s in states),
        )
        yield _family(
            "ready_boolean",
            "Whether each source, and the job, is working.",
            "part",
            ((s.name, int(s.ready)) for s in status.states),
        )
        newest_ns = records.samples.newest_sample_ns()
        for name, text, time_ns in (
            ("sample", "the newest sample's time", newest_ns),
            ("night", "the sunrise of the latest night analysed", self._sunrise_ns([n.date for n in nights])),
            (
                "usable_night",
                "the sunrise of the latest usable night",
                self._sunrise_ns([n.date for n in nights if n.usable]),
            ),
        ):
            yield _family(f"last_{name}_age_seconds", f"Time since {text}.", "", [(time_ns and now_s - time_ns / 1e9,)])
        yield _family(
            "job_duration_seconds",
            "How long the last run of the nightly job took.",
            "",
            [(status.job.last_duration_s,)],
        )
        yield _family("measured_nights_total", "Nights measured since the start.", "", [(status.job.nights_measured,)])
        yield _family(
            "open_alerts", "Alerts neither acknowledged nor closed.", "", [(len(records.alerts.alerts(True)),)]
        )
        yield _family(
            "undelivered_alerts",
            "Alerts that some target has not taken yet.",
            "",
            [(len(records.alerts.pending()),)],
        )

    def _sunrise_ns(self, nights: list[date]) -> int | None:
        return dark_bounds_ns(self._records.plant, nights[-1])[1] if nights else None


@router.get("/metrics", response_class=Response)
def metrics(records: Records, status: Status, request: Request) -> Response:
    """In Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Readings(records, status, request.app.state.failed_logins.count))
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz", responses={503: {"description": "A source or the job is not working."}})
def ready(status: Status, request: Request) -> Response:
    """Every source is connected and the job works. The details need reading rights."""
    parts = {s.name: {"ready": s.ready} | ({"detail": s.detail} if request.state.right else {}) for s in status.states}
    all_ready = all(state.ready for state in status.states)
    return JSONResponse({"ready": all_ready, "parts": parts}, 200 if all_ready else 503)
