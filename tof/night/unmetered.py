"""The flow's course without a meter, from the subfield's typical loop.

Each parcel of oil gives one equation in its transit time τ through a span:

    T_down(t) = T_up(t − τ) + spread · T_up″ − offset − τ · cooling · (T − T_air)^power · exp(wind term)

Bends in the temperature fix τ, and with it the rate of cooling. Between them the drop carries the flow on, since
slower oil cools more. The flow is taken as constant in blocks of ten minutes, and as seldom changing.
"""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median
from tof.flow.course import Course, circulating, steady_course
from tof.media.field import Field
from tof.media.traces import USUAL_AIR_C, NightTraces
from tof.night.conditions import TypicalLoop
from tof.signal.cells import CellTraces, on_cells, steady_clock
from tof.signal.cleaning import clean
from tof.signal.delay import correlation_peaks

BLOCK_S = 600.0
ITERATIONS = 20
SETTLED = 2e-3  # of the flow
LARGEST_STEP = 0.4  # in the logarithm of a flow, from one iteration to the next
USUAL_CHANGE, FREE_CHANGE = 0.004, 0.2  # of the flow from block to block: between pump changes, and at the outset
NOISE_K, NOISE_SHARE = 0.04, 0.05  # of a parcel's equation; the share is of its change during the transit
REFERENCE_LIFT_K = 185.0
COURSE_SIGMA = 0.045  # the wind and the sky change the loss during a night, which passes for flow
MISFIT_SIGMAS = 5.0  # a block that fits worse than this had no through-flow, or was heated


@dataclass(frozen=True)
class _Term:
    """Unknowns of one kind, and what is expected of them."""

    count: int
    prior: float
    sigma: float


def _terms(spans: int, loops: float) -> dict[str, _Term]:
    return {
        "log_cooling": _Term(1, np.log(20 / 3600), 1.0),  # K/s of standing oil at the reference lift
        "power": _Term(1, 1.7, 0.25),  # between lagged pipe and radiation
        "wind": _Term(1, 0.02, 0.02),  # per m/s
        "span_cooling": _Term(spans, 0.0, 0.15),  # spans differ in pipework and in failed tubes
        "span_length": _Term(spans, 0.0, 0.02),  # and in steel
        "offset_k": _Term(spans, 0.0, 0.4 / np.sqrt(loops)),
        "spread": _Term(spans, 0.02, 0.02),  # variance of the response over τ²
    }


@dataclass(frozen=True)
class _Parcels:
    """One value for each parcel and span."""

    span: Ints
    arrival: Floats  # in cells
    mass_kg: Floats  # that must enter while it crosses
    downstream_c: Floats
    air_c: Floats
    gust_m_s: Floats  # the wind beyond the night's mean


@dataclass(frozen=True)
class _Equations:
    """Scaled by their noise."""

    miss: Floats
    by_log_flow: Floats
    by_term: Floats


def unmetered_course(field: Field, night: NightTraces, typical: TypicalLoop, usable: Bools) -> Course:
    """A steady course if there is no bend to start from."""
    spans, step_s = len(typical.positions_m) - 1, night.step_s
    cells = on_cells(clean(typical.temperature_c, step_s), np.arange(spans + 1), steady_clock(usable, step_s))
    cells = cells.smoothed(max(1.0, cells.sample_cells / 2))
    parcels = _parcels(field, night, typical, cells)
    lag_s = correlation_peaks(cells, np.arange(spans), np.arange(spans) + 1).lag_cells * cells.clock.cell_s
    first_kg_s = float(median(parcels.mass_kg / np.maximum(lag_s, 1.0)[parcels.span]))
    if not first_kg_s > 0:
        return steady_course(usable)
    count = max(1, round(len(cells.clock.piece) * cells.clock.cell_s / BLOCK_S))
    edges = np.linspace(-0.5, len(cells.clock.piece) - 0.5, count + 1)
    terms = _terms(spans, max(typical.spans / spans, 1))
    log_flow, miss = _fit(cells, parcels, edges, terms, np.full(count, np.log(first_kg_s)))

    block = np.interp(np.arange(len(usable)) * step_s, cells.clock.time_s, np.arange(len(cells.clock.piece)))
    middles = (edges[1:] + edges[:-1]) / 2
    flow_kg_s = np.exp(np.interp(block, middles, log_flow))
    fits = np.interp(block, middles, _block_misfit(parcels, miss, edges)) < MISFIT_SIGMAS
    flowing = circulating(flow_kg_s, 2 * float(median(flow_kg_s[usable & fits])))
    return Course(flow_kg_s, usable & fits & flowing, metered=False, sigma=COURSE_SIGMA)


def _parcels(field: Field, night: NightTraces, typical: TypicalLoop, cells: CellTraces) -> _Parcels:
    """Every other cell: neighbours say the same after smoothing."""
    span, arrival = np.nonzero((cells.known[1:] > 0.9) & (np.arange(cells.known.shape[1]) % 2 == 0))
    downstream_c = cells.temperature_c[span + 1, arrival]
    front_kg_m = field.alone(typical.loop).front_kg_m(downstream_c[None])[0]
    mass_kg, time_s = front_kg_m * np.diff(typical.positions_m)[span], cells.clock.time_s[arrival]
    air_c = np.nan_to_num(night.at(night.ambient_c, time_s), nan=USUAL_AIR_C)
    wind_m_s = np.nan_to_num(night.at(night.wind_m_s, time_s))
    return _Parcels(span, arrival.astype(float), mass_kg, downstream_c, air_c, wind_m_s - mean(wind_m_s))


def _fit(
    cells: CellTraces, parcels: _Parcels, edges: Floats, terms: dict[str, _Term], log_flow: Floats
) -> tuple[Floats, Floats]:
    """Gauss-Newton, with Cauchy weights on the misfits and on the changes of flow. Returns the flows and misfits."""
    prior = np.concatenate([np.full(term.count, term.prior) for term in terms.values()])
    prior_precision = np.concatenate([np.full(term.count, term.sigma**-2) for term in terms.values()])
    values, blocks = prior.copy(), len(log_flow)
    changes = np.diff(np.eye(blocks), axis=0)
    for iteration in range(ITERATIONS):
        named = dict(zip(terms, np.split(values, np.cumsum([term.count for term in terms.values()])[:-1]), strict=True))
        found = _equations(cells, parcels, edges, named, log_flow)
        loosened = max(1.0, FREE_CHANGE / USUAL_CHANGE / 1.6**iteration)
        design = np.hstack([found.by_log_flow, found.by_term])
        weighted = design.T / (loosened**2 + found.miss**2 / 4)
        stiffness = changes.T / ((loosened * USUAL_CHANGE) ** 2 + np.diff(log_flow) ** 2 / 4) @ changes
        normal = weighted @ design + np.diag(np.r_[np.ones(blocks), prior_precision])
        normal[:blocks, :blocks] += stiffness
        pull = weighted @ found.miss - np.r_[stiffness @ log_flow, prior_precision * (values - prior)]
        step = np.linalg.solve(normal, pull).clip(-LARGEST_STEP, LARGEST_STEP)
        log_flow, values = log_flow + step[:blocks], values + step[blocks:]
        if loosened == 1 and np.abs(step[:blocks]).mean() < SETTLED:
            break
    return log_flow, found.miss


def _equations(
    cells: CellTraces, parcels: _Parcels, edges: Floats, named: dict[str, Floats], log_flow: Floats
) -> _Equations:
    span, cell_s = parcels.span, cells.clock.cell_s
    cell_kg = np.exp(log_flow) * cell_s
    passed_kg = np.r_[0, np.cumsum(cell_kg * np.diff(edges))]
    mass_kg = parcels.mass_kg * (1 + named["span_length"][span])
    departure = np.interp(np.interp(parcels.arrival, edges, passed_kg) - mass_kg, passed_kg, edges)
    transit = parcels.arrival - departure
    upstream_c, slope_k, bend_k = _at(cells.temperature_c, span, departure)

    log_lift = np.log(np.maximum(upstream_c - parcels.air_c, 1.0) / REFERENCE_LIFT_K)
    by_weather = named["power"] * log_lift + named["wind"] * parcels.gust_m_s
    cooling_k = cell_s * np.exp(named["log_cooling"] + named["span_cooling"][span] + by_weather)
    spreading_k = bend_k * transit**2 / 2
    expected_c = upstream_c + named["spread"][span] * spreading_k - named["offset_k"][span] - cooling_k * transit

    by_departure_k = slope_k + cooling_k
    entering_kg = cell_kg[np.clip(np.searchsorted(edges, departure) - 1, 0, len(cell_kg) - 1)]
    overlap = (np.minimum(parcels.arrival[:, None], edges[1:]) - np.maximum(departure[:, None], edges[:-1])).clip(0)
    of_span = span[:, None] == np.arange(len(named["spread"]))
    by_term = {
        "log_cooling": -(cooling_k * transit)[:, None],
        "power": -(cooling_k * transit * log_lift)[:, None],
        "wind": -(cooling_k * transit * parcels.gust_m_s)[:, None],
        "span_cooling": of_span * -(cooling_k * transit)[:, None],
        "span_length": of_span * -(by_departure_k * mass_kg / entering_kg)[:, None],
        "offset_k": of_span * -1.0,
        "spread": of_span * spreading_k[:, None],
    }
    piece = cells.clock.piece
    whole = (departure > 0) & (piece[departure.clip(0).astype(int)] == piece[parcels.arrival.astype(int)])
    per_k = whole / np.hypot(NOISE_K, NOISE_SHARE * np.hypot(slope_k * transit, spreading_k / 4))
    return _Equations(
        per_k * (parcels.downstream_c - expected_c),
        (per_k * by_departure_k / entering_kg)[:, None] * overlap * cell_kg,
        per_k[:, None] * np.hstack([by_term[name] for name in named]),
    )


def _at(temperature_c: Floats, row: Ints, at: Floats) -> list[Floats]:
    """Value, slope and curvature of these rows at these cells."""
    slope_k = np.gradient(temperature_c, axis=1)
    cells = temperature_c.shape[1]
    place, places = row * cells + at.clip(0, cells - 1), np.arange(temperature_c.size)
    return [
        np.interp(place, places, values.ravel()) for values in (temperature_c, slope_k, np.gradient(slope_k, axis=1))
    ]


def _block_misfit(parcels: _Parcels, miss: Floats, edges: Floats) -> Floats:
    block = np.searchsorted(edges, parcels.arrival) - 1
    return np.bincount(block, np.abs(miss), len(edges) - 1) / np.maximum(
        np.bincount(block, minlength=len(edges) - 1), 1
    )
