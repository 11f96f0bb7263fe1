"""The header as one more sensor of every loop: its temperature is smooth along a row, and facing loops share it."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.sound import SoundField
from heatloss.night.balance import Balance
from tof.arrays import Bools, Floats, Ints, mean, spread

FEWEST_LOOPS = 8  # on one header
LOOPS_A_DEGREE, HIGHEST_DEGREE = 6, 3  # of the curve along it; lumps beyond that are each place's own
ORDER_MEMORY = 0.95  # of the evidence for the order, from one night to the next
BORNE_OUT = 0.7  # the share of the arrival times' variance that the stated order must explain
LEAST_SURPRISE_K = 0.01


@dataclass(frozen=True)
class Header:
    """The loops of one header, by the plant file."""

    loops: Ints
    places: Ints
    curves: Floats  # (loops, degrees), orthonormal

    @property
    def leverage(self) -> Floats:
        """How much of each loop's own reading is in the curve at its place; most at the two ends."""
        return np.asarray((self.curves**2).sum(axis=1))


class Headers:
    """Knows the stated order, and whether the oil's arrival bears it out."""

    def __init__(self, sound: SoundField) -> None:
        self.stated = _stated_headers(sound)
        self.trusted: list[Header] = []
        self._delay_k2_s, self._weight_k2_s2 = np.zeros((2, len(sound.field.loops)))

    def note_arrivals(self, balance: Balance) -> None:
        """A loop that the oil reaches later reads lower than the others as the oil warms, and higher as it cools."""
        self._delay_k2_s *= ORDER_MEMORY
        self._weight_k2_s2 *= ORDER_MEMORY
        for header in self.stated:
            entry_c = balance.entry_c[header.loops]
            windows = np.isfinite(entry_c).mean(axis=0) > 0.5
            whole = np.isfinite(entry_c[:, windows]).all(axis=1)
            if windows.sum() < 3 or not whole.any():
                continue
            entry_c, warming_k_s = entry_c[whole][:, windows], mean(balance.warming_k_s[header.loops, :, 0])[windows]
            warming_k_s = warming_k_s - warming_k_s.mean()
            self._delay_k2_s[header.loops[whole]] -= (entry_c - entry_c.mean(axis=0)) @ warming_k_s
            self._weight_k2_s2[header.loops[whole]] += warming_k_s @ warming_k_s
        self.trusted = [header for header in self.stated if self._explained(header) >= BORNE_OUT]

    def temperatures_c(self, seen_c: Floats) -> Floats:
        """The smooth curve through what each loop says of its header, (loops, windows). NaN where there is none."""
        curve_c = np.full(seen_c.shape, np.nan)
        for header in self.trusted:
            curve_c[header.loops] = _robust_curves(header.curves, seen_c[header.loops])
        return curve_c

    def _explained(self, header: Header) -> float:
        timed = self._weight_k2_s2[header.loops] > 0
        if timed.sum() < FEWEST_LOOPS:
            return 0.0
        delay_s = self._delay_k2_s[header.loops[timed]] / self._weight_k2_s2[header.loops[timed]]
        left_s = delay_s - _robust_curves(header.curves[timed], delay_s[:, None])[:, 0]
        spare = len(delay_s) / (len(delay_s) - header.curves.shape[1])
        return float(
            1 - spare * np.quantile(left_s**2, 0.8) / max(np.quantile((delay_s - np.median(delay_s)) ** 2, 0.8), 1e-9)
        )


def _stated_headers(sound: SoundField) -> list[Header]:
    members: dict[tuple[str, int], dict[int, int]] = {}
    for index, loop in enumerate(sound.field.loops):
        if loop.header_place and loop.has_inlet_span:
            members.setdefault((loop.subfield, loop.header_place[0]), {})[index] = loop.header_place[1]
    headers = []
    for loops, places in ((np.array(list(one)), np.array(list(one.values()))) for one in members.values()):
        if len(loops) >= FEWEST_LOOPS and np.ptp(places) > 0:
            degree = min(len(loops) // LOOPS_A_DEGREE, HIGHEST_DEGREE)
            headers.append(Header(loops, places, np.linalg.qr(np.vander(places / places.max(), degree + 1))[0]))
    return headers


def _robust_curves(curves: Floats, values: Floats) -> Floats:
    """Fitted to each column of `values`. A loop that strays in the mean counts little, and alike in every column."""
    known: Bools = np.isfinite(values)
    enough = known.sum(axis=0) >= min(2 * curves.shape[1] + 2, len(values))
    level = mean(values)
    values, trust = np.nan_to_num(values - level), np.ones(len(values))
    for _ in range(6):
        weighted = curves.T * (known * trust[:, None]).T[:, None, :]
        normal = weighted @ curves + 1e-9 * np.eye(curves.shape[1])
        fitted = curves @ np.linalg.solve(normal, weighted @ values.T[..., None])[..., 0].T
        stray = mean(np.where(known & enough, values - fitted, np.nan), axis=1)
        trust = 1 / (1 + np.nan_to_num(stray / (2.5 * np.fmax(spread(stray), LEAST_SURPRISE_K))) ** 2) ** 2
    return np.where(enough, fitted + level, np.nan)
