"""Puts the loops in order, worst first, and says what the data could not have shown."""

from dataclasses import dataclass, replace
from math import hypot, inf, isnan

import numpy as np

from heatloss.diagnosis.findings.economics import Operation, price, receivers_between
from heatloss.diagnosis.findings.verdicts import NEW_SIGMAS, OLD_SIGMAS, SMALLEST_NEW, Judge, Judged
from heatloss.diagnosis.flow_log import FlowLog
from heatloss.diagnosis.level import SHORTEST_TREND_D, YEAR_D
from heatloss.diagnosis.memory.estimates import Estimate, Stretches, stretch_estimates
from heatloss.diagnosis.memory.tracking import EXCESS, Tracker
from heatloss.diagnosis.model.header import Headers
from heatloss.diagnosis.model.sound import FEWEST_LOOPS, SoundField
from heatloss.diagnosis.model.unknowns import Normal
from heatloss.diagnosis.old import baseline as old
from heatloss.diagnosis.old.layout import SPANS
from heatloss.diagnosis.results import FLAGGED, VERDICTS, Cost, LoopFinding, ReceiverRange
from heatloss.night.peak_method import FLAGGED_QUADRANT, QUADRANT_ADVICE, PeakResult, flagged_ranks, quadrants
from tof.arrays import Z95, Floats
from tof.media.field import Field, Loop

VARIED_FLOW = 1.25  # highest over lowest; less leaves offsets and old faults hard to part


@dataclass(frozen=True)
class Estimates:
    """For each loop; losses in W."""

    stretches: list[Stretches]
    reference_w: Floats  # from the first sensor to the last
    trend_w_d: Normal | None
    step_sigma_w: Floats

    @classmethod
    def of(cls, field: Field, tracker: Tracker, baseline: old.Baseline) -> "Estimates":
        above_kw = np.einsum("lc,lcp->lp", baseline.cases.weight, baseline.above @ old.EXCESS)[:, SPANS]
        span_kw = baseline.floor_kw + above_kw + tracker.steps(*EXCESS).mean
        return cls(
            stretch_estimates(field, tracker, baseline),
            1000 * np.nansum(span_kw[:, 1:], axis=1),
            tracker.trend_w_d() if tracker.tracked_d >= SHORTEST_TREND_D else None,
            1000 * np.fmax.reduce(tracker.history.step_sigma_kw, axis=1),
        )


def rank(
    sound: SoundField, operation: Operation, estimates: Estimates | None, flows: FlowLog
) -> tuple[LoopFinding, ...]:
    """By verdict, then by excess loss; loops without a verdict by their heat loss."""
    peaks, rows = flows.peak_averages, []
    places = flagged_ranks(peaks)
    for at, (loop, quadrant) in enumerate(zip(sound.field.loops, quadrants(peaks), strict=True)):
        why = (
            f"A verdict needs {FEWEST_LOOPS} loops or more measured in one dated night."
            if flows.flow_sigma[at]
            else "It has not been measured."
        )
        row = LoopFinding(
            loop=loop.name,
            evidence=why,
            peak_method_flag=quadrant == FLAGGED_QUADRANT,
            peak_method_quadrant=quadrant,
            peak_method_advice=QUADRANT_ADVICE[quadrant] if quadrant else None,
            peak_method=PeakResult.rounded(peaks[at]),
            peak_method_rank=places.get(at),
        )
        if estimates and not all(isnan(e.resolution_w) for e in estimates.stretches[at].single):
            row = _judged(row, Judge(sound, loop, float(flows.flow_sigma[at]), flows.nights), operation, estimates, at)
        rows.append(row)
    loss_w = np.nan_to_num(flows.heat_loss_w, nan=-np.inf)
    order = sorted(
        range(len(rows)), key=lambda at: (VERDICTS.index(rows[at].verdict), -(rows[at].excess_loss_w or 0), -loss_w[at])
    )
    return tuple(replace(rows[at], rank=place) for place, at in enumerate(order, 1))


def _spans(judge: Judge, stretches: Stretches) -> list[Judged]:
    """A stretch across a dead sensor stands in for its spans, unless the fault was placed before the sensor died.

    The inlet's comes last, and only where it is in sight.
    """
    inlet, *found = map(judge.judged, stretches.single)
    for stretch in stretches.merged:
        inside = [one for one in found if stretch.first <= one.estimate.first < stretch.last]
        if all(one.finding.verdict != "vacuum_loss" for one in inside):
            found = [one for one in found if one not in inside] + [judge.judged(stretch)]
    return sorted(found, key=lambda one: one.estimate.first) + [inlet] * (not isnan(inlet.estimate.resolution_w))


def _judged(row: LoopFinding, judge: Judge, operation: Operation, estimates: Estimates, at: int) -> LoopFinding:
    spans, trend = _spans(judge, estimates.stretches[at]), estimates.trend_w_d
    verdict = min((one.finding.verdict for one in spans), key=VERDICTS.index)
    worst = sorted(
        (one for one in spans if one.finding.verdict == verdict), key=lambda one: -(one.finding.excess_loss_w or 0)
    )
    old_w = round(OLD_SIGMAS * float(np.nanmedian([one.estimate.resolution_w for one in spans])), -1)
    new_w = max(NEW_SIGMAS * float(estimates.step_sigma_w[at]), SMALLEST_NEW * judge.sound.air_filled_w)
    known = verdict != "unknown"
    repairs = [f"Span {one.finding.span}: {one.finding.evidence}" for one in spans if one.estimate.replaced]
    row = replace(
        row,
        verdict=verdict,
        evidence=" ".join(repairs) or f"No excess loss shows; an old fault would from {old_w:,.0f} W.",
        excess_loss_w=sum(one.finding.excess_loss_w or 0 for one in worst) if known else None,
        excess_loss_u95_w=round(hypot(*(one.finding.excess_loss_u95_w or 0 for one in worst))) if known else None,
        reference_loss_w=round(estimates.reference_w[at]),
        trend_w_per_year=round(trend.mean[at] * YEAR_D) if trend else None,
        trend_u95_w_per_year=round(Z95 * trend.sigma[at] * YEAR_D) if trend else None,
        smallest_old_fault_w=old_w,
        smallest_new_fault_w=None if isnan(new_w) else round(new_w, -1),
        out_of_sight=_out_of_sight(judge.loop, estimates.stretches[at].single),
        spans=tuple(
            replace(one.finding, cost=_cost(judge, operation, [one])) if one.loss else one.finding for one in spans
        ),
    )
    return _flagged(row, judge, operation, worst) if verdict in FLAGGED else row


def _flagged(row: LoopFinding, judge: Judge, operation: Operation, worst: list[Judged]) -> LoopFinding:
    counts = [one.finding.failed_receivers for one in worst if one.finding.failed_receivers]
    return replace(
        row,
        span=worst[0].finding.span,
        since=worst[0].finding.since,
        kind=worst[0].finding.kind,
        failed_receivers=(sum(fewest for fewest, _ in counts), sum(most for _, most in counts)),
        evidence=" ".join(one.finding.evidence for one in worst),
        cost=_cost(judge, operation, worst),
    )


def _cost(judge: Judge, operation: Operation, spans: list[Judged]) -> Cost:
    faults = [
        (one.loss, operation.fluid_c(judge.loop, one.estimate.first, one.estimate.last)) for one in spans if one.loss
    ]
    return price(judge.sound, operation, faults, spans[0].finding.verdict == "vacuum_loss")


def _out_of_sight(loop: Loop, spans: list[Estimate]) -> tuple[ReceiverRange, ...]:
    """The receivers before the first span that has been measured, and after the last."""
    seen = [e for e in spans if not isnan(e.resolution_w)]
    before, after = loop.position_m(seen[0].first), loop.position_m(seen[-1].last)
    return receivers_between(loop, -inf, before) + receivers_between(loop, after, inf)


def limits(field: Field, headers: Headers, ranking: tuple[LoopFinding, ...], flows: FlowLog) -> tuple[str, ...]:
    """In sentences, for the typical loop."""
    old_w = [row.smallest_old_fault_w for row in ranking if row.smallest_old_fault_w]
    new_w = [row.smallest_new_fault_w for row in ranking if row.smallest_new_fault_w]
    if not old_w:
        return (f"No verdicts yet: they need a usable, dated night with {FEWEST_LOOPS} loops or more to compare.",)
    sentences = [
        f"A fault older than the data shows from about {np.median(old_w):,.0f} W, "
        + (f"and a new one from {np.median(new_w):,.0f} W." if new_w else "and a new one needs more nights.")
    ]
    low_kg_s, high_kg_s = flows.flow_range_kg_s
    if high_kg_s < VARIED_FLOW * low_kg_s:
        sentences.append(
            f"The flow has stayed near {low_kg_s:.1f} kg/s a loop, so a sensor's offset and an old fault look alike. "
            "Two nights at half or twice that flow would part them."
        )
    if unseen := sum(part.last_receiver - part.first_receiver + 1 for row in ranking for part in row.out_of_sight):
        sentences.append(f"{unseen:,} receivers are out of sight, before the first or beyond the last working sensor.")
    if len(headers.trusted) < len(headers.stated):
        sentences.append(
            "The oil's arrival does not, or not yet, bear out the loops' order along every header. "
            "Check loops_per_row and the order of the loops in the plant file."
        )
    elif any(loop.has_inlet_span and not loop.header_place for loop in field.loops):
        sentences.append("State loops_per_row in the plant file, and those before the first sensor come into sight.")
    return tuple(sentences)
