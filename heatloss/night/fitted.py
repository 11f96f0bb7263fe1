"""What the night's flow and loss make of each sensor's upstream neighbour, to lay beside what it measured."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from heatloss.night.measurement import COURSE_STEP_S, Measurement
from heatloss.night.parcels import follow_parcels
from tof.arrays import Floats
from tof.flow.course import Course
from tof.flow.timing import UNUSED
from tof.media.field import Field
from tof.media.traces import USUAL_AIR_C
from tof.night.subfield import circulate
from tof.screening.stage import FEWEST_SAMPLES
from tof.signal.cleaning import clean


@dataclass(frozen=True)
class FittedTrace:
    """NaN in time that was not used."""

    sensor: int
    time_s: Floats
    measured_c: Floats
    fitted_c: Floats


def fitted_traces(
    field: Field, loop: int, measured: Measurement, temperature_c: Floats, step_s: float
) -> list[FittedTrace]:
    """For each sensor but the first. `temperature_c` is the loop's (sensors, samples), from the night's start."""
    sensors = len(temperature_c)
    transit_kg = measured.transit_kg[loop, :sensors]
    if np.isfinite(transit_kg).sum() < 2:
        return []
    course_kg_s = measured.course_kg_s[field.subfield_index[loop]]
    step = (np.arange(temperature_c.shape[1]) * step_s / COURSE_STEP_S).astype(int)
    flow_kg_s = np.r_[course_kg_s, np.nan][np.minimum(step, len(course_kg_s))]
    if np.isfinite(flow_kg_s).sum() < FEWEST_SAMPLES:
        return []
    course = Course(flow_kg_s, np.isfinite(flow_kg_s), metered=True)
    circulation = circulate(field.alone(loop), clean(temperature_c[None], step_s), course)
    source = np.where(np.isfinite(transit_kg), measured.shares.source[loop, :sensors], UNUSED)
    parcels = follow_parcels(circulation, transit_kg[None] / circulation.cells.clock.cell_kg, source[None])
    parcel_c, time_s = np.where(parcels.known > 0.5, parcels.temperature_c, np.nan)[0], parcels.time_s[0]
    used = np.flatnonzero(source != UNUSED).tolist()
    return [
        FittedTrace(
            int(source[b]), time_s[b], parcel_c[b], _downstream_c(parcel_c[a], parcel_c[b], time_s[b] - time_s[a])
        )
        for a, b in pairwise(used)
    ]


def _downstream_c(upstream_c: Floats, measured_c: Floats, transit_s: Floats) -> Floats:
    """The upstream parcel, less a loss that grows with the transit time, spread by the wall, and misread."""
    loss = np.maximum(upstream_c - USUAL_AIR_C, 1.0) ** 1.5 * transit_s
    slope_k = np.gradient(upstream_c)
    terms = np.stack([np.ones_like(loss), loss / 1e6, upstream_c / 100, slope_k, np.gradient(slope_k)], axis=1)
    known = np.isfinite(terms).all(axis=1) & np.isfinite(measured_c)
    return np.asarray(upstream_c + terms @ np.linalg.lstsq(terms[known], (measured_c - upstream_c)[known])[0])
