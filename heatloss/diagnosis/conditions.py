"""A night's heat balance, set out span by span for the observation equation."""

from dataclasses import dataclass, replace

import numpy as np

from heatloss.diagnosis.intact import FITTINGS_W_M_K, IntactField, Shapes
from heatloss.night.balance import Balance, fill_along
from tof.arrays import Bools, Floats, median


@dataclass(frozen=True)
class Conditions:
    """Every array is (loops, windows, spans), or broadcasts to that. NaN where nothing was measured."""

    intact: IntactField
    fluid_c: Floats
    warming_k_s: Floats
    air_c: Floats
    wind_m_s: Floats
    flow_kg_s: Floats
    header_flow_kg_s: Floats  # of the subfield's median loop
    transit_s: Floats
    rate_w_k: Floats  # ṁ cp
    shapes: Shapes
    weather_recorded: bool = True
    wet_w_m_k: float = 0.0  # what rain adds to the loss of the typical insulated pipe

    @property
    def lift_k(self) -> Floats:
        return np.maximum(self.fluid_c - self.air_c, 1.0)

    @property
    def receiver_w_m(self) -> Floats:
        return self.shapes.coating * self.intact.intact_w_m[:, None]

    @property
    def model_w_m(self) -> Floats:
        return self.receiver_w_m + FITTINGS_W_M_K * self.lift_k

    @property
    def model_k(self) -> Floats:
        """The drop over an intact span, before the hour's level corrects it."""
        return self.model_w_m * self.intact.lengths_m[:, None] / self.rate_w_k


@dataclass(frozen=True)
class Drops:
    """The observations, (loops, windows, spans). Across a sensor that was not used, its two spans share the drop."""

    drop_k: Floats
    ends_at_sensor: Bools  # which was in use

    @property
    def direct(self) -> Bools:
        """Spans with a sensor in use at both ends, or from the header to one."""
        begins_at_sensor = np.pad(self.ends_at_sensor[..., :-1], ((0, 0), (0, 0), (1, 0)), constant_values=True)
        return self.ends_at_sensor & begins_at_sensor & np.isfinite(self.drop_k)


def conditions_of(
    intact: IntactField, fluid_c: Floats, warming_k_s: Floats, flow_kg_s: Floats, air_c: Floats, wind_m_s: Floats
) -> Conditions:
    """The weather is (loops, windows), and has no NaN."""
    field = intact.field
    return Conditions(
        intact,
        fluid_c,
        warming_k_s,
        air_c[..., None],
        wind_m_s[..., None],
        flow_kg_s,
        field.subfield_medians(median(flow_kg_s, axis=2))[field.subfield_index, :, None],
        field.front_kg_m(fluid_c) * intact.lengths_m[:, None] / flow_kg_s,
        flow_kg_s * field.fluid.heat_capacity_j_kg_k(fluid_c),
        intact.shapes(fluid_c, air_c, wind_m_s),
    )


def night_conditions(intact: IntactField, balance: Balance, air_c: Floats, wind_m_s: Floats) -> Conditions:
    positions_m = intact.field.positions_m
    warming_k_s = fill_along(np.where(np.isfinite(balance.parcel_c), balance.warming_k_s, np.nan), positions_m)
    flow_kg_s = np.concatenate([balance.mass_flow_kg_s[..., :1], balance.mass_flow_kg_s], axis=2)
    fluid_c = _span_means(fill_along(balance.parcel_c, positions_m))
    now = conditions_of(intact, fluid_c, _span_means(warming_k_s), flow_kg_s, air_c, wind_m_s)
    return replace(
        now, weather_recorded=bool(np.isfinite(balance.ambient_c).any() and np.isfinite(balance.wind_m_s).any())
    )


def night_drops(intact: IntactField, balance: Balance) -> Drops:
    """Span 0 begins at the subfield's median first sensor; in a small subfield, at the header's own sensor."""
    field = intact.field
    others_c = field.subfield_medians(balance.entry_c)[field.subfield_index]
    header_c = np.where(intact.header_is_compared[:, None], others_c, balance.header_c)
    inlet_k = np.where(np.isfinite(intact.lengths_m[:, :1]), header_c - balance.entry_c, np.nan)
    drop_k = np.concatenate([inlet_k[..., None], -np.diff(fill_along(balance.parcel_c, field.positions_m))], axis=2)
    return Drops(drop_k, np.isfinite(balance.parcel_c))


def _span_means(by_sensor: Floats) -> Floats:
    """The mean of each span's two ends. Span 0 has only its last."""
    return np.asarray((by_sensor + np.concatenate([by_sensor[..., :1], by_sensor[..., :-1]], axis=2)) / 2)
