"""Optical efficiency from a receiver full of cold water that warms in the sun.

Kutscher, Burkholder and Netter, NREL/CP-5500-52466 (2011). Where water and glass are equally warm,
τα = MC (ΔT/Δt) / (I A). Clouds make a window lopsided around that point, so the heat that the water still
loses is fitted and added back. The paper takes all of that to go to the glass. What goes to the air instead does not
stop at the crossing, so it is fitted where the log can tell, and else goes into the budget.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import cos, radians

import numpy as np
from numpy.typing import ArrayLike

from heatloss.lab.budget import Budget, budget_of, within
from heatloss.lab.warming import PUBLISHED_J_K, Conductance, TauAlphaSetup, Transient, Warming, Window, vacuum_w_k
from messages import Message
from tof.arrays import Floats
from tof.errors import InputError

SPREAD_BINS = 40
UNSTEADY_SUN = 0.05  # standard deviation over mean, in the longest window
BADLY_MIXED_K = 1.0  # between the warmest and the coldest water sensor


@dataclass(frozen=True)
class ReceiverTauAlpha:
    """The mean of the windows; and, beside a reference receiver, the value by the ratio of the slopes."""

    name: str
    tau_alpha: float
    tau_alpha_u95: float
    crossing_min: float
    crossing_c: float
    windows: tuple[Window, ...]
    budget: Budget
    by_reference: float | None = None
    by_reference_u95: float | None = None
    loss: Conductance | None = None


@dataclass(frozen=True)
class TauAlphaResult:
    """The test receivers in the order given, then the reference."""

    receivers: tuple[ReceiverTauAlpha, ...]
    heat_capacities_j_k: dict[str, float]
    heat_capacity_j_k: float
    warnings: tuple[str, ...]


def evaluate_tau_alpha(
    time_s: ArrayLike,
    irradiance_w_m2: ArrayLike,
    air_c: ArrayLike,
    receivers: Sequence[Transient],
    reference: Transient | None = None,
    setup: TauAlphaSetup | None = None,
) -> TauAlphaResult:
    """One or two test receivers, built and filled alike, and perhaps a reference beside them."""
    setup, times_s = setup or TauAlphaSetup(), within("time_s", time_s, -1e10, 1e10)
    sun_w_m2 = within("irradiance_w_m2", irradiance_w_m2, -20, 1600) * cos(radians(setup.incidence_deg))
    if times_s.size < 20 or sun_w_m2.shape != times_s.shape or not (np.diff(times_s) > 0).all():
        raise InputError(
            Message("The log needs 20 rows or more, each later than the one before and each with its irradiance.")
        )
    if not 1 <= len(receivers) <= 2 or (reference is None) != (setup.reference_tau_alpha is None):
        raise InputError(
            Message("Give one or two test receivers; a reference needs both its log and reference_tau_alpha.")
        )
    warmings = [
        Warming(setup, times_s - times_s[0], sun_w_m2, air_c, one) for one in (*receivers, *filter(None, [reference]))
    ]
    results = tuple(_result(one, warmings[-1] if reference and one is not warmings[-1] else None) for one in warmings)

    warnings = []
    for one, result in zip(warmings, results, strict=True):
        during = sun_w_m2[np.abs(times_s - times_s[0] - one.crossing_s) <= 30 * max(w.minutes for w in result.windows)]
        if len(during) and during.std() > UNSTEADY_SUN * during.mean():
            warnings.append(
                Message(
                    "The sun was unsteady around the crossing (±{std:.0%}). A clear day is better.",
                    std=during.std() / during.mean(),
                )
            )
        if not one.loss.to_air_known and result.budget.contributions[0].name == "loss_to_air_w_k":
            warnings.append(
                Message(
                    "{one_name} loses {total_w_k:.1f} W/K, and a vacuum passes {vacuum_w_k:.1f}. If the rest goes to "
                    "the air, τα is {effect_u95:.3f} higher. Insulate the ends, or set annulus_w_k if the vacuum is "
                    "known to be sound.",
                    one_name=one.name,
                    total_w_k=one.loss.total_w_k,
                    vacuum_w_k=vacuum_w_k(),
                    effect_u95=result.budget.contributions[0].effect_u95,
                )
            )
        if one.unmixed_k > BADLY_MIXED_K:
            warnings.append(
                Message(
                    "The water of {one_name} is badly mixed: its sensors differ by {unmixed_k:.1f} K. Stir harder.",
                    one_name=one.name,
                    unmixed_k=one.unmixed_k,
                )
            )
        if [w.minutes for w in result.windows] != list(setup.windows_min):
            warnings.append(
                Message(
                    "The log is too short around the crossing of {one_name} for all the windows asked for.",
                    one_name=one.name,
                )
            )
        if not 0.7 <= result.tau_alpha <= 1:
            warnings.append(
                Message(
                    "τα of {one_name} is outside 0.7 to 1. Check the heat capacities, the area and the incidence.",
                    one_name=one.name,
                )
            )
    if setup.heat_capacities_j_k == PUBLISHED_J_K:
        warnings.append(Message("The heat capacities are those of NREL's test. For your own, set them and the area."))
    return TauAlphaResult(
        results, dict(setup.heat_capacities_j_k), warmings[0].capacity_j_k, tuple(dict.fromkeys(warnings))
    )


def _result(one: Warming, reference: Warming | None) -> ReceiverTauAlpha:
    setup, windows = one.setup, one.windows(one.crossing_s)
    value, rise_k, minutes, sun_w_m2 = np.mean(
        [(w.tau_alpha, w.rise_k, w.minutes, w.irradiance_w_m2) for w in windows], axis=0
    ).tolist()
    sun_w, loss = sun_w_m2 * setup.area_m2, one.loss
    glass_above_air_k = float(one.over(one.crossing_s, minutes).glass_k_s) / (60 * minutes)
    inputs = {
        "heat_capacity_j_k": (one.capacity_j_k, one.capacity_j_k * setup.heat_capacity_u95_percent / 100),
        "rise_k": (rise_k, setup.rise_u95_k),
        "window_s": (60 * minutes, setup.time_u95_s),
        "irradiance_w_m2": (sun_w_m2, sun_w_m2 * setup.irradiance_u95_percent / 100),
        "area_m2": (setup.area_m2, setup.area_m2 * setup.area_u95_percent / 100),
        "glass_error_k": (0.0, setup.glass_u95_k),
        "loss_to_air_w_k": (loss.to_air_w_k, loss.to_air_u95_w_k),
    }

    def formula(x: Mapping[str, Floats]) -> Floats:
        return x["heat_capacity_j_k"] * x["rise_k"] / (x["window_s"] * x["irradiance_w_m2"] * x["area_m2"])

    scale = value / formula({name: np.array(given) for name, (given, _) in inputs.items()})

    def more_lost_w(x: Mapping[str, Floats]) -> Floats:
        to_air_w = (x["loss_to_air_w_k"] - loss.to_air_w_k) * glass_above_air_k
        return np.asarray(to_air_w - (loss.total_w_k - loss.to_air_w_k) * x["glass_error_k"])

    budget = budget_of(lambda x: scale * formula(x) + more_lost_w(x) / sun_w, inputs, SPREAD_BINS)
    by_reference = by_reference_u95 = None
    if reference and setup.reference_tau_alpha:
        # The same minutes for both, so that the irradiance drops out; what is measured on each receiver counts twice.
        ours, theirs = (
            np.mean([w.tau_alpha for w in which.windows(reference.crossing_s)]) for which in (one, reference)
        )
        by_reference = float(setup.reference_tau_alpha * ours / theirs)
        own = sum(
            part.effect_u95**2 for part in budget.contributions if part.name not in ("irradiance_w_m2", "window_s")
        )
        by_reference_u95 = float(np.sqrt(2 * own + setup.reference_u95**2))
    crossing_c = float(one.at(np.array([one.crossing_s])).water_c[0])
    return ReceiverTauAlpha(
        one.name,
        value,
        budget.u95,
        one.crossing_s / 60,
        crossing_c,
        windows,
        budget,
        by_reference,
        by_reference_u95,
        loss,
    )
