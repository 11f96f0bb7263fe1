"""The demo's plant: a worn field, with one fault of each kind that there is to show."""

from datetime import UTC, date, datetime, timedelta

from service.simulator.field import HARDSHIPS, Fault, SensorFault, SimulatedField
from service.simulator.layout import Layout
from service.simulator.operation import MARGIN_S, Kind, dark_period
from service.simulator.optics import Flaw, Optics
from service.simulator.wear import old_faults

DEMO_NIGHTS: tuple[Kind, ...] = (
    "waves", "quiet", "preheat", "waves", "cloudy", "waves", "stopped_pumps", "quiet", "preheat_on_ramp", "waves",
    "waves", "preheat",
)  # fmt: skip
USUAL_LOOPS = 40  # about 12 MW. A plant of 50 MW has 152
REPAIR_DAY, REPAIRED_LOOP = 7, "SW02"
REPAIRED_SPAN, REPAIRED_TUBES = 1, 8


def last_night() -> date:
    """The latest whose record is complete."""
    now = datetime.now(UTC)
    sunset, dark_s = dark_period(now.date())
    return now.date() - timedelta(now < sunset + timedelta(seconds=dark_s + MARGIN_S))


def demo_field(loops: int = USUAL_LOOPS, until: date | None = None) -> SimulatedField:
    first_night = (until or last_night()) - timedelta(len(DEMO_NIGHTS) - 1)
    field = SimulatedField(2025, loops // 4, first_night, Layout(focus_tags=True))
    field.hardships, at = set(HARDSHIPS), field.names.index
    field.faults = [
        *(fault for fault in old_faults(field, "worn") if fault.loop not in map(at, ("SE10", "NE10", REPAIRED_LOOP))),
        Fault(at("SW08"), 2, 12, "hydrogen"),
        Fault(at("NE10"), 2, 14, "getter"),
        Fault(at("NW07"), 1, 9),
        Fault(at(REPAIRED_LOOP), REPAIRED_SPAN, REPAIRED_TUBES, repaired=REPAIR_DAY + 1),
        Fault(at("NW03"), 2, 1, since=6),
        Fault(at("SE06"), 1, 2, "hydrogen", since=8),
        Fault(at("SW05"), 0, 1, "broken", since=10),
    ]
    field.sensor_faults = [
        SensorFault(at("NW06"), 2, "frozen"),
        SensorFault(at("NE04"), 1, "spikes"),
        SensorFault(at("SE03"), 3, "offset", size=2.2),
        SensorFault(at("SW06"), 2, "jump", since=5, size=-0.6),
    ]
    field.flow_share[[at("NE07"), at("SE10")]] = 0.6, 0.0
    flaws = [Flaw(at("SE02"), 1, "weak", 0.2, since=5), Flaw(at("NW09"), 0, "stowed", since=4)]
    field.optics = Optics(flaws=flaws, unwashed={at("SW03"): 0.08})
    return field
