"""What each alert says: where, how much, since when, and what to do."""

from datetime import date, datetime

from heatloss.diagnosis.results import HydrogenState, LoopFinding, SensorFinding, SpanFinding
from heatloss.digits import with_interval
from service.storage.records.alerts import FROM_THE_START, Alert, NewAlert
from service.wording import ADVICE, count_range, loop_path, places, size, yearly_cost

LINES_IN_SUMMARY = 30


def fault(night: date, row: LoopFinding, span: SpanFinding, before: Alert | None) -> NewAlert:
    whole = with_interval(span.excess_loss_w, span.excess_loss_u95_w, "W")
    earlier = f", up from {with_interval(before.excess_loss_w, before.excess_loss_u95_w, 'W')}" if before else ""
    advice = (
        f" If it is confirmed, for the loop as a whole: {ADVICE[row.cost.advice].lower()}."
        if row.cost and row.cost.advice
        else ""
    )
    lines = (
        f"Where: loop {row.loop}, span {span.span}{f' ({places(span.where)})' if span.where else ''}.",
        f"How much: {whole} at 200 °C{earlier}; failed receivers: {count_range(span.failed_receivers)}; "
        f"about {yearly_cost(span.cost)} a year.",
        f"Since: {span.since or FROM_THE_START}.",
        f"Why: {span.evidence}",
        f"What to do: look at these receivers with an infrared camera, and record what you find.{advice}",
    )
    news = f"the loss has grown to {whole}" if before else f"probable vacuum loss, {size(span)}"
    return NewAlert(
        kind="fault_grown" if before else "new_fault",
        title=f"{row.loop} {span.span}: {news}",
        body="\n".join(lines),
        path=loop_path(row.loop),
        loop=row.loop,
        subject=span.span,
        night=night,
        excess_loss_w=span.excess_loss_w,
        excess_loss_u95_w=span.excess_loss_u95_w,
    )


def sensor_fault(night: date, found: SensorFinding) -> NewAlert:
    body = f"Where: sensor {found.tag}, loop {found.loop}.\nSince: {found.since or FROM_THE_START}.\n{found.evidence}"
    title = f"{found.tag}: sensor fault ({found.fault})"
    return NewAlert(
        kind="sensor_fault",
        title=title,
        body=body,
        path=loop_path(found.loop),
        loop=found.loop,
        subject=found.tag,
        night=night,
    )


def no_usable_night(night: date, since: date, reason: str | None) -> NewAlert:
    body = (
        f"No night has been usable for {(night - since).days} days, since {since}, so new faults go unseen.\nLast "
        f"night: {reason}"
    )
    return NewAlert(kind="no_usable_night", title="No usable night for a week", body=body, path="/data", night=night)


def no_data(since: datetime) -> NewAlert:
    body = f"No sample has arrived since {since:%Y-%m-%d %H:%M %Z}.\nWhat to do: check the sources on the data page."
    return NewAlert(kind="no_data", title="No data is arriving", body=body, path="/data")


def summary(night: date, title: str, alerts: list[NewAlert], hydrogen: HydrogenState | None = None) -> NewAlert:
    alerts = sorted(alerts, key=lambda alert: alert.is_old_fault)
    lines = [alert.title + " (old)" * alert.is_old_fault for alert in alerts[:LINES_IN_SUMMARY]] or [
        "Nothing new was found."
    ]
    if len(alerts) > LINES_IN_SUMMARY:
        lines.append(f"And {len(alerts) - LINES_IN_SUMMARY} more.")
    if hydrogen:
        lines.append(hydrogen.summary)
    if alerts:
        lines.append("What to do: the planner's page has the place, the date and the advice for each.")
    return NewAlert(kind="summary", title=title, body="\n".join(lines), path="/planner", night=night)
