"""The receiver model: from the absorber's temperature, from heater power, or from an infrared reading."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from heatloss.lab.budget import temperature_c, within
from heatloss.lab.receiver import (
    GLASS_U95,
    STATES,
    InfraredReading,
    ReceiverState,
    receiver_at_power,
    receiver_at_temperature,
    receiver_from_glass,
)
from heatloss.receiver import KELVIN, Annulus, Receiver, Surroundings, tube_named
from heatloss.wording import DASH, with_interval
from messages import Message, joined
from service.charts import Chart, Line
from service.errors import UserError
from service.lab.common import LabColumns, LabRequest, LabTable, TextTable, View
from service.plant.schema import TubeTable
from tof.arrays import Floats


@dataclass(frozen=True)
class _Measured:
    glass_c: Floats
    heat_loss_w_m: Floats
    unused: tuple[str, ...]


def _against_glass(
    receiver: Receiver, around: Surroundings, result: ReceiverState | InfraredReading, measured: _Measured
) -> Chart:
    """One curve serves every state of the annulus."""
    range_c = np.linspace(float(around.ambient_c), 10 + max(150.0, result.glass_c or 0.0, *measured.glass_c), 25)
    loss_w_m = receiver.from_glass_w_m(range_c + KELVIN, around).round(1)
    lines = [Line(Message("Model"), range_c.round(1).tolist(), loss_w_m.tolist(), (GLASS_U95 * abs(loss_w_m)).tolist())]
    if len(measured.glass_c):
        lines.append(
            Line(Message("Yours"), measured.glass_c.tolist(), measured.heat_loss_w_m.tolist(), style="points", series=2)
        )
    if result.glass_c is not None:
        lines.append(
            Line(Message("This point"), [result.glass_c], [result.heat_loss_w_m], style="points", abnormal=True)
        )
    return Chart(Message("Heat loss against the glass"), Message("Glass (°C)"), Message("Heat loss (W/m)"), lines)


class ReceiverRequest(LabRequest):
    title = Message("Receiver")
    about = Message(
        "Heat loss and temperatures of a tube in steady state; "
        "with a glass temperature, what an infrared reading means."
    )

    absorber_c: float | None = Field(None, title=Message("Absorber (°C)"))
    heater_w_m: float | None = Field(None, title=Message("Or heater power (W/m)"))
    glass_c: float | None = Field(None, title=Message("Glass by infrared (°C)"))
    ambient_c: float = Field(25.0, title=Message("Air (°C)"))
    wind_m_s: float = Field(0.0, title=Message("Wind (m/s)"))
    sky_c: float | None = Field(None, title=Message("Sky (°C); empty for indoors"))
    annulus: Annulus = Field("vacuum", title=Message("In the annulus"))
    pressure_pa: float | None = Field(None, title=Message("Its pressure (Pa)"))
    oxidised: bool | None = Field(None, title=Message("Coating oxidised: yes or no"))
    end_loss_w_k: float = Field(0.0, title=Message("Ends and bracket (W/K)"))
    tube: str | TubeTable = Field("ptr70", title=Message("Tube: ptr70 or uvac3"))
    length_m: float = Field(4.06, title=Message("Length (m)"))
    table: LabColumns | None = Field(
        None, title=Message("Your measurements, to lay over the model: glass_c, heat_loss_w_m")
    )

    @classmethod
    def example(cls) -> dict[str, Any]:
        """NREL measured 141 W/m here."""
        return {"absorber_c": 346, "ambient_c": 24}

    def _parts(self) -> tuple[Surroundings, Receiver]:
        tube = replace(
            tube_named(self.tube) if isinstance(self.tube, str) else self.tube.build(), length_m=self.length_m
        )
        return Surroundings(self.ambient_c, self.wind_m_s, self.sky_c), Receiver(
            tube, self.annulus, self.pressure_pa, self.end_loss_w_k, self.oxidised
        )

    def _measured(self) -> _Measured:
        table = LabTable(self.table or {"glass_c": [], "heat_loss_w_m": []})
        whole = "heat_loss_w" in table and "heat_loss_w_m" not in table
        name = "heat_loss_w" if whole else "heat_loss_w_m"
        loss_w_m = within(name, table.column(name, "heater_w_m"), 0, 1e5) / (self.length_m if whole else 1)
        return _Measured(temperature_c("glass_c", table.column("glass_c")), loss_w_m, table.unused())

    def run(self) -> ReceiverState | InfraredReading:
        result = self._evaluate()
        notes = self._measured().unused
        if self.glass_c is not None and (self.annulus != "vacuum" or self.pressure_pa or self.end_loss_w_k):
            notes += (Message("Not used with an infrared reading: annulus, pressure_pa and end_loss_w_k."),)
        return replace(result, warnings=result.warnings + notes)

    def _evaluate(self) -> ReceiverState | InfraredReading:
        if self.absorber_c is not None and self.heater_w_m is None:
            if self.glass_c is None:
                return receiver_at_temperature(self.absorber_c, *self._parts())
            return receiver_from_glass(self.glass_c, self.absorber_c, *self._parts())
        if self.heater_w_m is not None and self.absorber_c is None and self.glass_c is None:
            return receiver_at_power(self.heater_w_m, *self._parts())
        raise UserError(
            Message("Give absorber_c, or heater_w_m; for an infrared reading, give glass_c together with absorber_c.")
        )

    def view(self, result: ReceiverState | InfraredReading) -> View:
        around, receiver = self._parts()
        rows = [(Message("Heat loss"), with_interval(result.heat_loss_w_m, result.heat_loss_u95_w_m, "W/m"))]
        if isinstance(result, ReceiverState):
            absorber_c = result.absorber_c
            rows += [
                (
                    Message("For one receiver"),
                    with_interval(result.heat_loss_w, result.heat_loss_u95_w_m * self.length_m, "W"),
                ),
                (Message("Absorber, inside"), with_interval(result.absorber_inner_c, result.absorber_u95_k, "°C")),
                (Message("Absorber, outside"), with_interval(result.absorber_c, result.absorber_u95_k, "°C")),
                (Message("Glass, inside"), with_interval(result.glass_inner_c, result.glass_u95_k, "°C")),
                (Message("Glass, outside"), with_interval(result.glass_c, result.glass_u95_k, "°C")),
            ]
        else:
            absorber_c = self.absorber_c or 0.0
            rows += [
                (Message("Likely state"), Message(result.likely_state)),
                (Message("Not ruled out"), joined(map(Message, result.possible_states), ", ") or Message(DASH)),
            ]
            rows += [
                (Message("Glass with {state}", state=state), Message("{glass_c:.0f} °C", glass_c=glass_c))
                for state, glass_c in result.expected_glass_c.items()
            ]
        range_c = np.linspace(self.ambient_c, max(450, absorber_c + 30), 40)
        cases = {state: replace(receiver, annulus=state, pressure_pa=None) for state in STATES} | {
            self.annulus: receiver
        }
        lines = [
            Line(state, range_c.tolist(), case.at_temperature(range_c, around).heat_loss_w_m.round(1).tolist())
            for state, case in cases.items()
        ]
        lines.append(
            Line(
                Message("This point"),
                [absorber_c],
                [result.heat_loss_w_m],
                [result.heat_loss_u95_w_m],
                "points",
                abnormal=True,
            )
        )
        measured = self._measured()
        model_w_m = receiver.from_glass_w_m(measured.glass_c + KELVIN, around)
        yours = [
            (
                Message("{glass_c:g}", glass_c=glass_c),
                Message("{loss_w_m:.0f}", loss_w_m=loss_w_m),
                with_interval(ours_w_m, GLASS_U95 * abs(ours_w_m)),
            )
            for glass_c, loss_w_m, ours_w_m in zip(measured.glass_c, measured.heat_loss_w_m, model_w_m, strict=True)
        ]
        tables = [
            TextTable(Message("Receiver"), ("", Message(">Value")), rows),
            TextTable(
                Message("Your measurements"),
                (Message(">Glass (°C)"), Message(">Measured (W/m)"), Message(">Model (W/m)")),
                yours,
            ),
        ]
        by_absorber = Chart(Message("Heat loss"), Message("Absorber (°C)"), Message("Heat loss (W/m)"), lines)
        return View(tables, [by_absorber, _against_glass(receiver, around, result, measured)], result.warnings)
