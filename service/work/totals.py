"""What the work list adds up to. Every page and route that gives a total takes it from here."""

from dataclasses import dataclass

from service.work.items import WorkItem


@dataclass(frozen=True)
class Part:
    items: int
    tubes: int
    electricity_mwh_per_year: float
    money_per_year: float | None
    currency: str | None

    @classmethod
    def of(cls, items: list[WorkItem]) -> "Part":
        currency = next((item.currency for item in items), None)
        return cls(
            len(items),
            sum(item.tubes_to_order for item in items),
            round(sum(item.electricity_mwh_per_year for item in items), 2),
            sum(item.money_per_year or 0 for item in items) if currency else None,
            currency,
        )


@dataclass(frozen=True)
class Totals:
    """Of the items that are to be repaired. The first two parts add up to the third."""

    by_nights: Part
    by_camera_only: Part
    to_repair: Part


def totals_of(items: list[WorkItem]) -> Totals:
    due = [item for item in items if item.to_repair]
    by_nights = [item for item in due if item.verdict == "vacuum_loss"]
    return Totals(Part.of(by_nights), Part.of([item for item in due if item.verdict != "vacuum_loss"]), Part.of(due))
