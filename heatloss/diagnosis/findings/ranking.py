"""Puts the loops in order, worst first."""

from dataclasses import dataclass, replace
from math import hypot, inf, isnan

import numpy as np

from heatloss.diagnosis.findings.economics import Operation, as_at_night_w, price, receivers_between, together
from heatloss.diagnosis.findings.estimates import Estimate, Stretches, stretch_estimates
from heatloss.diagnosis.findings.kinds import HotSpan
from heatloss.diagnosis.findings.limits import smallest_new_w, smallest_old_w
from heatloss.diagnosis.findings.spans import Judged, judged_spans
from heatloss.diagnosis.findings.verdicts import Judge
from heatloss.diagnosis.flow_log import FlowLog
from heatloss.diagnosis.level import SHORTEST_TREND_D, YEAR_D
from heatloss.diagnosis.mixture.likelihood import AT_REFERENCE
from heatloss.diagnosis.mixture.posterior import Posterior
from heatloss.diagnosis.model.intact import IntactField
from heatloss.diagnosis.model.state import Normal
from heatloss.diagnosis.results import FLAGGED, VERDICTS, LoopFinding, Reason, ReceiverRange
from heatloss.diagnosis.smoother.onsets import History
from heatloss.night.peak_method import FLAGGED_QUADRANT, QUADRANT_ADVICE, PeakResult, flagged_ranks, quadrants
from tof.arrays import Z95, Bools, Floats, median
from tof.media.field import Loop


@dataclass(frozen=True)
class Estimates:
    """For each loop; losses in W."""

    stretches: list[Stretches]
    hot: list[dict[int, HotSpan]]
    reference_w: Floats  # from the first sensor to the last
    trend_w_d: Normal | None
    smallest_old_w: Floats
    smallest_new_w: Floats

    @classmethod
    def of(cls, history: History, posterior: Posterior, in_sight: Bools, hot: list[dict[int, HotSpan]]) -> "Estimates":
        own_kw = posterior.own.mean @ posterior.observed.variables.sums(AT_REFERENCE).T
        span_kw = posterior.floor_kw + own_kw + history.steps({"gas": 1.0, "bare": 1.0}).mean
        step_sigma_w = 1000 * median(np.where(in_sight, history.smoother.step_sigma_kw, np.nan), axis=1)
        return cls(
            stretch_estimates(history, posterior, in_sight),
            hot,
            1000 * np.nansum(span_kw[:, 1:], axis=1),
            history.trend_w_d() if history.tracked_d >= SHORTEST_TREND_D else None,
            median(np.where(in_sight, smallest_old_w(posterior), np.nan), axis=1),
            np.array(list(map(smallest_new_w, step_sigma_w.tolist(), posterior.observed.intact.tubes))),
        )


def rank(
    intact: IntactField, operation: Operation, estimates: Estimates | None, flows: FlowLog
) -> tuple[LoopFinding, ...]:
    """By verdict, then by excess loss; loops without a verdict by their heat loss."""
    peaks, rows, weights_w = flows.peak_averages, [], []
    places = flagged_ranks(peaks)
    for at, (loop, quadrant) in enumerate(zip(intact.field.loops, quadrants(peaks), strict=True)):
        row, weight_w = (
            LoopFinding(
                loop=loop.name,
                evidence="",
                reasons=(Reason("needs_a_date" if flows.flow_sigma[at] else "loop_not_measured"),),
                peak_method_flag=quadrant == FLAGGED_QUADRANT,
                peak_method_quadrant=quadrant,
                peak_method_advice=QUADRANT_ADVICE[quadrant] if quadrant else None,
                peak_method=PeakResult.rounded(peaks[at]),
                peak_method_rank=places.get(at),
            ),
            0.0,
        )
        if estimates and not all(isnan(e.resolution_w) for e in estimates.stretches[at].single):
            row, weight_w = _judged(
                row, Judge(intact.tubes[at], loop, float(flows.flow_sigma[at]), flows.fluid_c), operation, estimates, at
            )
        rows.append(row)
        weights_w.append(weight_w)
    loss_w = np.nan_to_num(flows.heat_loss_w, nan=-np.inf)
    order = sorted(range(len(rows)), key=lambda at: (VERDICTS.index(rows[at].verdict), -weights_w[at], -loss_w[at]))
    return tuple(replace(rows[at], rank=place) for place, at in enumerate(order, 1))


def _judged(
    row: LoopFinding, judge: Judge, operation: Operation, estimates: Estimates, at: int
) -> tuple[LoopFinding, float]:
    """Also what it is ranked by: its excess loss, and for hydrogen a loss at night that would cost as much."""

    def weight_w(one: Judged) -> float:
        day_c = operation.fluid_c(judge.loop, one.estimate.first, one.estimate.last)
        return (one.finding.excess_loss_w or 0) + (as_at_night_w(judge.tube, one.loss, day_c) if one.loss else 0)

    spans = [_priced(judge, operation, one) for one in judged_spans(judge, estimates.stretches[at], estimates.hot[at])]
    trend = estimates.trend_w_d
    verdict = min((one.finding.verdict for one in spans), key=VERDICTS.index)
    worst = sorted((one for one in spans if one.finding.verdict == verdict), key=lambda one: -weight_w(one))
    # What has been flagged could be seen.
    flagged = [
        one.finding
        for one in spans
        if one.loss and one.finding.verdict == "vacuum_loss" and one.loss.kind != "hydrogen"
    ]
    old_w = min([float(estimates.smallest_old_w[at]), *(f.excess_loss_w or inf for f in flagged if not f.rise_w)])
    new_w = min([float(estimates.smallest_new_w[at]), *(f.rise_w for f in flagged if f.rise_w)])
    told = [one.finding for one in spans if one.estimate.replaced or verdict == "unknown"]
    reasons = [reason for one in told for reason in (Reason("of_span", {"span": one.span}), *one.reasons)]
    row = replace(
        row,
        verdict=verdict,
        reasons=tuple(reasons) or (Reason("no_excess_in_loop", {"smallest": round(old_w, -1)}),),
        excess_loss_w=sum(one.finding.excess_loss_w or 0 for one in worst) if verdict != "unknown" else None,
        excess_loss_u95_w=round(hypot(*(one.finding.excess_loss_u95_w or 0 for one in worst)))
        if verdict != "unknown"
        else None,
        reference_loss_w=round(estimates.reference_w[at]),
        trend_w_per_year=round(trend.mean[at] * YEAR_D) if trend else None,
        trend_u95_w_per_year=round(Z95 * trend.sigma[at] * YEAR_D) if trend else None,
        smallest_old_fault_w=old_w // 10 * 10,
        smallest_new_fault_w=None if isnan(new_w) else new_w // 10 * 10,
        out_of_sight=_out_of_sight(judge.loop, estimates.stretches[at].single),
        spans=tuple(one.finding for one in spans),
    )
    return _flagged(row, operation, worst) if verdict in FLAGGED else row, sum(map(weight_w, worst))


def _flagged(row: LoopFinding, operation: Operation, worst: list[Judged]) -> LoopFinding:
    counts = [one.finding.failed_receivers for one in worst if one.finding.failed_receivers]
    return replace(
        row,
        span=worst[0].finding.span,
        since=worst[0].finding.since,
        kind=worst[0].finding.kind,
        failed_receivers=(sum(fewest for fewest, _ in counts), sum(most for _, most in counts)),
        reasons=tuple(reason for one in worst for reason in one.finding.reasons),
        cost=together(operation, [one.finding.cost for one in worst if one.finding.cost], row.verdict == "vacuum_loss"),
    )


def _priced(judge: Judge, operation: Operation, one: Judged) -> Judged:
    if not one.loss:
        return one
    day_c = operation.fluid_c(judge.loop, one.estimate.first, one.estimate.last)
    cost = price(judge.tube, operation, one.loss, day_c, one.finding.verdict == "vacuum_loss")
    return replace(one, finding=replace(one.finding, cost=cost))


def _out_of_sight(loop: Loop, spans: list[Estimate]) -> tuple[ReceiverRange, ...]:
    """The receivers before the first span that has been measured, and after the last."""
    seen = [e for e in spans if not isnan(e.resolution_w)]
    before, after = loop.position_m(seen[0].first), loop.position_m(seen[-1].last)
    return receivers_between(loop, -inf, before) + receivers_between(loop, after, inf)
