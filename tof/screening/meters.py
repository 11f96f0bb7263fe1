"""Flow meters: what their own trace shows to be wrong. `tof.night.flows` then holds the rest against the oil."""

import numpy as np

from tof.arrays import Floats, median
from tof.screening.checks import Check, Removed, removed_by
from tof.screening.lines import EXACT_K, straight_lines

SPIKE_TIMES = 5.0  # the night's high flow
REVERSED_KG_S = 0.2  # a loop's; a meter's zero error is far less
HELD_FOR_S = 1200.0
NATURAL_SHARE = 0.3  # of its other time in short lines: then the archive makes them, and a long one says nothing


def screened_meter(tag: str, flow_kg_s: Floats, loops: int, step_s: float) -> tuple[Floats, list[Removed]]:
    """With NaN in place of what cannot be believed."""
    known = np.isfinite(flow_kg_s)
    if not known.any():
        return flow_kg_s, []
    low_kg_s, high_kg_s = np.quantile(flow_kg_s[known], [0.1, 0.9])
    if low_kg_s < -max(high_kg_s, REVERSED_KG_S * loops):
        return flow_kg_s * np.nan, [Removed(Check.METER_REVERSED, (tag,), float(known.sum() * step_s / 3600))]
    flow_kg_s = np.where(flow_kg_s <= max(SPIKE_TIMES * high_kg_s, high_kg_s), flow_kg_s, np.nan)
    running_kg_s = np.where(flow_kg_s > REVERSED_KG_S * loops, flow_kg_s, np.nan)[None]
    tolerance = EXACT_K * float(np.nan_to_num(median(running_kg_s[0]))) / 400
    lines = straight_lines(running_kg_s, tolerance, round(HELD_FOR_S / step_s))
    mask = lines.mask(np.ones(len(lines.row), bool), running_kg_s.shape)
    rest = straight_lines(np.where(mask, np.nan, running_kg_s), tolerance, len(flow_kg_s))
    if rest.counts.sum() < 20 or rest.share_of_time(level=True) + rest.share_of_time(level=False) > NATURAL_SHARE:
        return flow_kg_s, []
    return np.where(mask[0], np.nan, flow_kg_s), removed_by(Check.METER_HELD, mask, [tag], step_s)
