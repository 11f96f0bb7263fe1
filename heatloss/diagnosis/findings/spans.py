"""From the rulings on a loop's stretches to its findings: sizes, kinds, places and hot hours."""

from dataclasses import dataclass, replace
from math import isnan

from heatloss.diagnosis.findings.economics import receivers_between
from heatloss.diagnosis.findings.estimates import Estimate, Stretches, Watts
from heatloss.diagnosis.findings.kinds import HotSpan, Loss, failed_receivers, loss_of
from heatloss.diagnosis.findings.verdicts import Judge
from heatloss.diagnosis.results import FLAGGED, Reason, SpanFinding


@dataclass(frozen=True)
class Judged:
    """`loss` is None unless the stretch is flagged."""

    estimate: Estimate
    finding: SpanFinding
    loss: Loss | None = None


def judged_spans(judge: Judge, stretches: Stretches, hot: dict[int, HotSpan]) -> list[Judged]:
    """A stretch across a dead sensor stands in for its spans, unless the fault was placed before the sensor died.

    The inlet's comes last, and only where it is in sight. `hot` is by span.
    """
    inlet, *found = (_judged(judge, one, hot.get(one.last)) for one in stretches.single)
    for stretch in stretches.merged:
        inside = [one for one in found if stretch.first <= one.estimate.first < stretch.last]
        if all(one.finding.verdict != "vacuum_loss" for one in inside):
            found = [one for one in found if one not in inside] + [_judged(judge, stretch, None)]
    return sorted(found, key=lambda one: one.estimate.first) + [inlet] * (not isnan(inlet.estimate.resolution_w))


def _judged(judge: Judge, e: Estimate, hot: HotSpan | None) -> Judged:
    where = receivers_between(judge.loop, judge.loop.position_m(e.first), judge.loop.position_m(e.last))
    receivers = sum(part.last_receiver - part.first_receiver + 1 for part in where)
    ruling = judge.ruling(
        e,
        receivers or round((judge.loop.position_m(e.last) - judge.loop.position_m(e.first)) / judge.tube.tube.length_m),
    )
    if not ruling.excess:
        return Judged(
            e, SpanFinding(judge.name(e), "unknown", None, None, None, None, where, "", reasons=ruling.reasons)
        )

    def rounded(size: Watts | None) -> tuple[int | None, int | None]:
        return (round(size.mean), round(judge.u95_w(size, e))) if size else (None, None)

    size, rise = rounded(ruling.excess), rounded(ruling.rise)
    loss = loss_of(judge.tube, e, ruling.excess.mean) if ruling.verdict in FLAGGED else None
    reasons = [replace(one, figures=one.figures | {"size": size, "rise": rise}) for one in ruling.reasons]
    as_gas = Loss("gas", max(ruling.excess.mean, 0))
    if hot and hot.is_hydrogen:
        size = max(size[0] or 0, 0), size[1]  # hydrogen in all loops can raise the nights' baseline above this span
        at_night = loss if loss and ruling.verdict == "vacuum_loss" else as_gas
        loss = replace(at_night, kind="hydrogen", hydrogen_w=hot.hydrogen_at_reference_w)
        figures = {"span": judge.name(e), "hot": (round(hot.excess_w), round(hot.excess_u95_w)), "size": size}
        reasons = [*reasons * (ruling.verdict == "vacuum_loss"), Reason("hydrogen", figures)]
        ruling = replace(
            ruling,
            verdict="vacuum_loss",
            probability=1.0,
            since=ruling.since if ruling.verdict == "vacuum_loss" else None,
        )
    elif loss and ruling.verdict == "vacuum_loss":
        reasons.append(Reason(f"kind_{loss.kind}"))
    elif hot and hot.may_be_hydrogen:
        reasons = [
            Reason("one_hot_day", {"span": judge.name(e), "hot": (round(hot.excess_w), round(hot.excess_u95_w))})
        ]
        ruling, loss = replace(ruling, verdict="watch"), as_gas
    if e.replaced:
        reasons.append(Reason("not_cured" if loss else "cured", {"day": e.replaced}))
    finding = SpanFinding(
        judge.name(e),
        ruling.verdict,
        ruling.since,
        *size,
        failed_receivers(judge.tube, loss, size[1] or 0, receivers) if loss else None,
        where,
        "",
        loss.kind if loss else None,
        *rise,
        hot_excess_loss_w=round(hot.excess_w) if hot else None,
        hot_excess_loss_u95_w=round(hot.excess_u95_w) if hot else None,
        probability=round(min(ruling.probability or 0, 0.999), 3),
        reasons=tuple(reasons),
    )
    return Judged(e, finding, loss)
