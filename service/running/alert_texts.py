"""What each alert says: where, how much, since when, and what to do."""

from datetime import date, datetime

from heatloss.diagnosis.results import Cost, HydrogenState, LoopFinding, SensorFinding, SpanFinding
from heatloss.digits import with_interval
from service.defects import Defect
from service.language.catalogue import N_
from service.storage.records.alerts import FROM_THE_START, Alert, NewAlert
from service.wording import ADVICE, count_range, loop_path, places, size, yearly_cost

LINES_IN_SUMMARY = 30
IMPORTED = N_(
    "Import up to {day}: {usable} of {nights} nights usable. New or grown faults: {new}, old faults: {old}, sensor "
    "faults: {sensors}"
)
IMPORTED_AGAIN = N_("After an import. New or grown faults: {new}, old faults: {old}, sensor faults: {sensors}")
MANY_SENSORS = N_("{count} sensor faults in the night of {day}")
MANY_COLLECTORS = N_("{count} weak or idle collectors were found by the night of {day}")
MANY_OLD = N_("{count} old faults were found by the night of {day}")
STORM = N_("{count} spans failed together by the night of {day}, as in a storm")
_SINCE = N_("Since: {since}.")


def fault(night: date, row: LoopFinding, span: SpanFinding, before: Alert | None) -> NewAlert:
    whole = with_interval(span.excess_loss_w, span.excess_loss_u95_w, "W")
    where = N_("Where: loop {loop}, span {span} ({places}).") if span.where else N_("Where: loop {loop}, span {span}.")
    much = N_("How much: {whole} at 200 °C; failed receivers: {range}; about {cost} a year.")
    todo = N_("What to do: look at these receivers with an infrared camera, and record what you find.")
    lines = [
        where.format(loop=row.loop, span=span.span, places=places(span.where)),
        much.format(whole=whole, range=count_range(span.failed_receivers), cost=yearly_cost(span.cost)),
        _SINCE.format(since=span.since or FROM_THE_START),
        N_("Why:") + f" {span.evidence}",
        todo,
    ]
    if before:
        lines[1] += " " + N_("It is up from {whole}.").format(
            whole=with_interval(before.excess_loss_w, before.excess_loss_u95_w, "W")
        )
    if row.cost and row.cost.advice:
        advice = N_("Advice for the whole loop on {day}, if it is confirmed: {advice}.")
        lines[-1] += " " + advice.format(day=night, advice=ADVICE[row.cost.advice])
    title = (
        N_("{loop} {span}: the loss has grown to {size}")
        if before
        else N_("{loop} {span}: probable vacuum loss, {size}")
    )
    return NewAlert(
        kind="fault_grown" if before else "new_fault",
        title=title.format(loop=row.loop, span=span.span, size=whole if before else size(span)),
        body="\n".join(lines),
        path=loop_path(row.loop),
        loop=row.loop,
        subject=span.span,
        night=night,
        excess_loss_w=span.excess_loss_w,
        excess_loss_u95_w=span.excess_loss_u95_w,
    )


def sensor_fault(night: date, found: SensorFinding) -> NewAlert:
    where = N_("Where: sensor {tag}, loop {loop}.").format(tag=found.tag, loop=found.loop)
    body = f"{where}\n{_SINCE.format(since=found.since or FROM_THE_START)}\n{found.evidence}"
    title = N_("{tag}: sensor fault ({fault})").format(tag=found.tag, fault=found.fault)
    return NewAlert(
        kind="sensor_fault",
        title=title,
        body=body,
        path=loop_path(found.loop),
        loop=found.loop,
        subject=found.tag,
        night=night,
    )


def collector_fault(night: date, found: Defect, cost: Cost) -> NewAlert:
    much = N_("How much: about {cost} a year.").format(cost=yearly_cost(cost))
    return NewAlert(
        kind="collector_fault",
        title=N_("Loop {loop}: {title}").format(loop=found.loop, title=found.title),
        body=f"{much}\n{_SINCE.format(since=found.since or FROM_THE_START)}\n{found.remark}",
        path=loop_path(found.loop),
        loop=found.loop,
        subject=found.subject,
        night=night,
    )


def no_usable_night(night: date, since: date, reason: str | None) -> NewAlert:
    drought = N_("No night has been usable for {days} days, since {day}, so new faults go unseen.")
    body = drought.format(days=(night - since).days, day=since) + "\n" + N_("Last night:") + f" {reason}"
    return NewAlert(
        kind="no_usable_night", title=N_("No usable night for a week"), body=body, path="/data", night=night
    )


def no_data(since: datetime) -> NewAlert:
    silence = N_("No sample has arrived since {day} {time} {zone}.").format(
        day=since.date(), time=f"{since:%H:%M}", zone=since.tzname()
    )
    body = silence + "\n" + N_("What to do: check the sources on the data page.")
    return NewAlert(kind="no_data", title=N_("No data is arriving"), body=body, path="/data")


def summary(night: date, title: str, alerts: list[NewAlert], hydrogen: HydrogenState | None = None) -> NewAlert:
    alerts = sorted(alerts, key=lambda alert: alert.is_old_fault)
    lines = [
        N_("{title} (old)").format(title=alert.title) if alert.is_old_fault else alert.title
        for alert in alerts[:LINES_IN_SUMMARY]
    ] or [N_("Nothing new was found.")]
    if len(alerts) > LINES_IN_SUMMARY:
        lines.append(N_("And {count} more.").format(count=len(alerts) - LINES_IN_SUMMARY))
    if hydrogen:
        lines.append(hydrogen.summary)
    if alerts:
        lines.append(N_("What to do: the planner's page has the place, the date and the advice for each."))
    return NewAlert(kind="summary", title=title, body="\n".join(lines), path="/planner", night=night)
