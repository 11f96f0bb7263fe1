"""What the data could not have shown. The smallest faults come from the same rule that gives the verdicts."""

from collections.abc import Iterator
from math import isnan

import numpy as np

from heatloss.diagnosis.findings.estimates import Watts
from heatloss.diagnosis.findings.verdicts import C, step_probability
from heatloss.diagnosis.flow_log import FlowLog
from heatloss.diagnosis.mixture.likelihood import SPANS
from heatloss.diagnosis.mixture.posterior import Posterior
from heatloss.diagnosis.model.header import HeaderOrder
from heatloss.diagnosis.model.intact import FEWEST_LOOPS, TubeLosses
from heatloss.diagnosis.results import LoopFinding, Reason
from tof.arrays import Floats
from tof.media.field import Field

VARIED_FLOW = 1.25  # highest over lowest; less leaves offsets and old faults hard to part


def smallest_old_w(posterior: Posterior) -> Floats:
    """(loops, spans): the excess that would just be `vacuum_loss`, were all else in the loop usual."""
    choices, sigma_kw = posterior.choices, np.nan_to_num(posterior.resolution_kw, nan=1.0)[..., None]
    mean_kw, variance_kw2 = (
        choices.mean[:, SPANS, :, :2].sum(axis=3),
        choices.variance[:, SPANS, :, :2].sum(axis=3) + sigma_kw**2,
    )
    low_kw, high_kw = 0 * sigma_kw, 10 * sigma_kw + 1
    for _ in range(10):
        middle_kw = (low_kw + high_kw) / 2
        odds = np.exp(choices.log_prior[:, SPANS] - (middle_kw - mean_kw) ** 2 / variance_kw2 / 2) / np.sqrt(
            variance_kw2
        )
        flagged = odds[..., :1] < (1 - C.old_probability) * odds.sum(axis=2, keepdims=True)
        low_kw, high_kw = np.where(flagged, low_kw, middle_kw), np.where(flagged, middle_kw, high_kw)
    return 1000 * high_kw[..., 0]


def smallest_new_w(sigma_w: float, tube: TubeLosses) -> float:
    """The step that would just be `vacuum_loss` after three nights."""
    size_w = 3 * sigma_w
    while not isnan(size_w) and step_probability(Watts(size_w, sigma_w), tube) < C.new_probability:
        size_w *= 1.05
    return size_w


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
