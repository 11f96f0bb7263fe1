"""Carries a night's measurement over to a changed description of the field, for when its samples are gone.

A loop that has not changed keeps its figures, but for its part in a meter's sum. A new sensor counts as dead.
"""

from dataclasses import dataclass, replace

import numpy as np

from heatloss.night.hot_hours import HotBalance
from heatloss.night.measurement import Measurement
from tof.arrays import Bools, Floats, Ints, mean
from tof.field import Field, Loop
from tof.flow.shares import Shares, steel_sigma
from tof.traces import Cause, status_of

NONE = -1
USUAL_C = 200.0


@dataclass(frozen=True)
class _Match:
    """For each of today's loops, sensors and spans, its place in the stored night, or NONE."""

    loop: Ints
    sensor: Ints
    span: Ints  # the one that holds it
    same_span: Ints

    def rows(self, values: Floats, fill: float = np.nan) -> Floats:
        return np.where(_along(self.loop, values) == NONE, fill, values[self.loop])

    def columns(self, values: Floats, places: Ints, fill: float = np.nan) -> Floats:
        """`values` end in sensors or spans."""
        places = places[:, None, :] if values.ndim == 3 else places
        return np.where(places == NONE, fill, np.take_along_axis(values[self.loop], places.clip(0), -1))


def _along(loops: Floats | Ints, like: Floats) -> Floats:
    return np.reshape(loops, (-1,) + (1,) * (like.ndim - 1))


def carried_over(measured: Measurement, then: Field, now: Field, metered: Bools) -> Measurement:
    """`metered` is by today's loop."""
    match = _match(then, now)
    old = measured.balance
    calibrated = metered & (match.rows(measured.shared_flow_sigma) < steel_sigma(then, USUAL_C))
    scale = _flow_scale(then, now, match, match.rows(measured.mass_flow_kg_s), calibrated)
    cause = np.where(match.loop == NONE, Cause.FEW_SENSORS, measured.cause[match.loop])

    def scaled(values: Floats) -> Floats:
        return values * _along(scale, values)

    balance = replace(
        old,
        parcel_c=match.columns(old.parcel_c, match.sensor),
        warming_k_s=match.columns(old.warming_k_s, match.sensor, 0.0),
        span_noise_k=match.columns(old.span_noise_k, match.span),
        mass_flow_kg_s=scaled(match.columns(old.mass_flow_kg_s, match.span)),
        entry_c=np.where(match.sensor[:, :1] == 0, match.rows(old.entry_c), np.nan),
        **{
            name: match.rows(getattr(old, name))
            for name in ("sensor_noise_k", "duration_s", "ambient_c", "wind_m_s", "header_c")
        },
    )
    return Measurement(
        status=status_of(cause),
        coarse=measured.coarse,
        cause=cause,
        carried=measured.carried[match.loop] & (match.loop != NONE),
        mass_flow_kg_s=scaled(match.rows(measured.mass_flow_kg_s)),
        mass_flow_u95_kg_s=scaled(match.rows(measured.mass_flow_u95_kg_s)),
        heat_loss_w=scaled(match.rows(measured.heat_loss_w)),
        heat_loss_u95_w=scaled(match.rows(measured.heat_loss_u95_w)),
        span_loss_w=scaled(match.columns(measured.span_loss_w, match.same_span)),
        span_loss_u95_w=scaled(match.columns(measured.span_loss_u95_w, match.same_span)),
        peak=match.rows(measured.peak),
        front_s=match.columns(measured.front_s, match.sensor),
        sensor_faults=match.columns(measured.sensor_faults.swapaxes(1, 2) * 1.0, match.sensor, 0.0).swapaxes(1, 2) > 0,
        own_flow_sigma=match.rows(measured.own_flow_sigma),
        shared_flow_sigma=match.rows(measured.shared_flow_sigma),
        course_kg_s=_courses_kg_s(measured.course_kg_s, then, now, match),
        transit_kg=match.columns(measured.transit_kg, match.sensor),
        balance=balance,
        shares=_shares(measured.shares, match, scale),
        hot=measured.hot and _hot(measured.hot, match),
    )


def _hot(hot: HotBalance, match: _Match) -> HotBalance:
    """Its span k ends at sensor k, and is kept only if both its ends are."""
    spans = np.pad(np.where(match.same_span == NONE, NONE, match.same_span + 1), ((0, 0), (1, 0)), constant_values=NONE)
    return HotBalance(*(match.columns(values, spans) for values in vars(hot).values()))


def _match(then: Field, now: Field) -> _Match:
    earlier = {loop.name: at for at, loop in enumerate(then.loops)}
    tags = {sensor.tag for loop in now.loops for sensor in loop.sensors}
    sensor = np.full(now.positions_m.shape, NONE)
    for row, loop in zip(sensor, now.loops, strict=True):
        if loop.name in earlier:
            row[: len(loop.sensors)] = _sensors(then.loops[earlier[loop.name]], loop, tags)
    loops = np.array([earlier.get(loop.name, NONE) for loop in now.loops])
    loops[(sensor != NONE).sum(axis=1) < 2] = NONE
    sensor[loops == NONE] = NONE
    span = np.minimum(np.maximum.accumulate(sensor, axis=1), sensor.max(axis=1, keepdims=True) - 1)[:, :-1].clip(0)
    span[np.isnan(now.positions_m[:, 1:]) | (loops == NONE)[:, None]] = NONE
    return _Match(loops, sensor, span, np.where((np.diff(sensor) == 1) & (sensor[:, :-1] != NONE), span, NONE))


def _sensors(then: Loop, now: Loop, tags_in_use: set[str]) -> list[int]:
    """By tag; or by name, unless the old tag now stands elsewhere. Parcels cannot be put into another order."""
    by_tag = {sensor.tag: at for at, sensor in enumerate(then.sensors)}
    by_name = {sensor.name: at for at, sensor in enumerate(then.sensors) if sensor.tag not in tags_in_use}
    places = [by_tag.get(sensor.tag, by_name.get(sensor.name, NONE)) for sensor in now.sensors]
    kept = [place for place in places if place != NONE]
    return places if kept == sorted(kept) else [NONE] * len(places)


def _flow_scale(then: Field, now: Field, match: _Match, flow_kg_s: Floats, calibrated: Bools) -> Floats:
    """A timed flow goes with the mass between the sensors. A meter fixes the sum, and speaks for those without one."""
    then_m = match.columns(then.positions_m, match.sensor)
    now_m = np.where(match.sensor == NONE, np.nan, now.positions_m)
    then_m, now_m = (values - mean(values, axis=1)[:, None] for values in (then_m, now_m))
    stretch = mean(now_m**2, axis=1) / mean(now_m * then_m, axis=1)  # as the line through the arrivals would give it
    then_kg_m, now_kg_m = (field.front_kg_m(np.full(len(field.loops), USUAL_C)) for field in (then, now))
    scale = stretch * now_kg_m / match.rows(then_kg_m)
    sums = np.array(
        [
            mean(np.where(calibrated & (now.subfield_index == at), scale, np.nan), flow_kg_s)
            for at in range(len(now.subfields))
        ]
    )
    return np.asarray(scale / np.nan_to_num(np.where(np.isnan(sums), mean(sums), sums), nan=1.0)[now.subfield_index])


def _courses_kg_s(courses_kg_s: Floats, then: Field, now: Field, match: _Match) -> Floats:
    if not courses_kg_s.size:
        return courses_kg_s
    carried_kg_s = np.full((len(now.subfields), courses_kg_s.shape[1]), np.nan)
    kept = match.loop != NONE
    carried_kg_s[now.subfield_index[kept]] = courses_kg_s[then.subfield_index[match.loop[kept]]]
    return carried_kg_s


def _shares(shares: Shares, match: _Match, scale: Floats) -> Shares:
    """Sensors found swapped stay so only in a loop whose sensors are the same."""
    source = Shares.unknown(*match.sensor.shape).source
    same = ((match.sensor == source) | (match.sensor == NONE)).all(axis=1, keepdims=True)
    stored = match.columns(shares.source * 1.0, match.sensor, NONE).astype(int)
    source = np.where(same & (stored != NONE) & (stored < source.shape[1]), stored, source)
    return Shares(match.rows(shares.share) * scale, match.rows(shares.sigma), source)
