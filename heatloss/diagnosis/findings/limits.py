"""What the data could not have shown. The smallest faults come from the same rule that gives the verdicts."""

from collections.abc import Iterator

import numpy as np

from heatloss.diagnosis.findings.verdicts import C
from heatloss.diagnosis.flow_log import FlowLog
from heatloss.diagnosis.model.header import HeaderOrder
from heatloss.diagnosis.model.intact import FEWEST_LOOPS
from heatloss.diagnosis.posterior.history import History
from heatloss.diagnosis.posterior.steps import SIZE, step_classes, step_odds
from heatloss.diagnosis.results import LoopFinding, Reason
from tof.arrays import Bools, Floats
from tof.media.field import Field

VARIED_FLOW = 1.25  # highest over lowest; less leaves offsets and old faults hard to part


def smallest_old_w(history: History) -> Floats:
    """(loops, spans): the excess that would just be `vacuum_loss`, were all else in the loop usual."""
    assert history.baselines
    classes, baselines = history.classes, history.baselines
    return _just_flagged_w(
        baselines.prior, classes.mean_kw, classes.variance_kw2, classes.failed, baselines.resolution_kw
    )


def smallest_new_w(history: History) -> Floats:
    """Likewise the step, after three nights."""
    makes = [step_classes(tube) for tube in history.intact.tubes]
    mean_kw, variance_kw2 = (
        np.array([[one.mean @ SIZE] for one in makes]),
        np.array([[one.sigma**2 @ SIZE**2] for one in makes]),
    )
    return _just_flagged_w(
        step_odds(makes[0]), mean_kw, variance_kw2, makes[0].tubes > 0, history.smoother.step_sigma_kw
    )


def _just_flagged_w(prior: Floats, mean_kw: Floats, variance_kw2: Floats, failed: Bools, sigma_kw: Floats) -> Floats:
    """By bisection. The classes are on the last axis of all but `sigma_kw`, where NaN gives NaN."""
    variance_kw2, low_kw, high_kw = variance_kw2 + sigma_kw[..., None] ** 2, 0 * sigma_kw, 10 * sigma_kw + 1
    for _ in range(10):
        middle_kw = (low_kw + high_kw) / 2
        odds = prior * np.exp(-((middle_kw[..., None] - mean_kw) ** 2) / variance_kw2 / 2) / np.sqrt(variance_kw2)
        flagged = odds @ failed > C.raise_flag * odds.sum(axis=2)
        low_kw, high_kw = np.where(flagged, low_kw, middle_kw), np.where(flagged, middle_kw, high_kw)
    return 1000 * high_kw


def limits(field: Field, order: HeaderOrder, ranking: tuple[LoopFinding, ...], flows: FlowLog) -> Iterator[Reason]:
    """For the typical loop."""
    old_w = [row.smallest_old_fault_w for row in ranking if row.smallest_old_fault_w]
    new_w = [row.smallest_new_fault_w for row in ranking if row.smallest_new_fault_w]
    if not old_w:
        yield Reason("no_verdicts")
        return
    smallest = {"old": float(np.median(old_w))} | ({"new": float(np.median(new_w))} if new_w else {})
    yield Reason("smallest" if new_w else "smallest_old", dict(smallest))
    if len(field.loops) < FEWEST_LOOPS:
        yield Reason("few_loops")
    low_kg_s, high_kg_s = flows.flow_range_kg_s
    if high_kg_s < VARIED_FLOW * low_kg_s:
        yield Reason("one_flow", {"flow": low_kg_s})
    if unseen := sum(part.last_receiver - part.first_receiver + 1 for row in ranking for part in row.out_of_sight):
        yield Reason("out_of_sight", {"count": unseen})
    if len(order.trusted) < len(order.stated):
        yield Reason("order_belied")
    elif len(field.loops) >= FEWEST_LOOPS and any(
        loop.has_inlet_span and not loop.header_place for loop in field.loops
    ):
        yield Reason("order_unknown")
