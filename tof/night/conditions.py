"""The method's conditions, each as a named mask."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, median, runs
from tof.media.field import Field
from tof.signal.cleaning import CleanTraces

FEWEST_SAMPLES = 12
FROZEN_FOR_S = 2400.0  # oil cooling at 2 K/h crosses a 0.2 K deadband six times in this time
FROZEN_WHILE_OTHERS_MOVE_K = 1.0
OUTAGE_S = 600.0  # long enough to hide a pulse

LONGEST_TRANSIT_S = 3600.0  # a loop of 600 m at 0.7 kg/s
HEAT_GAIN_K = 2.0  # a rise along the loop that two sensors' tolerances cannot explain
HEATING_UNSEEN_S = 1200.0  # heat must first make up for the loss, and the oil that it warmed must leave again
FLUSH_OVER_S, FLUSH_TIMES, FLUSH_K = 120.0, 3.0, 0.7

# Standing oil cools three times as fast as the circuit, and is soon far from it; a throttled loop is within a few K.
LOCKED_AWAY_K, LOCKED_AWAY_SHARE, LOCKED_RISE_K = 8.0, 0.25, 1.0
BEND_S, CLEAR_BEND_K = 600.0, 3.0  # above the bumps that a change of pump speed leaves


@dataclass(frozen=True)
class TypicalLoop:
    """The median of a subfield's loops, sensor by sensor."""

    loop: int  # one of that build
    positions_m: Floats
    temperature_c: Floats  # (sensors, samples)
    spans: int  # how many went into it


def frozen_sensors(traces: CleanTraces) -> Bools:
    """Sensors that repeat one value for long while all the others in the loop move."""
    start, end = traces.longest_flat[..., 0], traces.longest_flat[..., 1]
    suspect = (end - start) * traces.step_s >= FROZEN_FOR_S
    frozen = np.zeros_like(suspect)
    for loop, sensor in np.argwhere(suspect).tolist():
        # Only the middle counts: a sound sensor is flat too while the step is still on its way to it.
        quarter = (end[loop, sensor] - start[loop, sensor]) // 4
        whole_night = end[loop, sensor] - start[loop, sensor] >= traces.known[loop, sensor].sum()
        middle = slice(None) if whole_night else slice(start[loop, sensor] + quarter, end[loop, sensor] - quarter)
        others = ~suspect[loop] & traces.known[loop].any(axis=1)
        if others.any():
            frozen[loop, sensor] = (
                np.ptp(traces.filled_c[loop, others, middle], axis=1).min() > FROZEN_WHILE_OTHERS_MOVE_K
            )
    return frozen


def still_sensors(traces: CleanTraces) -> Bools:
    """Sensors with one value throughout, in a loop where others have more.

    A short or calm record cannot show that they are frozen, nor that they work.
    """
    flat = np.diff(traces.longest_flat)[..., 0] >= np.count_nonzero(traces.known, axis=2)
    return np.asarray(flat & ~flat.all(axis=1, keepdims=True))


def typical_loop(field: Field, filled_c: Floats, live: Bools, most: int) -> TypicalLoop:
    """Of about `most` loops of the commonest build. A median is blind to the few that are locked or miswired."""
    alike = field.commonest_build(live.sum(axis=1) >= 2)
    alike &= np.cumsum(alike) % max(1, alike.sum() // most) == 0
    sensors = np.flatnonzero(live[alike].sum(axis=0) >= np.sort(live[alike].sum(axis=0))[-2] / 2)
    temperature_c = np.array([_middle(filled_c[alike & live[:, sensor], sensor]) for sensor in sensors])
    loop = int(alike.argmax())
    return TypicalLoop(
        loop, field.positions_m[loop, sensors], temperature_c, int(live[alike][:, sensors].sum() - alike.sum())
    )


def recorded(known: Bools, step_s: float) -> Bools:
    """The times outside the subfield's outages."""
    return ~_lasting(~np.any(known, axis=(0, 1)), OUTAGE_S / step_s)


def unheated(typical: TypicalLoop, step_s: float) -> Bools:
    """The times when nothing heats the loops: oil cannot leave warmer than any that entered in the last hour."""
    first_c, last_c = typical.temperature_c[[0, -1]]
    back = max(1, round(LONGEST_TRANSIT_S / step_s))
    warmest_c = _running_max(np.r_[np.full(back, np.inf), first_c], back + 1)
    heated = _lasting(last_c > warmest_c + HEAT_GAIN_K, OUTAGE_S / step_s)
    lead = round(HEATING_UNSEEN_S / step_s)
    return np.asarray(_running_max(np.pad(heated, lead).astype(float), 2 * lead + 1) == 0)


def settled(typical: TypicalLoop, step_s: float) -> Bools:
    """The times after the last sunlit oil has left. Until then the outlet falls far faster than the inlet.

    A short run is kept whole, since that fall may be much of what it has to show.
    """
    samples, hour = typical.temperature_c.shape[1], round(LONGEST_TRANSIT_S / step_s)
    over = max(1, round(FLUSH_OVER_S / step_s))
    if samples < 2 * hour:
        return np.ones(samples, bool)
    first_k, last_k = typical.temperature_c[[0, -1], :hour] - typical.temperature_c[[0, -1], over : hour + over]
    flushing = np.flatnonzero((last_k > FLUSH_TIMES * np.maximum.accumulate(np.abs(first_k)) + FLUSH_K)[: hour // 2])
    return np.arange(samples) >= (flushing[-1] + 2 * over if len(flushing) else 0)


def locked_loops(temperature_c: Floats, live: Bools, flowing: Bools) -> Bools:
    """Loops that only cool, far from the `flowing` ones. `temperature_c` is (loops, sensors, cells)."""
    reference = flowing if flowing.any() else live.any(axis=1)
    seen_c = np.where(live[..., None], temperature_c, np.nan)[..., :: max(1, temperature_c.shape[2] // 60)]
    away = (np.abs(seen_c - median(seen_c[reference])) > LOCKED_AWAY_K).mean(axis=2) > LOCKED_AWAY_SHARE
    rise_k = (seen_c - np.minimum.accumulate(seen_c, axis=2)).max(axis=2)
    return np.asarray(((away & (rise_k < LOCKED_RISE_K)) | ~live).all(axis=1) & live.any(axis=1))


def has_bends(temperature_c: Floats, cell_s: float) -> Bools:
    """Which of (traces, cells) leave a straight line clearly within twenty minutes."""
    reach = max(1, min(round(BEND_S / cell_s), temperature_c.shape[1] // 4))
    bend_k = temperature_c[:, : -2 * reach] - 2 * temperature_c[:, reach:-reach] + temperature_c[:, 2 * reach :]
    return np.asarray(np.abs(bend_k).max(axis=1) > CLEAR_BEND_K)


def _middle(values: Floats) -> Floats:
    ordered = np.sort(values.T)
    return np.asarray(ordered[:, (len(values) - 1) // 2] + ordered[:, len(values) // 2]) / 2


def _lasting(mask: Bools, samples: float) -> Bools:
    lasting = np.zeros_like(mask)
    for start, end in runs(mask):
        lasting[start:end] = end - start >= samples
    return lasting


def _running_max(values: Floats, width: int) -> Floats:
    """Of each `width` values in a row, by doubling."""
    reach = 1
    while reach < width:
        step = min(reach, width - reach)
        values, reach = np.maximum(values[step:], values[:-step]), reach + step
    return values
