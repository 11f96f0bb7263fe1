"""Whether the oil's arrival bears out the loops' order along each header, as the plant file states it."""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.common_mode import robust_fit
from heatloss.diagnosis.model.intact import IntactField
from heatloss.night.balance import Balance
from heatloss.origin import Assumed, Tuned
from tof.arrays import mean
from tof.media.field import Header


@dataclass(frozen=True)
class Constants:
    fewest_loops: Assumed = 8  # on one header
    memory: Assumed = 0.95  # of the evidence, from one night to the next
    borne_out: Tuned = 0.7  # the share of the arrival times' variance that a parabola along the header must explain,
    belied: Assumed = 0.1  # and below which an order that was borne out is given up


C = Constants()


class HeaderOrder:
    """Loops that share one inlet sensor show no arrival, so their order is taken as stated."""

    def __init__(self, intact: IntactField) -> None:
        self._from_sensor = intact.field.from_header
        has_span = np.isfinite(intact.lengths_m[intact.from_header])
        headers = (Header(h.loops[has_span[h.loops]], h.places[has_span[h.loops]]) for h in intact.field.headers)
        self.stated = [h for h in headers if len(h.loops) >= C.fewest_loops and np.ptp(h.places) > 1]
        self.trusted: list[Header] = []
        self._delay_k2_s, self._weight_k2_s2 = np.zeros((2, len(has_span)))

    def note_arrivals(self, balance: Balance) -> None:
        """A loop that the oil reaches later reads lower than the others as the oil warms, and higher as it cools."""
        self._delay_k2_s *= C.memory
        self._weight_k2_s2 *= C.memory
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
        self.trusted = list(filter(self._holds, self.stated))

    def _holds(self, header: Header) -> bool:
        least = C.belied if any(one is header for one in self.trusted) else C.borne_out
        return bool(self._from_sensor[header.loops].all()) or self._explained(header) >= least

    def _explained(self, header: Header) -> float:
        timed = self._weight_k2_s2[header.loops] > 0
        if timed.sum() < C.fewest_loops:
            return 0.0
        delay_s = self._delay_k2_s[header.loops[timed]] / self._weight_k2_s2[header.loops[timed]]
        delay_s, design = delay_s - np.median(delay_s), np.vander(header.places[timed] / header.places.max(), 3)
        left_s = delay_s - design @ robust_fit(design[:, None], delay_s[:, None], np.full(3, 1e4), gently=True)[0]
        spare = len(delay_s) / (len(delay_s) - design.shape[1])
        return float(1 - spare * np.quantile(left_s**2, 0.8) / max(np.quantile(delay_s**2, 0.8), 1e-9))
