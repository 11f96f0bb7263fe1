"""How a subfield's flow went through the night, and reading that from its meter."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, runs

METERED_SHARE = 0.6  # of the usable time; a meter that is silent for longer is passed over
METER_GAP_S = 1200.0  # bridged by a straight line; a pump change could hide in a longer one
STOPPED_SHARE = 0.2  # of the night's high flow; below it a meter's zero error and natural circulation take over
STOPPED_KG_S = 0.02  # a loop's


@dataclass(frozen=True)
class FlowSeries:
    """The flow of the subfield's mean loop at each sample, up to a factor that the timing gives."""

    flow_kg_s: Floats
    usable: Bools  # dark, recorded, unheated and circulating
    metered: bool
    sigma: float = 0.0  # relative, of the flow away from the night's clearest front


def metered_course(meter_kg_s: Floats, usable: Bools, step_s: float) -> FlowSeries | None:
    """From the meter's reading for each of its loops. None if it says too little."""
    known = np.isfinite(meter_kg_s)
    if (known & usable).sum() < METERED_SHARE * usable.sum():
        return None
    high_kg_s = float(np.quantile(meter_kg_s[known & usable], 0.9))
    flow_kg_s = np.interp(np.arange(len(known)), np.flatnonzero(known), meter_kg_s[known])
    usable = usable & circulating(flow_kg_s, high_kg_s)
    for start, end in runs(~known):
        usable[start:end] &= (end - start) * step_s <= METER_GAP_S
    return FlowSeries(flow_kg_s, usable, metered=True)


def steady_course(usable: Bools) -> FlowSeries:
    return FlowSeries(np.ones(len(usable)), usable, metered=False)


def circulating(flow_kg_s: Floats, high_kg_s: float) -> Bools:
    return flow_kg_s > max(STOPPED_SHARE * high_kg_s, STOPPED_KG_S)
