"""Keeps the recent days' hot hours, and says what they show of the field as a whole, or how to get some."""

from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, fields
from datetime import date, timedelta

import numpy as np

from heatloss.diagnosis.findings.kinds import HotSpan
from heatloss.diagnosis.model.intact import IntactField
from heatloss.diagnosis.posterior.history import History
from heatloss.diagnosis.results import HotDay, HotPlace, HydrogenState, Reason
from heatloss.hydrogen.spans import HotLosses, hot_losses
from heatloss.night import hot_hours
from heatloss.night.hot_hours import HotBalance
from heatloss.night.measurement import Measurement
from heatloss.origin import Assumed
from heatloss.pricing import Operation
from tof.arrays import mean


@dataclass(frozen=True)
class Constants:
    kept_days: Assumed = 60  # with hot hours
    oldest_d: Assumed = 365
    test_days: Assumed = 2
    test_minutes: Assumed = 40
    collected_w_m: Assumed = 2700.0  # into the oil, for a trough 5.8 m wide on a clear day


C = Constants()


@dataclass(frozen=True)
class Hot:
    spans: list[dict[int, HotSpan]]  # by loop and span
    field: HydrogenState | None


class HotLog:
    def __init__(self, intact: IntactField) -> None:
        self._intact = intact
        self._days: deque[tuple[date, HotBalance]] = deque(maxlen=int(C.kept_days))

    def add(self, night: date, measured: Measurement) -> None:
        """Its hot hours are of the day before. A sensor that the night could not use is not believed by day either."""
        if measured.hot and np.isfinite(measured.hot.drop_k).any():
            balance, used = deepcopy(measured.hot), np.asarray(np.isfinite(measured.balance.parcel_c).any(axis=1))
            balance.drop_k[:, 1:][~(used[:, 1:] & used[:, :-1])] = np.nan
            self._days.append((night - timedelta(1), balance))
        while self._days and (night - self._days[0][0]).days > C.oldest_d:
            self._days.popleft()

    def forget(self, loop: int, spans: range, before: date = date.max) -> None:
        """Their tubes or sensors have changed."""
        for _, balance in (one for one in self._days if one[0] < before):
            balance.drop_k[loop, spans.start : spans.stop] = np.nan

    def nothing(self) -> Hot:
        return Hot([{} for _ in self._intact.field.loops], None)

    def judged(self, history: History) -> Hot:
        if not self._days:
            return self.nothing()
        days = HotBalance(
            *(np.stack([getattr(day, part.name) for _, day in self._days], axis=1) for part in fields(HotBalance))
        )
        dates = np.array([day for day, _ in self._days])
        for (loop, sensor), onset in history.sensor_onsets().items():  # the nights know it only as it is since then
            days.drop_k[loop, dates < onset, sensor : sensor + 2] = np.nan
        found = hot_losses(days, history)
        return Hot(found.spans, self._state(found)) if any(found.spans) else self.nothing()

    def limits(self, hot: Hot, operation: Operation) -> Iterator[Reason]:
        field = self._intact.field
        if not field.fluid.is_oil:
            return
        due = [
            (at, span)
            for at, loop in enumerate(field.loops)
            for span in range(1, len(loop.sensors))
            if operation.fluid_c(loop, span - 1, span)
            > operation.outlet_c - 0.45 * (operation.outlet_c - operation.inlet_c)
        ]
        if hot.field:
            if unseen := sum(span not in hot.spans[at] for at, span in due):
                yield Reason("hydrogen_partly_seen", {"count": unseen, "spans": len(due)})
            return
        yield Reason("hydrogen_hidden")
        if not (loops := [loop for loop in field.loops if loop.collectors_m and not loop.sensors[0].in_header]):
            return
        if operation.outlet_c < hot_hours.C.least_fluid_c:
            return
        if not any(loop.focus_tags for loop in loops):
            yield Reason("hydrogen_needs_tags")
        if not field.meters:
            yield Reason("hydrogen_needs_meter")
        last = len(loops[0].collectors_m)
        metres = sum(end - start for loop in loops for start, end in loop.collectors_m[len(loop.collectors_m) // 2 :])
        electricity_mwh = (
            metres * C.collected_w_m * C.test_days * C.test_minutes / 60 * operation.electric_efficiency / 1e6
        )
        test = {"days": C.test_days, "minutes": C.test_minutes, "first": last // 2 + 1, "last": last}
        yield Reason("hydrogen_test", {**test, "electricity": electricity_mwh})

    def _state(self, found: HotLosses) -> HydrogenState:
        excess_w, flagged = np.full(found.model_w.shape, np.nan), np.zeros(found.model_w.shape, bool)
        for loop, spans in enumerate(found.spans):
            for span, one in spans.items():
                excess_w[loop, span], flagged[loop, span] = one.excess_w, one.is_hydrogen
        seen, longest = np.isfinite(excess_w), max(self._intact.field.loops, key=lambda loop: len(loop.sensors))
        loss_w, model_w = found.intact_w + excess_w, np.where(seen, found.model_w, np.nan)
        along = tuple(
            HotPlace(
                longest.span_name(at - 1, at),
                int(seen[:, at].sum()),
                int(flagged[:, at].sum()),
                round(float(mean(loss_w[:, at]))),
                round(float(mean(model_w[:, at]))),
            )
            for at in np.flatnonzero(seen.any(axis=0)).tolist()
        )
        ratios = (
            ((found.by_day_w + found.intact_w[:, None]) / model_w[:, None]).swapaxes(0, 1).reshape(len(self._days), -1)
        )
        days = tuple(
            HotDay(day, int(np.isfinite(ratio).sum()), round(float(mean(ratio)), 2))
            for (day, _), ratio in zip(self._days, ratios, strict=True)
            if np.isfinite(ratio).any()
        )
        ratio = round(float(np.nansum(loss_w) / np.nansum(model_w)), 2)
        hydrogen_w = sum(one.hydrogen_w for spans in found.spans for one in spans.values())
        reason = Reason("hydrogen_in_field", {"flagged": int(flagged.sum()), "spans": int(seen.sum()), "ratio": ratio})
        return HydrogenState(
            int(seen.sum()), int(flagged.sum()), max(round(hydrogen_w), 0), ratio, along, days, "", (reason,)
        )
