"""The ranking with the work list's advice, cost and tubes, so that no page, export, alert or route says otherwise."""

from dataclasses import replace

from heatloss.diagnosis.results import Cost, Diagnosis, LoopFinding
from heatloss.economics import together
from service.plant.loading import Plant
from service.work.items import WorkList


def as_planned(plant: Plant, found: Diagnosis, work: WorkList) -> Diagnosis:
    """Without records or surveys, this changes nothing."""
    to_repair = {(item.loop, item.span): work.costs[item.id] for item in work.items if item.to_repair}

    def waiting(cost: Cost | None) -> Cost | None:
        """It is only on watch, has been set aside, or is repaired already."""
        return cost and together(plant.operation, [cost], confirmed=False)

    def planned(row: LoopFinding) -> LoopFinding:
        if not row.cost and row.loop not in work.jobs:
            return row
        spans = tuple(replace(s, cost=to_repair.get((row.loop, s.span)) or waiting(s.cost)) for s in row.spans)
        return replace(row, cost=work.jobs.get(row.loop) or waiting(row.cost), spans=spans)

    return replace(found, ranking=tuple(map(planned, found.ranking)))
