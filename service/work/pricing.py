"""The ranking with the work list's advice, cost and tubes, so that no page, export, alert or route says otherwise."""

from dataclasses import replace

from heatloss.diagnosis.findings.economics import together
from heatloss.diagnosis.results import Cost, Diagnosis, LoopFinding
from service.plant.loading import Plant
from service.work.items import WorkList, nothing_to_order


def as_planned(plant: Plant, found: Diagnosis, work: WorkList) -> Diagnosis:
    """Without records or surveys, this changes nothing."""
    to_repair = {(item.loop, item.span): work.costs[item.id] for item in work.items if item.to_repair}

    def of_span(loop: str, span: str, cost: Cost | None) -> Cost | None:
        """One that is not to be repaired is only on watch, has been set aside, or is repaired already."""
        if (loop, span) in to_repair or not cost:
            return to_repair.get((loop, span))
        return (
            nothing_to_order(plant, cost) if (loop, span) in work.repaired else together(plant.operation, [cost], False)
        )

    def planned(row: LoopFinding) -> LoopFinding:
        if not row.cost and row.loop not in work.jobs:
            return row
        spans = tuple(replace(span, cost=of_span(row.loop, span.span, span.cost)) for span in row.spans)
        worst = [span for span in spans if span.verdict == row.verdict and span.cost]
        waiting = together(
            plant.operation, [span.cost for span in worst if span.cost] or [row.cost or Cost(0, 0)], False
        )
        cost = work.jobs.get(row.loop) or (waiting if waiting.tubes else nothing_to_order(plant, waiting))
        due = [span for span in worst if (row.loop, span.span) in to_repair]
        if due and (row.loop, row.span) not in to_repair:  # the row names the span whose repair it prices
            first = max(due, key=lambda span: span.cost.heat_mwh_per_year if span.cost else 0)
            row = replace(row, span=first.span, since=first.since, kind=first.kind)
        return replace(row, cost=cost, spans=spans)

    return replace(found, ranking=tuple(map(planned, found.ranking)))
