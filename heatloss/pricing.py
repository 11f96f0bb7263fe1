"""A diagnosis at today's prices. Only its energy and its tubes are stored, so a new price needs no night again."""

from dataclasses import replace

from heatloss.diagnosis.findings.economics import Operation, Prices, together
from heatloss.diagnosis.results import Diagnosis, FieldState, LoopFinding, Reason
from heatloss.wording import in_words


def priced(found: Diagnosis, operation: Operation) -> Diagnosis:
    ranking = tuple(_priced_loop(row, operation) if row.cost else row for row in found.ranking)
    return replace(found, ranking=ranking, state=found.state and _priced_state(found.state, operation.prices))


def _priced_loop(row: LoopFinding, operation: Operation) -> LoopFinding:
    spans = tuple(
        replace(span, cost=span.cost and together(operation, [span.cost], span.verdict == "vacuum_loss"))
        for span in row.spans
    )
    worst = [span.cost for span in spans if span.cost and span.verdict == row.verdict]
    costs = worst or list(filter(None, [row.cost]))  # format 1 kept no span's own cost
    return replace(row, spans=spans, cost=together(operation, costs, row.verdict == "vacuum_loss"))


def _priced_state(state: FieldState, prices: Prices | None) -> FieldState:
    cost: dict[str, object] = {"heat": state.heat_mwh_per_year, "electricity": state.electricity_mwh_per_year}
    money = round(state.electricity_mwh_per_year * prices.electricity_per_mwh) if prices else None
    said = (
        Reason("cost_in_money", cost | {"money": money, "currency": prices.currency})
        if prices
        else Reason("cost", cost)
    )
    reasons = tuple(said if one.key in ("cost", "cost_in_money") else one for one in state.reasons)
    summary = in_words(reasons) or state.summary
    return replace(
        state, money_per_year=money, currency=prices.currency if prices else None, reasons=reasons, summary=summary
    )
