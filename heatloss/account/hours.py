"""The hourly means that the account works from. They need no loop's temperature."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean
from tof.fluids import Fluid

HOUR_S = 3600.0
LOW_SUN_DEG = 62.0  # from straight up, across the rows. Beyond it they begin to shade each other
ROW_PITCH = 2.8  # in apertures: 2.5 is SAM's default, and Andasol has 3. The fit corrects it


@dataclass(frozen=True)
class Sun:
    """As the rows see it. `tracking_deg` is how far from straight up a collector must turn."""

    elevation_deg: Floats
    tracking_deg: Floats
    cos_incidence: Floats
    after_noon: Bools

    @property
    def unshaded(self) -> Floats:
        """The share of the aperture that the next row leaves in the sun."""
        return np.asarray((ROW_PITCH * np.cos(np.radians(self.tracking_deg))).clip(0, 1) * (self.elevation_deg > 0))


@dataclass(frozen=True)
class Subfields:
    """What the plant file says of them."""

    names: tuple[str, ...]
    receivers_m: Floats  # of all loops of each
    loops: Ints
    fluid: Fluid
    aperture_m: float | None = None  # for each metre of receiver


@dataclass(frozen=True)
class Hours:
    """Time is the last axis, and the subfields' arrays have a row for each. NaN where nothing was recorded."""

    day: Ints  # as an ordinal
    daylight: Floats  # the share of the hour
    dni_w_m2: Floats
    beam_w_m2: Floats  # DNI · cos θ · unshaded
    slant_w_m2: Floats  # DNI · (1 − cos θ) · unshaded, in step with which a collector loses light at an angle
    low_beam_w_m2: Floats  # the part of the beam that came from a low sun
    air_c: Floats
    wind_m_s: Floats
    power_mw: Floats
    flow_kg_s: Floats
    inlet_c: Floats
    outlet_c: Floats
    heat_w: Floats  # that the oil took from the subfield
    in_focus: Floats  # the share of the light that the collectors kept, where the loops show it

    @classmethod
    def joined(cls, days: Sequence["Hours"]) -> "Hours":
        """Where a day is missing, the last hour before the gap has no neighbour to warm up to."""
        return cls(*(np.concatenate([getattr(day, part.name) for day in days], axis=-1) for part in fields(cls)))

    @cached_property
    def oil_c(self) -> Floats:
        return (self.inlet_c + self.outlet_c) / 2

    @cached_property
    def warming_k_s(self) -> Floats:
        """From the hours on both sides, or from the one that is known."""
        steps_k = np.where(np.diff(self.day) <= 1, np.diff(self.oil_c, axis=1), np.nan)
        edge = np.full((len(steps_k), 1), np.nan)
        return np.nan_to_num(mean(np.stack([np.hstack([edge, steps_k]), np.hstack([steps_k, edge])]))) / HOUR_S

    @cached_property
    def known(self) -> Bools:
        return np.asarray(np.isfinite(self.heat_w + self.oil_c + self.beam_w_m2))

    @cached_property
    def days(self) -> Ints:
        return np.unique(self.day)

    @cached_property
    def day_index(self) -> Ints:
        return np.searchsorted(self.days, self.day)

    def by_day(self, values: Floats | Bools) -> Floats:
        """Sums along the last axis. NaN counts as nothing."""
        return np.add.reduceat(np.nan_to_num(values * 1.0), np.searchsorted(self.day, self.days), axis=-1)

    def as_table(self, values: Floats) -> Floats:
        """(days, 25): a row for each day, which has 25 hours when summer time ends."""
        table = np.full((len(self.days), 25), np.nan)
        table[self.day_index, self.hour_of_day] = values
        return table

    @cached_property
    def hour_of_day(self) -> Ints:
        return np.arange(len(self.day)) - np.searchsorted(self.day, self.day)

    @cached_property
    def before_noon(self) -> Bools:
        """By the sun."""
        so_far_h = np.nancumsum(self.as_table(self.daylight), axis=1)
        return np.asarray((so_far_h < so_far_h[:, -1:] / 2)[self.day_index, self.hour_of_day])

    def of_field(self, subfields: Subfields) -> "Hours":
        """The whole field as one subfield, from those that are known in each hour."""
        metres = np.where(self.known, subfields.receivers_m[:, None], np.nan)

        def average(values: Floats) -> Floats:
            return mean(values, metres)[None]

        def total(values: Floats) -> Floats:
            return average(values / metres) * float(subfields.receivers_m.sum())

        return replace(
            self,
            flow_kg_s=total(self.flow_kg_s),
            inlet_c=average(self.inlet_c),
            outlet_c=average(self.outlet_c),
            heat_w=total(self.heat_w),
            in_focus=average(self.in_focus),
        )


def heat_w(fluid: Fluid, flow_kg_s: Floats, inlet_c: Floats, outlet_c: Floats) -> Floats:
    """The heat capacity is so nearly a straight line that its value in the middle gives the rise in enthalpy."""
    return np.asarray(flow_kg_s * fluid.heat_capacity_j_kg_k((inlet_c + outlet_c) / 2) * (outlet_c - inlet_c))
