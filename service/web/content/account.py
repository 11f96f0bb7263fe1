"""What the pages show of the heat account."""

from collections.abc import Sequence
from dataclasses import dataclass

from heatloss.results import AccountDay, Energies
from messages import Message
from service.charts import Chart, Line
from service.messages.language import _
from service.messages.wording import ENERGIES


@dataclass(frozen=True)
class _Step:
    """A bar of the waterfall. It lies from `left` on for `width`, both in percent of the widest extent."""

    key: str
    name: Message
    heat_mwh: float
    share: float  # of the available heat
    left: float
    width: float


def waterfall(periods: Sequence[Energies]) -> list[_Step]:
    """Of these days or months together: from the available heat, less each loss, to the delivered heat."""
    sums = {key: round(sum(getattr(one, key) for one in periods), 1) for key in ENERGIES}
    if (available_mwh := sums["available_mwh"]) <= 0:
        return []
    ends_mwh = {}
    left_mwh = available_mwh
    for key, heat_mwh in sums.items():
        is_loss = key not in ("available_mwh", "delivered_mwh")
        ends_mwh[key] = sorted((left_mwh - heat_mwh, left_mwh) if is_loss else (0, heat_mwh))
        left_mwh -= heat_mwh * is_loss
    lowest = min(low for low, _high in ends_mwh.values())
    scale = 100 / (max(high for _low, high in ends_mwh.values()) - lowest)
    return [
        _Step(key, ENERGIES[key], sums[key], sums[key] / available_mwh, scale * (low - lowest), scale * (high - low))
        for key, (low, high) in ends_mwh.items()
    ]


def days_chart(days: Sequence[AccountDay]) -> Chart | None:
    dates = [day.date for day in days]
    lines = [
        Line(ENERGIES[key], dates, [getattr(day, key) for day in days], style="both" if len(days) < 60 else "line")
        for key in ("available_mwh", "delivered_mwh")
    ]
    return Chart(_("Day by day"), _("Day"), _("Heat (MWh)"), lines) if len(days) > 1 else None
