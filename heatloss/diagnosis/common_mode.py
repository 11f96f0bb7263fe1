"""What many loops share, and so says nothing of any one: the level, the header and the weather."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.intact import FEWEST_LOOPS, IntactField
from heatloss.night.balance import Balance
from heatloss.origin import Assumed, Measured, Tuned
from tof.arrays import Floats, Ints, location, mean, median, spread
from tof.field import Header

# What many loops share in one hour, and so says nothing of any one: the level, and the header.
#
# Each is a robust regression on the innovations, so faults that are already known do not move it, however many
# there are.


@dataclass(frozen=True)
class _CommonModeConstants:
    fewest_spans: Assumed = 4  # for a level; with fewer, the receiver model stands alone
    fewest_spans_in_subfield: Assumed = 24
    header_sigma: Assumed = 0.15  # of the header's loss and delay in one hour, against their usual values
    header_k: Assumed = 0.03  # of one loop against those
    outlier_sigmas: Measured = 4.685  # Tukey's biweight, at 95% efficiency


COMMON_MODE = _CommonModeConstants()


def hourly_level(intact: IntactField, drop_k: Floats, model_k: Floats, unmetered: bool) -> Floats:
    """The typical span's drop over the model's, (loops, windows, spans), from the spans between a loop's own sensors.

    Each span's own mean over the night is taken out first, or the level would move as loops come and go.
    """
    level = _pooled(intact, drop_k / model_k, unmetered)
    own_k = median(drop_k - level * model_k, axis=1)[:, None]
    hourly = _pooled(intact, (drop_k - own_k) / model_k, unmetered)
    nightly = mean(drop_k / model_k - hourly, axis=1)[:, None]
    level = hourly + _pooled(intact, nightly, unmetered, otherwise=0.0)
    level[..., 0] = level[..., 1]
    return np.asarray(level)


def _pooled(intact: IntactField, values: Floats, unmetered: bool, otherwise: float = 1.0) -> Floats:
    """What a span shares with all, with the same span of like loops, and with its subfield.

    Without a meter a subfield's flow is wrong in its own way at each place and hour, so each place has a level there.
    """

    def over_all(loops: Ints | slice, fewest: float, none: float) -> Floats:
        flat = (values - level)[loops].swapaxes(1, 2).reshape(-1, values.shape[1])
        return np.where(np.isfinite(flat).sum(axis=0) >= fewest, location(flat), none)[:, None]

    def by_place(loops: Ints) -> Floats:
        rest = (values - level)[loops]
        return np.where(np.isfinite(rest).sum(axis=0) >= FEWEST_LOOPS, location(rest), 0)

    level = np.zeros_like(values)
    subfield = intact.field.subfield_index
    level += over_all(slice(None), COMMON_MODE.fewest_spans, otherwise)
    for loops in intact.comparable:
        level[loops] += by_place(loops)
    for loops in intact.subfields if len(intact.subfields) > 1 else ():
        level[loops] += over_all(
            loops, COMMON_MODE.fewest_spans if unmetered else COMMON_MODE.fewest_spans_in_subfield, 0.0
        )
        for alike in intact.comparable if unmetered else ():
            if len(both := alike[subfield[alike] == subfield[loops[0]]]) >= FEWEST_LOOPS:
                level[both] += by_place(both)
    return level


def header_mode_k(intact: IntactField, innovation_k: Floats, loss_k: Floats, delay_k: Floats) -> Floats:
    """The header's temperature in each hour, and how much more than usual it cooled and delayed the oil.

    All are (loops, windows), of the span that begins in the header. NaN where too few loops were measured.
    """
    mode_k = np.zeros_like(innovation_k)
    loss_k = _smoothed(intact, loss_k)
    delay_k = _smoothed(intact, delay_k)
    for loops in (loops for loops in intact.subfields if len(loops) >= FEWEST_LOOPS):
        shapes = np.stack(np.broadcast_arrays(1.0, loss_k[loops], delay_k[loops]), axis=2)
        shapes[..., 1:] -= np.nan_to_num(median(shapes[..., 1:]))
        centre_k = median(innovation_k[loops])
        scale_k = np.hypot(
            COMMON_MODE.header_k, COMMON_MODE.header_sigma * np.linalg.norm(shapes[..., 1:], axis=2)
        )  # far loops move most
        prior_sigma = np.array([1.0, COMMON_MODE.header_sigma, COMMON_MODE.header_sigma])
        fitted = _robust_fit(shapes / scale_k[..., None], (innovation_k[loops] - centre_k) / scale_k, prior_sigma)
        enough = np.isfinite(innovation_k[loops]).sum(axis=0) >= FEWEST_LOOPS
        mode_k[loops] = np.where(enough, centre_k + (shapes * fitted).sum(axis=2), np.nan)
    return mode_k


def _smoothed(intact: IntactField, values_k: Floats) -> Floats:
    """Along each header whose order is stated. One loop's own value has its first sensor's errors in it."""
    smooth_k = values_k.copy()
    for header in intact.field.headers:
        if len(header.loops) >= 2 * FEWEST_LOOPS and header.places.max():
            curves = np.vander(header.places / header.places.max(), 4)
            own_k = values_k[header.loops]
            filled_k = np.where(own_k != 0, own_k, np.nan)
            fitted = _robust_fit(
                np.repeat(curves[:, None], own_k.shape[1], 1), filled_k, np.full(4, 100.0), gently=True
            )
            smooth_k[header.loops] = curves @ fitted.T
    return smooth_k


def _robust_fit(design: Floats, values: Floats, prior_sigma: Floats, gently: bool = False) -> Floats:
    """Ridge regression for each window, of (rows, windows) on (rows, windows, coefficients), with Tukey's weights.

    It starts from zero, so a block of outliers cannot draw the fit. `gently` uses Cauchy's weights, which drop no row.
    """
    known = np.isfinite(values) & np.isfinite(design).all(axis=2)
    design, fitted = np.where(known[..., None], design, 0), np.zeros(design.shape[1:])
    for _ in range(4):
        residual = np.where(known, values - (design * fitted).sum(axis=2), np.nan)
        sigma = np.fmax(spread(residual), 1e-3)
        far = np.nan_to_num(residual / (COMMON_MODE.outlier_sigmas * sigma)) ** 2
        weighted = (
            design * (known * (1 / (1 + 4 * far) if gently else np.clip(1 - far, 0, 1) ** 2) / sigma**2)[..., None]
        )
        normal = np.einsum("rwa,rwb->wab", weighted, design) + np.diag(prior_sigma**-2.0)
        fitted = np.linalg.solve(normal, np.einsum("rwa,rw->wa", weighted, np.nan_to_num(values))[..., None])[..., 0]
    return fitted


# Whether the oil's arrival bears out the loops' order along each header, as the plant file states it.


@dataclass(frozen=True)
class _HeaderOrderConstants:
    fewest_loops: Assumed = 8  # on one header
    memory: Assumed = 0.95  # of the evidence, from one night to the next
    borne_out: Tuned = 0.7  # the share of the arrival times' variance that a parabola along the header must explain,
    belied: Assumed = 0.1  # and below which an order that was borne out is given up


HEADER_ORDER = _HeaderOrderConstants()


class HeaderOrder:
    """Loops that share one inlet sensor show no arrival, so their order is taken as stated."""

    def __init__(self, intact: IntactField) -> None:
        self._from_sensor = intact.field.from_header
        has_span = np.isfinite(intact.lengths_m[intact.from_header])
        headers = (Header(h.loops[has_span[h.loops]], h.places[has_span[h.loops]]) for h in intact.field.headers)
        self.stated = [h for h in headers if len(h.loops) >= HEADER_ORDER.fewest_loops and np.ptp(h.places) > 1]
        self.trusted: list[Header] = []
        self._delay_k2_s, self._weight_k2_s2 = np.zeros((2, len(has_span)))

    def note_arrivals(self, balance: Balance) -> None:
        """A loop that the oil reaches later reads lower than the others as the oil warms, and higher as it cools."""
        self._delay_k2_s *= HEADER_ORDER.memory
        self._weight_k2_s2 *= HEADER_ORDER.memory
        for header in self.stated:
            entry_c = balance.entry_c[header.loops]
            windows = np.isfinite(entry_c).mean(axis=0) > 0.5
            whole = np.isfinite(entry_c[:, windows]).all(axis=1)
            if windows.sum() < 3 or not whole.any():
                continue
            entry_c = entry_c[whole][:, windows]
            warming_k_s = mean(balance.warming_k_s[header.loops, :, 0])[windows]
            warming_k_s = warming_k_s - warming_k_s.mean()
            self._delay_k2_s[header.loops[whole]] -= (entry_c - entry_c.mean(axis=0)) @ warming_k_s
            self._weight_k2_s2[header.loops[whole]] += warming_k_s @ warming_k_s
        self.trusted = list(filter(self._holds, self.stated))

    def _holds(self, header: Header) -> bool:
        least = HEADER_ORDER.belied if any(one is header for one in self.trusted) else HEADER_ORDER.borne_out
        return bool(self._from_sensor[header.loops].all()) or self._explained(header) >= least

    def _explained(self, header: Header) -> float:
        timed = self._weight_k2_s2[header.loops] > 0
        if timed.sum() < HEADER_ORDER.fewest_loops:
            return 0.0
        delay_s = self._delay_k2_s[header.loops[timed]] / self._weight_k2_s2[header.loops[timed]]
        delay_s = delay_s - np.median(delay_s)
        design = np.vander(header.places[timed] / header.places.max(), 3)
        left_s = delay_s - design @ _robust_fit(design[:, None], delay_s[:, None], np.full(3, 1e4), gently=True)[0]
        spare = len(delay_s) / (len(delay_s) - design.shape[1])
        return float(1 - spare * np.quantile(left_s**2, 0.8) / max(np.quantile(delay_s**2, 0.8), 1e-9))


# The field as its own weather station, for nights without tags for the air or the wind.
#
# The wind shows in the level of all spans. The air shows in the transmitters, each of which follows it in its own way.


@dataclass(frozen=True)
class _InferredWeatherConstants:
    """The wind is counted by its cooling, over that at reference conditions."""

    air_sigma_k: Assumed = 4.0  # around its usual course
    air_fall_k: Assumed = 6.0  # from sunset to sunrise
    level_in_wind: Assumed = 0.08  # how much more a field with its fittings loses, for one unit of the wind
    wind_sigma: Tuned = 0.1  # around what the level says
    local_wind: Assumed = 0.15  # at one span, against the field's
    first_wind: Assumed = 1.3  # about 3 m/s
    least_wind: Assumed = 0.25  # of a whole night
    memory: Assumed = 0.8  # of the level in the reference wind, from one night with a tag to the next
    ageing: Assumed = 0.005  # how fast it follows nights without one


INFERRED_WEATHER = _InferredWeatherConstants()


def usual_air_k(windows: int) -> Floats:
    """The air's usual course through a night, around its mean."""
    fall = np.exp(-2.5 * np.linspace(0, 1, windows))
    return np.asarray(INFERRED_WEATHER.air_fall_k * (fall - fall.mean()))


class WindGauge:
    """Knows the field's level in the reference wind: from nights with a tag, or else as assumed for the first."""

    def __init__(self) -> None:
        self._level = np.nan

    def note(self, level: Floats, wind: Floats) -> None:
        """Of a night with a tag. Both are by window."""
        tonight = float(mean(np.log(level.clip(0.1)) - INFERRED_WEATHER.level_in_wind * (wind - 1)))
        self._level = float(
            np.nan_to_num(
                INFERRED_WEATHER.memory * self._level + (1 - INFERRED_WEATHER.memory) * tonight,
                nan=np.fmax(tonight, self._level),
            )
        )

    def wind(self, level: Floats) -> Floats:
        """Of a night without, by window, beyond the reference wind. None is below calm; the level ages slowly."""
        level = np.log(level.clip(0.1))
        tonight, first, calm = (
            float(mean(level)) - INFERRED_WEATHER.level_in_wind * (wind - 1)
            for wind in (1, INFERRED_WEATHER.first_wind, INFERRED_WEATHER.least_wind)
        )
        self._level = (
            first
            if np.isnan(self._level)
            else min(self._level + INFERRED_WEATHER.ageing * np.nan_to_num(tonight - self._level), calm)
        )
        return np.asarray(np.nan_to_num((level - self._level) / INFERRED_WEATHER.level_in_wind).clip(-1, 2.5))


def refined_weather(innovation_k: Floats, by_air_k: Floats, by_wind_k: Floats) -> tuple[Floats, Floats]:
    """What the innovations add to the air in K and to the wind, by window.

    The arguments are (loops, windows, spans): the innovation, and its change for one unit of each.
    """
    windows = innovation_k.shape[1]
    design = np.stack([by_air_k, by_wind_k], axis=3).swapaxes(1, 2).reshape(-1, windows, 2)
    values_k = innovation_k.swapaxes(1, 2).reshape(-1, windows)
    scale = np.hypot(1, INFERRED_WEATHER.local_wind * design[..., 1] / np.fmax(spread(values_k), 1e-3))
    fitted = _robust_fit(
        design / scale[..., None],
        values_k / scale,
        np.array([INFERRED_WEATHER.air_sigma_k, INFERRED_WEATHER.wind_sigma]),
        gently=True,
    )
    return fitted[:, 0], fitted[:, 1]
