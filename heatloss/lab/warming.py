"""One receiver's warming in a τα test: its smoothed course, what it loses, and τα in each window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from heatloss.lab.budget import temperature_c, within
from heatloss.receiver.model import Receiver, Surroundings
from messages import Message
from tof.arrays import Floats
from tof.errors import InputError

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


def vacuum_w_k() -> float:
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
    if resolved_w_k > (spare_w_k := max(total_w_k - vacuum_w_k(), 0)):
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
        self.setup, self.name, self._time_s = setup, receiver.name, time_s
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
        self.start_s, self.end_s = time_s[0] + setup.smoothing_s / 2, time_s[-1] - setup.smoothing_s / 2
        glass_c = glass_mean_c(receiver, air_c)
        lead_k, glass_k = water_c.mean(axis=0) - glass_c, glass_c - temperature_c("air_c", air_c)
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
            rise_k, sun_j_m2 = float(change.water_c), float(change.sun_j_m2)
            lost_j = float(self.loss.total_w_k * change.lead_k_s + self.loss.to_air_w_k * change.glass_k_s)
            if sun_j_m2 < 50 * 60 * minutes or rise_k <= 0:
                raise InputError(
                    Message(
                        "There is hardly any sun around the crossing of {name}. Give the irradiance in W/m².",
                        name=self.name,
                    )
                )
            stored_j, sun_j = self.capacity_j_k * rise_k, sun_j_m2 * self.setup.area_m2
            found.append(
                Window(minutes, rise_k, sun_j_m2 / minutes / 60, stored_j / sun_j, (stored_j + lost_j) / sun_j)
            )
        return tuple(found)
