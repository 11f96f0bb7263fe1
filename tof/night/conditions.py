"""What the plant must be doing for the method to hold, each as a named mask."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, median, runs
from tof.media.field import Field
from tof.signal.cleaning import CleanTraces

OUTAGE_S = 600.0  # long enough to hide a pulse

LONGEST_TRANSIT_S = 3600.0  # a loop of 600 m at 0.7 kg/s
HEAT_GAIN_K = 2.0  # a rise along the loop that two sensors' tolerances cannot explain
HEATING_UNSEEN_S = 1200.0  # heat must first make up for the loss, and the oil that it warmed must leave again
FLUSH_OVER_S, FLUSH_TIMES, FLUSH_K = 120.0, 3.0, 0.7

# Standing oil cools three times as fast as the circuit, and is soon far from it; a throttled loop is within a few K.
LOCKED_AWAY_K, LOCKED_AWAY_SHARE, LOCKED_RISE_K = 8.0, 0.25, 1.0
BEND_S, CLEAR_BEND_K = 600.0, 3.0  # above the bumps that a change of pump speed leaves

# Standing oil 185 K above the air loses about this, in an intact loop with its fittings; more in a worn one.
STANDING_W_M, STANDING_LIFT_K, STANDING_POWER = 53.0, 185.0, 1.6
STANDS_FROM, FLOWS_BELOW = 0.65, 0.5  # of the rate at which that cools it; the circuit as a whole cools at a third
STANDING_DROP = 0.8  # of the usual drop along the loop. Oil that flows while it falls so fast arrives with none
STOP_S = 1200.0


@dataclass(frozen=True)
class TypicalLoop:
    """The median of a subfield's loops, sensor by sensor."""

    loop: int  # one of that build
    positions_m: Floats
    temperature_c: Floats  # (sensors, samples)
    spans: int  # how many went into it


def typical_loop(field: Field, traces: CleanTraces, live: Bools, most: int) -> TypicalLoop:
    """Of about `most` loops of the commonest build. A median is blind to the few that are locked or miswired."""
    alike = field.commonest_build(live.sum(axis=1) >= 2)
    recorded = np.count_nonzero(traces.known, axis=(1, 2))
    alike &= recorded >= 0.9 * np.median(recorded[alike])  # a bridged gap is no measurement
    alike &= np.cumsum(alike) % max(1, alike.sum() // most) == 0
    sensors = np.flatnonzero(live[alike].sum(axis=0) >= np.sort(live[alike].sum(axis=0))[-2] / 2)
    temperature_c = np.array([_middle(traces.filled_c[alike & live[:, sensor], sensor]) for sensor in sensors])
    loop = int(alike.argmax())
    return TypicalLoop(
        loop, field.positions_m[loop, sensors], temperature_c, int(live[alike][:, sensors].sum() - alike.sum())
    )


def recorded(known: Bools, step_s: float) -> Bools:
    """The times outside the subfield's outages, in which most of its loops have fewer than two sensors."""
    loops = (known.sum(axis=1, dtype=np.uint16) >= 2).sum(axis=0)
    return ~_lasting(2 * loops <= loops.max(), OUTAGE_S / step_s)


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


def cooling_against_standing(field: Field, typical: TypicalLoop, air_c: float, step_s: float) -> Floats:
    """How fast the typical loop cools, over how fast it would with the pumps stopped."""
    loop_c, reach = typical.temperature_c.mean(axis=0), max(1, round(STOP_S / 4 / step_s))
    padded_c = np.pad(loop_c, reach, mode="edge")
    cooling_k_s = (padded_c[: -2 * reach] - padded_c[2 * reach :]) / (2 * reach * step_s)
    capacity_j_m_k = field.alone(typical.loop).front_kg_m(loop_c[None])[0] * field.fluid.heat_capacity_j_kg_k(loop_c)
    loss_w_m = STANDING_W_M * (np.maximum(loop_c - air_c, 1.0) / STANDING_LIFT_K) ** STANDING_POWER
    return np.asarray(cooling_k_s * capacity_j_m_k / loss_w_m)


def standing(typical: TypicalLoop, cooling: Floats, usable: Bools, step_s: float) -> Bools:
    """Without a meter: the times when the oil cools as if it stood, and keeps its drop along the loop."""
    drop_k, margin = typical.temperature_c[0] - typical.temperature_c[-1], round(STOP_S / 4 / step_s)
    usual_k = np.nan_to_num(median(drop_k[usable & (cooling < FLOWS_BELOW)]))
    stands = _lasting(usable & (cooling > STANDS_FROM) & (drop_k > STANDING_DROP * usual_k), STOP_S / step_s)
    return np.asarray(_running_max(np.pad(stands, margin).astype(float), 2 * margin + 1) > 0)


def flowing_unmetered(cooling: Floats, stopped: Bools, step_s: float) -> bool:
    """Whether the oil cooled far too slowly to have stood, in most of the time that a meter calls `stopped`."""
    stopped = _lasting(stopped, 1.5 * STOP_S / step_s)
    return bool(stopped.any() and np.median(cooling[stopped]) < FLOWS_BELOW)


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
