"""What screening took out, in words: the cause and the remedy of each check."""

from datetime import date, datetime, time

from messages import Message, joined
from service.analysis.results import LeftOutData
from service.analysis.traces import TO_KG_S, TO_M3_S, UnfitDataError, WrongUnitError
from service.plant.loading import Plant
from tof.flow.calibration import PLAUSIBLE_CALIBRATION
from tof.screening.checks import Check, Removed

OIL_KG_M3 = 900.0  # near enough to name a volume meter's unit
FURTHEST_NOON_H = 3.5  # from the clock's; it is 2.4 h in Spain's summer, and 3 h in the west of China

_GAPS = "Export recorded values with their quality, so that an outage stays a gap; and find why the link was down."
_WITHOUT_METER = "Its loops were measured without it."
_FINER = "Ask the historian's administrator for"
WORDS: dict[Check, tuple[str, str]] = {
    Check.FILLED: ("The values lie on a straight line: an outage was filled by interpolation.", _GAPS),
    Check.HELD: ("One value was held and repeated while the oil's temperature moved.", _GAPS),
    Check.CLAMPED: (
        "The values are clamped at {value:g} °C, the end of the transmitters' range.",
        "Widen the range of the transmitters and of the historian's tags, to cover the coldest night.",
    ),
    Check.COPIED: (
        "Two tags have the very same values, so one is a copy of the other.",
        "Check which input each of these tags reads, in the control system and in the export.",
    ),
    Check.REPEATED: (
        "The same rows are stored twice, an hour apart. Both were left out.",
        "Check the time zone of each export and source, and import that period again with --replace.",
    ),
    Check.FAHRENHEIT: (
        "These tags agree with the others only if they are in °F.",
        "Export all temperatures of the loops in one unit.",
    ),
    Check.COMPRESSED: (
        "The archive keeps so few points that small changes are lost. The nights are pooled, and less is found.",
        f"{_FINER} a swinging door (compression deviation) of 0.1 K or less on the loops' temperatures.",
    ),
    Check.ROUNDED: (
        "The temperatures change in steps of {value:g} K. The nights are pooled, and less is found.",
        f"{_FINER} one decimal place, and a deadband (exception deviation) of 0.2 K or less.",
    ),
    Check.CLOCK: (
        "The clock of these tags differs from the other subfields' by {value:+g} minutes. They were moved in time.",
        "Correct the clock or its time zone. For past nights, add time_offsets under [input] in the plant file.",
    ),
    Check.CLOCKS_APART: (
        "The clocks of these tags differ from each other by about {value:g} s. They were moved in time. Flows are "
        "less sure, and fewer old faults are found.",
        "Synchronise the clocks of the collectors' controllers, or let the historian stamp the samples.",
    ),
    Check.LATE_SUN: (
        "Sunlit oil was still in the loops {value:g} minutes after sunset. That time was left out.",
        "Unless the pumps were slow, the clock is ahead. Correct it, or add time_offsets under [input].",
    ),
    Check.SUN: (
        "The sun is not where the site and the clock put it, so dark hours may have been missed.",
        "Check the longitude (west is negative) and timezone in the plant file, and the zone of the export's stamps.",
    ),
    Check.DNI_OFFSET: (
        "The DNI reads {value:g} W/m² in the dark. That offset was subtracted.",
        "Set the pyrheliometer's zero.",
    ),
    Check.WEATHER_STUCK: (
        "The tag stayed at {value:g} all night, and was not used.",
        "Check the instrument and its link.",
    ),
    Check.WEATHER_UNIT: (
        "The tag comes to {value:g} °C or m/s for a whole night, which no weather gives. It was not used.",
        "Check ambient_unit and wind_unit under [input] in the plant file.",
    ),
    Check.WEATHER_ODD: (
        "This station reads {value:g}, far from the others, and was not used.",
        "Check the instrument, its place and its unit.",
    ),
    Check.METER_REVERSED: (
        f"The flow meter reads negative. {_WITHOUT_METER}",
        "Correct its direction in the transmitter, or its sign in the export.",
    ),
    Check.METER_HELD: (
        "The flow meter's value was held or interpolated. Those hours, or the meter, were not used.",
        _GAPS,
    ),
    Check.METER_CUT_OFF: (
        f"The flow meter reads no flow while the oil circulates. {_WITHOUT_METER}",
        "Lower the transmitter's low-flow cut-off, to below the night's flow.",
    ),
    Check.METER_SCALE: (
        f"The flow meter reads {{value:g}} times the flow that the oil shows. {_WITHOUT_METER}",
        "Check its tag and range, that the square root is taken only once, and the plant file's loops and diameters.",
    ),
    Check.METER_COURSE: (
        f"The flow meter's reading does not rise and fall as the oil's flow did. {_WITHOUT_METER}",
        "Check that it is the right tag, that it is not stuck, and that the square root is taken only once.",
    ),
    Check.METER_CLOCK: (
        "The flow meter's clock differs from the temperatures' by {value:+g} minutes. It was moved in time.",
        "Correct the clock or its time zone. For past nights, add time_offsets under [input] in the plant file.",
    ),
    Check.UNEXPLAINED: (
        "For some hours these tags do not follow the sensors before and after them. The cause is not known.",
        "Look at their traces on the loop's page. If it happens again, check the sensor and its tag.",
    ),
    Check.UNEXPLAINED_HOURS: (
        "For some hours a whole subfield lost far more or less heat than in the rest of the night.",
        "If no heater ran and no valves were moved, check the flow meter.",
    ),
    Check.PARTIAL_FOCUS: (
        "By day these collectors were neither in focus nor out of it.",
        "If the plant does not run so, check in_focus and out_of_focus under [focus] in the plant file.",
    ),
    Check.SETTLING: (
        "These collectors had only just left the focus, and their glass and steel had not settled.",
        "No remedy is needed. Periods of 40 minutes or more out of focus give most.",
    ),
    Check.STALE_FOCUS: (
        "These tags said out of focus while the oil was still being heated.",
        "Check the tags' link to the collectors' controllers.",
    ),
}


def left_out_of(plant: Plant, night: date | None, removed: list[Removed]) -> tuple[LeftOutData, ...]:
    """One entry for each check, and for each meter and station."""
    if night and _noon_off_h(plant, night) > FURTHEST_NOON_H and Check.SUN not in (one.check for one in removed):
        removed = [*removed, Removed(Check.SUN, (), 0.0)]
    groups: dict[tuple[Check, float | None, tuple[str, ...]], list[Removed]] = {}
    for one in removed:
        groups.setdefault((one.check, one.value, one.tags * one.check.startswith(("meter", "weather"))), []).append(one)
    return tuple(
        LeftOutData(
            check.value,
            tuple(dict.fromkeys(tag for one in group for tag in one.tags)),
            round(max(one.hours for one in group), 1),
            Message(WORDS[check][0], value=value),
            (check == Check.METER_SCALE and value and _other_unit(plant, value)) or Message(WORDS[check][1]),
            night,
            night,
        )
        for (check, value, _), group in groups.items()
    )


def refused_night(plant: Plant, night: date | None, problem: UnfitDataError) -> tuple[LeftOutData, ...]:
    if not isinstance(problem, WrongUnitError):
        return left_out_of(plant, night, [])
    cause = joined([problem.cause, Message("The night was not used.")])
    return (LeftOutData("unit", (), problem.hours, cause, problem.remedy, night, night),)


def _noon_off_h(plant: Plant, night: date) -> float:
    """Between the sun's noon and the clock's. A plant that keeps UTC says nothing by it."""
    offset = datetime.combine(night, time(12), plant.zone).utcoffset()
    if plant.file.longitude is None or (plant.file.timezone or "").upper() == "UTC" or offset is None:
        return 0.0
    return abs((offset.total_seconds() / 3600 - plant.file.longitude / 15 + 12) % 24 - 12)


def _other_unit(plant: Plant, factor: float) -> Message | None:
    kg_s = TO_KG_S | {unit: OIL_KG_M3 * m3_s for unit, m3_s in TO_M3_S.items()}
    unit, (least, most) = plant.file.input.flow_unit.replace("³", "3"), PLAUSIBLE_CALIBRATION
    fitting = [other for other in kg_s if least <= factor * kg_s[other] / kg_s[unit] <= most]
    text = Message("That fits {units}, not {unit}: check flow_unit under [input].")
    return text.format(units=" or ".join(fitting), unit=unit) if fitting else None
