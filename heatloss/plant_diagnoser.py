"""Joins what the loops show with the heat account of the whole field. A plant may have either, or both."""

from dataclasses import replace
from datetime import date, timedelta

from heatloss.account.hours import Hours
from heatloss.account.ledger import Ledger
from heatloss.clocks import wrong_clocks
from heatloss.day.balance import DayBalance
from heatloss.diagnoser import Diagnoser
from heatloss.night.measurement import Measurement
from heatloss.pricing import Operation, priced
from heatloss.results import Account, Diagnosis, FieldEvent, HeatWorth, LostHeat, Reason, Trend
from heatloss.wording import worded
from tof.arrays import Floats

FEWEST_DAYS_FOR_WORTH = 7
SEASON_D = 30


class PlantDiagnoser:
    def __init__(self, loops: Diagnoser | None, ledger: Ledger | None, operation: Operation) -> None:
        self.loops = loops
        self._ledger = ledger
        self._operation = operation
        self._month: date | None = None
        self._lost_heat: dict[date, LostHeat] = {}  # of the months that have ended
        self._faults_mwh: dict[date, Floats] = {}

    def add(
        self, night: date | None, measured: Measurement | None, day: DayBalance | None, hours: Hours | None
    ) -> None:
        """A night, with the balance and the hourly means of the day before it."""
        if night:
            self._close_month((night - timedelta(1)).replace(day=1))
        if self._ledger is not None and hours:
            self._ledger.add_day(hours, self._faults_mwh)
        if not self.loops:
            return
        if night and day:
            self.loops.add_day(night - timedelta(1), day)
        if measured:
            self.loops.add_night(night, measured)
        else:
            self.loops.take_records()

    def _close_month(self, month: date) -> None:
        """The loops' days are kept for some weeks only."""
        ended, self._month = self._month, month
        if ended and ended != month and self._ledger and self.loops and (found := self.loops.day_findings()):
            self._lost_heat |= {first: lost for first, lost in found.lost_heat.items() if first == ended}
            self._faults_mwh |= {day: mwh for day, mwh in found.faults_mwh.items() if day >= ended}

    def diagnosis(self) -> Diagnosis:
        found = (
            self.loops.findings()
            if self.loops
            else Diagnosis((), (), (), (), 0, (), limit_reasons=(Reason("subfields_only"),))
        )
        return worded(priced(self._with_account(found, self._ledger) if self._ledger else found, self._operation))

    def _with_account(self, found: Diagnosis, ledger: Ledger) -> Diagnosis:
        """Where the loops' temperatures show the night's loss, they show it better. A wrong clock spoils the rest."""
        days = self.loops.day_findings() if self.loops else None
        lost_heat = (days.lost_heat if days else {}) | self._lost_heat
        account = ledger.account((days.faults_mwh if days else {}) | self._faults_mwh, lost_heat)
        clocks = wrong_clocks(ledger.hours, ledger.subfields)
        own = (one for one in account.events if not clocks and (one.kind != "high_loss" or not found.trends))
        events = tuple(sorted((*found.events, *own), key=lambda one: one.since))
        return replace(
            found,
            trends=found.trends or _trends(account, events, ledger),
            events=events,
            wrong_clocks=clocks,
            measured_worth=None if clocks else _worth(account),
            account=account,
        )


def _worth(account: Account) -> HeatWorth | None:
    days = [day for day in account.days[-365:] if day.usable_share is not None]
    if len(days) < FEWEST_DAYS_FOR_WORTH or account.usable_share is None:
        return None
    light_mwh = [day.available_mwh - day.outage_mwh for day in days[-SEASON_D:]]
    usable_mwh = sum(mwh * (day.usable_share or 0) for mwh, day in zip(light_mwh, days[-SEASON_D:], strict=True))
    night_share = account.usable_share if account.night_usable_share is None else account.night_usable_share
    whole_days = round(sum(day.recorded_hours for day in account.days[-365:]) / 24)
    return HeatWorth(account.usable_share, night_share, round(usable_mwh / sum(light_mwh), 3), whole_days)


def _trends(account: Account, events: tuple[FieldEvent, ...], ledger: Ledger) -> tuple[Trend, ...]:
    rising = {one.subfield for one in events if one.kind == "high_loss" and not one.until}
    return tuple(
        Trend(
            one.subfield,
            round(one.night_loss_w_m * loop_m),
            round(ledger.intact_w_m * loop_m),
            None,
            None,
            bool({None, one.subfield} & rising),
        )
        for one, loop_m in zip(
            account.subfields, (ledger.subfields.receivers_m / ledger.subfields.loops).tolist(), strict=True
        )
        if one.night_loss_w_m
    )
