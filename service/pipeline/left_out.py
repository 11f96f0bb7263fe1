"""What screening took out, and what a night shows to be wrong in the plant file, in words."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time

import numpy as np

from heatloss.exchanges import partners_of_strays
from heatloss.night.measurement import Measurement
from heatloss.results import WrongClock
from messages import Message, joined
from service.pipeline.results import LeftOutData, Misfit, NightResult
from service.pipeline.traces import TO_KG_S, TO_M3_S, UnfitDataError, WrongUnitError
from service.plant.loading import Plant
from tof.arrays import Bools
from tof.field import Field
from tof.flow.shares import PLAUSIBLE_CALIBRATION
from tof.night.flows import FEWEST_LOOPS, order_by_cooling, wrong_lengths
from tof.screening.checks import Check, Removed
from tof.traces import Cause, NightTraces

# What screening took out, in words: the cause and the remedy of each check.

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
        "Check the time zone of each export and source, and take the wrong import back.",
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
        "Check the tags' link to the collectors' controllers, and the zero of an angle's encoder.",
    ),
    Check.FOCUS_BACKWARDS: (
        "The focus tags count the collectors backwards, as the oil shows. They were not used.",
        "Set {setting} under [focus] in the plant file.",
    ),
    Check.FOCUS_CLOCK: (
        "The clock of the focus tags differs from that of the temperatures. They were not used.",
        "Correct the clock, or add this under [input] in the plant file: {setting}",
    ),
    Check.FOCUS_MEANING: (
        "The focus tags say out of focus while the oil is being heated, so they mean something else. They were not "
        "used.",
        "Set these under [focus] in the plant file: {setting}",
    ),
    Check.FOCUS_UNFIT: (
        "Many focus tags say out of focus while the oil is being heated. None was used.",
        "Check in_focus and the other keys under [focus], and axis, in the plant file.",
    ),
    Check.METER_RANGE: (
        "By day the flow meter is beyond its range, which ends near {value:g}. The DNI stood in for it, and the heat "
        "account leaves those hours out.",
        "Widen the range of the transmitter and of the historian's tag.",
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
            (check == Check.METER_SCALE and value and _other_unit(plant, value))
            or Message(WORDS[check][1], setting=group[-1].setting),
            night,
            night,
        )
        for (check, value, _), group in groups.items()
    )


def left_out_of_log(plant: Plant, clocks: Sequence[WrongClock]) -> tuple[LeftOutData, ...]:
    """Clocks that the heat account finds wrong, with the setting to paste."""
    tags = {
        "flow": [meter.tag for meter in plant.field.meters],
        "inlet": [subfield.inlet_tag for subfield in plant.file.subfields if subfield.inlet_tag],
        "dni": plant.file.weather.tags("dni_tag"),
    }
    withheld = Message("Until that is mended, the heat account is not sure, and has no events.")
    found = []
    if of_sun := next((one for one in clocks if one.quantity == "dni"), None):
        cause = Message("The DNI's day lies {minutes:+d} minutes from the sun's.", minutes=-of_sun.minutes)
        places = {"start": 0, "middle": -30, "end": -60}
        stamps = [
            name for name, minutes in places.items() if minutes == places[plant.file.input.stamps] + of_sun.minutes
        ]
        remedy = Message("Check timezone under [input], and the longitude, in the plant file.")
        if stamps:
            remedy = joined(
                [
                    Message('If the rows are hourly means, set stamps = "{place}" under [input].', place=stamps[0]),
                    remedy,
                ]
            )
        found.append(LeftOutData("log_sun", tuple(tags["dni"]), 0.0, joined([cause, withheld]), remedy, None, None))
    if others := [one for one in clocks if one.quantity != "dni" and tags[one.quantity]]:
        offsets = ", ".join(
            f"{{ tags = {json.dumps(tags[one.quantity], ensure_ascii=False)}, minutes = {one.minutes}"
            + "".join(f", {key} = {day}" for key, day in (("since", one.since), ("until", one.until)) if day)
            + " }"
            for one in others
        )
        cause = Message("The clock of these tags differs from that of the outlets.")
        remedy = Message("Add this under [input] in the plant file: {setting}", setting=f"time_offsets = [{offsets}]")
        named = tuple(dict.fromkeys(tag for one in others for tag in tags[one.quantity]))
        found.append(LeftOutData("log_clock", named, 0.0, joined([cause, withheld]), remedy, None, None))
    return tuple(found)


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
    unit = plant.file.input.flow_unit.replace("³", "3")
    (least, most) = PLAUSIBLE_CALIBRATION
    fitting = [other for other in kg_s if least <= factor * kg_s[other] / kg_s[unit] <= most]
    text = Message("That fits {units}, not {unit}: check flow_unit under [input].")
    return text.format(units=" or ".join(fitting), unit=unit) if fitting else None


# Checks the plant file against a night, and says in plain words what does not fit.

NIGHTS_HEARD = 5
MOST_STRAYS = 12  # more, and the night is to blame


def misfits_in(plant: Plant, night: NightTraces, measured: Measurement) -> tuple[Misfit, ...]:
    field = plant.field
    alike = plant.field.commonest_build(np.ones(len(plant.field.loops), bool))
    if (measured.cause == Cause.PUMPS_STOPPED).any():
        return ()  # oil that stands keeps the day's order, with the outlet warmest
    if order := tuple(_order(field, night, alike)):
        return order  # all else follows from it
    return (*_lengths(field, measured, alike), *_strays(field, night, measured))


def lasting_misfits(nights: Sequence[NightResult]) -> tuple[Misfit, ...]:
    """Those that most of the last nights show; `nights` end with the latest."""
    heard = [night for night in nights if night.usable or night.misfits][-NIGHTS_HEARD:]
    counts = Counter(misfit.subject for night in heard for misfit in night.misfits)
    latest = {misfit.subject: misfit for night in heard for misfit in night.misfits}
    return tuple(misfit for subject, misfit in latest.items() if 2 * counts[subject] > len(heard))


def _order(field: Field, night: NightTraces, alike: Bools) -> Iterator[Misfit]:
    names = [sensor.name for sensor in field.loops[alike.argmax()].sensors]
    if order := order_by_cooling(night, alike, len(names)):
        yield Misfit(
            "order",
            Message(
                "The sensors seem out of order: the plant file has {order} along the flow, but the oil cools in the "
                "order {other}. Check sensors_m.",
                order=", ".join(names),
                other=", ".join(names[at] for at in order),
            ),
        )


def _lengths(field: Field, measured: Measurement, alike: Bools) -> Iterator[Misfit]:
    loop = field.loops[alike.argmax()]
    sensors = slice(len(loop.sensors))
    for wrong in wrong_lengths(
        field.positions_m[alike][0, sensors], measured.transit_kg[alike & ~measured.carried, sensors]
    ):
        yield Misfit(
            span := loop.span_name(wrong.first, wrong.first + 1),
            Message(
                "The span {span} is {stated:.0f} m long in the plant file, but at the pace of the other spans the oil "
                "takes as long as for {timed:.0f} m, in most loops. Check sensors_m.",
                span=span,
                stated=wrong.stated_m,
                timed=wrong.timed_m,
            ),
        )
    astray = _out_of_step(field, measured)[alike, sensors]
    for at in np.flatnonzero((astray.mean(axis=0) > 0.5) & (astray.sum(axis=0) >= FEWEST_LOOPS)):
        yield Misfit(
            name := loop.sensors[at].name,
            Message(
                "In most loops the oil reaches sensor {name} at a time that does not fit its place, {position:g} m, "
                "so it is left out. Check sensors_m.",
                name=name,
                position=loop.sensors[at].position_m,
            ),
        )


def _out_of_step(field: Field, measured: Measurement) -> Bools:
    """Working sensors that their loop's timing had to do without."""
    timed = (measured.cause == Cause.NONE) & ~measured.carried
    working = np.isfinite(field.positions_m) & ~measured.sensor_faults.any(axis=2)
    spoilt = {tag for found in measured.removed for tag in found.tags}
    working &= np.reshape([tag not in spoilt for tag in field.padded_tags], working.shape)
    return np.asarray(timed[:, None] & working & np.isnan(measured.transit_kg))


def _strays(field: Field, night: NightTraces, measured: Measurement) -> Iterator[Misfit]:
    strays = _out_of_step(field, measured) & (np.isfinite(night.temperature_c[..., ::20]).mean(axis=2) > 0.5)
    if not 0 < strays.sum() <= MOST_STRAYS:
        return
    partner = partners_of_strays(field, night, strays)
    for loop, sensor in np.argwhere(strays).tolist():
        own = field.loops[loop]
        other = partner.get((loop, sensor))
        astray = Message("{tag} does not keep pace with the other sensors of {loop}, and is left out.")
        exchanged = Message("It fits {other} instead: exchange the two loops' tags.")
        misplaced = Message("It may belong to another loop, or sit elsewhere than sensors_m says.")
        tag = own.sensors[sensor].tag
        yield Misfit(
            tag,
            joined([astray.format(tag=tag, loop=own.name), exchanged.format(other=other) if other else misplaced]),
        )
