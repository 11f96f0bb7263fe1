"""Checks the plant file against a night, and says in plain words what does not fit."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from heatloss.night.measurement import Measurement, measure_night
from messages import Message, joined
from service.analysis.results import Misfit, NightResult
from service.plant.loading import Plant
from tof.arrays import Bools
from tof.media.field import Field
from tof.media.traces import Cause, NightTraces
from tof.night.misfits import FEWEST_LOOPS, order_by_cooling, wrong_lengths

NIGHTS_HEARD = 5
MOST_STRAYS = 12  # more, and the night is to blame


def misfits_in(plant: Plant, night: NightTraces, measured: Measurement) -> tuple[Misfit, ...]:
    field, alike = plant.field, plant.field.commonest_build(np.ones(len(plant.field.loops), bool))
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
    partner = _exchanged(field, night, strays)
    for loop, sensor in np.argwhere(strays).tolist():
        own, other = field.loops[loop], partner.get((loop, sensor))
        astray = Message("{tag} does not keep pace with the other sensors of {loop}, and is left out.")
        exchanged = Message("It fits {other} instead: exchange the two loops' tags.")
        misplaced = Message("It may belong to another loop, or sit elsewhere than sensors_m says.")
        tag = own.sensors[sensor].tag
        yield Misfit(
            tag,
            joined([astray.format(tag=tag, loop=own.name), exchanged.format(other=other) if other else misplaced]),
        )


def _exchanged(field: Field, night: NightTraces, strays: Bools) -> dict[tuple[int, int], str]:
    """Where two loops have the same sensor astray, the other loop, if both keep pace once they have changed places."""
    pairs = {int(sensor): np.flatnonzero(strays[:, sensor]) for sensor in np.flatnonzero(strays.sum(axis=0) == 2)}
    if not pairs:
        return {}
    temperature_c = night.temperature_c.copy()
    for sensor, loops in pairs.items():
        temperature_c[loops, sensor] = temperature_c[loops[::-1], sensor]
    struck = np.isin(field.subfield_index, field.subfield_index[np.concatenate(list(pairs.values()))])
    temperature_c[~struck] = np.nan  # which spares timing the other subfields again
    transit_kg = measure_night(field, replace(night, temperature_c=temperature_c)).transit_kg
    return {
        (int(loop), sensor): field.loops[other].name
        for sensor, loops in pairs.items()
        if np.isfinite(transit_kg[loops, sensor]).all()
        for loop, other in (loops, loops[::-1])
    }
