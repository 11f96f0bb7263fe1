"""Optical efficiency from a receiver full of cold water that warms in the sun."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import cos, radians
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heatloss.lab.budget import Budget, budget_of, temperature_c, within
from heatloss.receiver import Receiver, Surroundings
from messages import Message
from tof.arrays import Floats
from tof.errors import InputError

# One receiver's warming in a τα test: its smoothed course, what it loses, and τα in each window.

PUBLISHED_J_K = {
    "water": 57169.6,
    "absorber": 6702.7,
    "centre tube": 530.0,
    "rope": 5.0,
    "supports": 9.6,
    "thermocouples": 634.0,
    "plug": 42.7,
}
SHORTEST_WINDOW_MIN = 10.0
SHAPE_U95_K = 0.02  # how far the water's course may bend by itself, as its heat capacity and the sensors vary


@dataclass(frozen=True)
class TauAlphaSetup:
    """The defaults are NREL's test and its uncertainties; its area is not published, so that is 70 mm by 4.06 m."""

    heat_capacities_j_k: Mapping[str, float] = field(default_factory=lambda: dict(PUBLISHED_J_K))
    area_m2: float = 0.2842
    incidence_deg: float = 0.0
    smoothing_s: float = 300.0
    windows_min: tuple[float, ...] = (100, 90, 80, 70, 60, 50)
    heat_capacity_u95_percent: float = 1.0
    rise_u95_k: float = 0.2
    time_u95_s: float = 1.0
    irradiance_u95_percent: float = 1.5
    area_u95_percent: float = 0.5
    glass_u95_k: float = 2.0
    reference_tau_alpha: float | None = None
    reference_u95: float = 0.01
    annulus_w_k: float | None = None  # from water to glass, if it is known; the rest of the loss then goes to the air

    def __post_init__(self) -> None:
        within("heat_capacities_j_k", list(self.heat_capacities_j_k.values()), 0, 1e8)
        within(Message("The total heat capacity"), sum(self.heat_capacities_j_k.values()), 100, 1e8)
        within("area_m2", self.area_m2, 1e-3, 10)
        within("incidence_deg", self.incidence_deg, 0, 80)
        within("smoothing_s", self.smoothing_s, 10, 900)
        within("windows_min", self.windows_min or [0], SHORTEST_WINDOW_MIN, 1440)
        within("reference_tau_alpha", 1 if self.reference_tau_alpha is None else self.reference_tau_alpha, 0.01, 1)
        within("annulus_w_k", self.annulus_w_k or 0, 0, 100)
        for name in (name for name in vars(self) if "u95" in name):
            within(name, getattr(self, name), 0, 50)


@dataclass(frozen=True)
class Transient:
    """One receiver's log: a series for each sensor. A single glass sensor is on the sunny face."""

    name: str
    water_c: Sequence[ArrayLike]
    glass_c: Sequence[ArrayLike]


@dataclass(frozen=True)
class Window:
    """`tau_alpha_published` is the paper's formula alone."""

    minutes: float
    rise_k: float
    irradiance_w_m2: float
    tau_alpha_published: float
    tau_alpha: float


@dataclass(frozen=True)
class Conductance:
    """From the water to all around it. Unless `to_air_known`, none is taken to go to the air, and its u95 may."""

    total_w_k: float
    to_air_w_k: float
    to_air_u95_w_k: float
    to_air_known: bool


def glass_mean_c(receiver: Transient, air_c: ArrayLike) -> Floats:
    glass_c = np.array(
        [
            temperature_c(Message("The glass temperature of {receiver_name}", receiver_name=receiver.name), values)
            for values in receiver.glass_c
        ]
    )
    return np.asarray((glass_c[0] + temperature_c("air_c", air_c)) / 2 if len(glass_c) == 1 else glass_c.mean(axis=0))


class _Course(NamedTuple):
    """Centred means. `lead` is water less glass, and `glass` is glass less air."""

    water_c: Floats
    sun_j_m2: Floats
    lead_k_s: Floats
    lead_k: Floats
    glass_k_s: Floats
    sun_w_m2: Floats


def _vacuum_w_k() -> float:
    """What a sound receiver passes from absorber to glass, near room temperature."""
    layers = (receiver := Receiver()).at_temperature(40.0, Surroundings(30.0))
    return float(layers.heat_loss_w_m * receiver.tube.length_m / (layers.absorber_c - layers.glass_c))


def _conductance(setup: TauAlphaSetup, course: _Course) -> Conductance:
    """MC·T = c + τα A ∫I − U ∫(water − glass) − U_air ∫(glass − air).

    The glass mostly stands above the air in step with the sun, and the last term then passes for a lower τα. The sun
    itself is a term too, so that a lag of the sensors is not taken for that difference.
    """
    capacity_j_k = sum(setup.heat_capacities_j_k.values())
    terms = np.column_stack([np.ones_like(course.water_c), course.sun_j_m2 / 1e3, course.sun_w_m2, -course.lead_k_s])
    stored_j = capacity_j_k * course.water_c
    apart_k_s = course.glass_k_s - terms @ np.linalg.lstsq(terms, course.glass_k_s)[0]
    resolved_w_k = capacity_j_k * SHAPE_U95_K / max(float(apart_k_s.std()), 1e-9)
    total_w_k = float(np.linalg.lstsq(terms, stored_j)[0][-1])
    if setup.annulus_w_k is not None:
        return Conductance(total_w_k, max(total_w_k - setup.annulus_w_k, 0), setup.annulus_w_k / 2, True)
    if resolved_w_k > (spare_w_k := max(total_w_k - _vacuum_w_k(), 0)):
        return Conductance(total_w_k, 0.0, spare_w_k, False)
    total_w_k, to_air_w_k = np.linalg.lstsq(np.column_stack([terms, -course.glass_k_s]), stored_j)[0][-2:].tolist()
    return Conductance(total_w_k, min(max(to_air_w_k, 0), total_w_k), resolved_w_k, True)


class Warming:
    """One receiver's smoothed course.

    The sun's energy is smoothed just as the water is, so that the two stay in step.
    """

    def __init__(
        self, setup: TauAlphaSetup, time_s: Floats, sun_w_m2: Floats, air_c: ArrayLike, receiver: Transient
    ) -> None:
        series = [*receiver.water_c, *receiver.glass_c, air_c]
        if not receiver.water_c or not receiver.glass_c or any(np.shape(values) != time_s.shape for values in series):
            raise InputError(
                Message(
                    "The receiver {receiver_name} needs water, glass and air temperatures for every time.",
                    receiver_name=receiver.name,
                )
            )
        self.setup = setup
        self.name = receiver.name
        self._time_s = time_s
        self.capacity_j_k = sum(setup.heat_capacities_j_k.values())
        water_c = np.array(
            [
                within(
                    Message("The water temperature of {receiver_name}", receiver_name=receiver.name), values, -5, 150
                )
                for values in receiver.water_c
            ]
        )
        self.unmixed_k = float(np.median(np.ptp(water_c, axis=0)))
        self.start_s = time_s[0] + setup.smoothing_s / 2
        self.end_s = time_s[-1] - setup.smoothing_s / 2
        glass_c = glass_mean_c(receiver, air_c)
        lead_k = water_c.mean(axis=0) - glass_c
        glass_k = glass_c - temperature_c("air_c", air_c)
        sun_j_m2, lead_k_s, glass_k_s = map(self._integral, (sun_w_m2, lead_k, glass_k))
        logged = _Course(water_c.mean(axis=0), sun_j_m2, lead_k_s, lead_k, glass_k_s, sun_w_m2)
        self._sums = list(map(self._integral, logged))

        inside_s = time_s[(time_s >= self.start_s) & (time_s <= self.end_s)]
        course = self.at(inside_s)
        if len(inside_s) < 10 or not course.lead_k[0] < 0 < course.lead_k[-1]:
            raise InputError(
                Message(
                    "The water of {receiver_name} never crosses the glass temperature. Begin with water about 15 K "
                    "below the glass, and log until it is as far above.",
                    receiver_name=receiver.name,
                )
            )
        self.crossing_s = float(inside_s[course.lead_k_s.argmin()])  # the middle one, should clouds make several
        self.loss = _conductance(setup, course)

    def _integral(self, values: Floats) -> Floats:
        return np.asarray(np.r_[0, np.cumsum(np.diff(self._time_s) * (values[1:] + values[:-1]) / 2)])

    def at(self, time_s: Floats) -> _Course:
        half_s = self.setup.smoothing_s / 2
        after, before = ([np.interp(time_s + s, self._time_s, sums) for sums in self._sums] for s in (half_s, -half_s))
        return _Course(*(np.subtract(after, before) / (2 * half_s)))

    def over(self, centre_s: float, minutes: float) -> _Course:
        """How each changes across a window."""
        return _Course(*np.diff(self.at(centre_s + 30 * minutes * np.array([-1, 1])))[:, 0])

    def windows(self, centre_s: float) -> tuple[Window, ...]:
        room_min = min(centre_s - self.start_s, self.end_s - centre_s) / 30
        if room_min < SHORTEST_WINDOW_MIN:
            raise InputError(
                Message(
                    "The crossing of {name} is too near an end of the log. Log 25 minutes or more on each side.",
                    name=self.name,
                )
            )
        found = []
        for minutes in [minutes for minutes in self.setup.windows_min if minutes <= room_min] or [float(int(room_min))]:
            change = self.over(centre_s, minutes)
            rise_k = float(change.water_c)
            sun_j_m2 = float(change.sun_j_m2)
            lost_j = float(self.loss.total_w_k * change.lead_k_s + self.loss.to_air_w_k * change.glass_k_s)
            if sun_j_m2 < 50 * 60 * minutes or rise_k <= 0:
                raise InputError(
                    Message(
                        "There is hardly any sun around the crossing of {name}. Give the irradiance in W/m².",
                        name=self.name,
                    )
                )
            stored_j = self.capacity_j_k * rise_k
            sun_j = sun_j_m2 * self.setup.area_m2
            found.append(
                Window(minutes, rise_k, sun_j_m2 / minutes / 60, stored_j / sun_j, (stored_j + lost_j) / sun_j)
            )
        return tuple(found)


# Optical efficiency from a receiver full of cold water that warms in the sun.
#
# Kutscher, Burkholder and Netter, NREL/CP-5500-52466 (2011). Where water and glass are equally warm,
# τα = MC (ΔT/Δt) / (I A). Clouds make a window lopsided around that point, so the heat that the water still
# loses is fitted and added back. The paper takes all of that to go to the glass. What goes to the air instead does not
# stop at the crossing, so it is fitted where the log can tell, and else goes into the budget.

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
    setup = setup or TauAlphaSetup()
    times_s = within("time_s", time_s, -1e10, 1e10)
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
                    vacuum_w_k=_vacuum_w_k(),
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
    setup = one.setup
    windows = one.windows(one.crossing_s)
    value, rise_k, minutes, sun_w_m2 = np.mean(
        [(w.tau_alpha, w.rise_k, w.minutes, w.irradiance_w_m2) for w in windows], axis=0
    ).tolist()
    sun_w = sun_w_m2 * setup.area_m2
    loss = one.loss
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
