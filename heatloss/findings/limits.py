"""What the data could not have shown, and what would help most."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.common_mode import HeaderOrder
from heatloss.diagnosis.intact import FEWEST_LOOPS
from heatloss.diagnosis.posterior.history import SpanHistory
from heatloss.diagnosis.posterior.hypotheses import SIZE, step_classes, step_odds
from heatloss.diagnosis.verdict import VERDICT
from heatloss.findings.field_logs import FlowLog
from heatloss.origin import Assumed, Tuned
from heatloss.results import LoopFinding, Reason
from tof.arrays import Bools, Floats


@dataclass(frozen=True)
class _LimitsConstants:
    """A fault that would just be flagged is so half of the time. The margins, in sigmas, make that nine in ten."""

    old_margin: Tuned = 1.6
    new_margin: Tuned = 6.0  # its sigma leaves out the doubt whether a sensor has jumped, or lagging is wet
    varied_flow: Assumed = 1.25  # highest over lowest; less leaves offsets and old faults hard to part


C = _LimitsConstants()


def smallest_old_w(history: SpanHistory) -> Floats:
    """(loops, spans): by the same rule that gives the verdicts."""
    assert history.baselines
    classes = history.classes
    sigma_kw = history.baselines.resolution_kw
    just_kw = _just_flagged_kw(history.baselines.prior, classes.mean_kw, classes.variance_kw2, classes.failed, sigma_kw)
    return 1000 * (just_kw + C.old_margin * sigma_kw)


def smallest_new_w(history: SpanHistory) -> Floats:
    """Likewise the step, after three nights."""
    makes = [step_classes(tube) for tube in history.intact.tubes]
    mean_kw = np.array([[one.mean @ SIZE] for one in makes])
    variance_kw2 = np.array([[one.sigma**2 @ SIZE**2] for one in makes])
    sigma_kw = history.smoother.step_sigma_kw
    just_kw = _just_flagged_kw(step_odds(makes[0]), mean_kw, variance_kw2, makes[0].tubes > 0, sigma_kw)
    return 1000 * (just_kw + C.new_margin * sigma_kw)


def _just_flagged_kw(prior: Floats, mean_kw: Floats, variance_kw2: Floats, failed: Bools, sigma_kw: Floats) -> Floats:
    """By bisection. The classes are on the last axis of all but `sigma_kw`, where NaN gives NaN."""
    variance_kw2 = variance_kw2 + sigma_kw[..., None] ** 2
    low_kw = 0 * sigma_kw
    high_kw = 10 * sigma_kw + 1
    for _ in range(10):
        middle_kw = (low_kw + high_kw) / 2
        odds = prior * np.exp(-((middle_kw[..., None] - mean_kw) ** 2) / variance_kw2 / 2) / np.sqrt(variance_kw2)
        flagged = odds @ failed > VERDICT.raise_flag * odds.sum(axis=2)
        low_kw = np.where(flagged, low_kw, middle_kw)
        high_kw = np.where(flagged, middle_kw, high_kw)
    return high_kw


def limits(
    history: SpanHistory, order: HeaderOrder, ranking: tuple[LoopFinding, ...], flows: FlowLog
) -> Iterator[Reason]:
    """For the typical span."""
    field = history.intact.field
    spans = [span for row in ranking for span in row.spans]
    old_w = [span.smallest_old_fault_w for span in spans if span.smallest_old_fault_w]
    new_w = [span.smallest_new_fault_w for span in spans if span.smallest_new_fault_w]
    if not old_w:
        yield Reason("no_verdicts")
        return
    smallest = {"old": float(np.median(old_w))} | ({"new": float(np.median(new_w))} if new_w else {})
    yield Reason("smallest" if new_w else "smallest_old", dict(smallest))
    if len(field.loops) < FEWEST_LOOPS:
        yield Reason("few_loops")
    if remedies := list(_remedies(history, flows)):
        yield Reason("helps_most")
        yield from remedies
    if unseen := sum(part.last_receiver - part.first_receiver + 1 for row in ranking for part in row.out_of_sight):
        yield Reason("out_of_sight", {"count": unseen})
    if len(order.trusted) < len(order.stated):
        yield Reason("order_belied")
    elif len(field.loops) >= FEWEST_LOOPS and any(
        loop.has_inlet_span and not loop.header_place for loop in field.loops
    ):
        yield Reason("order_unknown")


def _remedies(history: SpanHistory, flows: FlowLog) -> Iterator[Reason]:
    """In the order of what each gains on simulated plants."""
    if history.inferred_wind is not None:
        yield Reason("no_weather")
    if flows.is_coarse:
        yield Reason("coarse_archive")
    low_kg_s, high_kg_s = flows.flow_range_kg_s
    if high_kg_s < C.varied_flow * low_kg_s:
        yield Reason("one_flow", {"flow": low_kg_s})
