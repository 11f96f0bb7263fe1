"""The receiver model at one operating point, in both directions and from an infrared reading, with its uncertainty."""

from dataclasses import dataclass, replace
from math import hypot, isnan, log

import numpy as np

from heatloss.lab.budget import HOTTEST_C, temperature_c, within
from heatloss.receiver import KELVIN, OXIDISED_EMITTANCE, Annulus, Receiver, Surroundings
from messages import Message
from tof.errors import InputError

COATING_U95 = 0.005  # NREL's, for the emittance that it derives from a heat-loss test
BENCH_U95_W_M = 10.0  # of those tests, which is what counts at low temperature
OXIDISED_U95 = 0.15  # our assumption: SAM gives one emittance for every spoilt coating
GAS_U95, CONVECTION_U95 = 0.15, 0.2  # shares: the usual scatter of such correlations
GLASS_U95 = 0.35  # of the heat that leaves the glass: NREL's one hot tube gave off 26% more than this model's would
CHECKED_C = (100.0, 510.0)  # the range of NREL's measurements
CHECKED_WIND_M_S = 15.0
STATES: tuple[Annulus, ...] = ("vacuum", "air", "hydrogen")


@dataclass(frozen=True)
class ReceiverState:
    """Temperatures from the inside out. There is no glass temperature once the glass is broken."""

    heat_loss_w_m: float
    heat_loss_u95_w_m: float
    heat_loss_w: float
    absorber_inner_c: float
    absorber_c: float
    absorber_u95_k: float
    glass_inner_c: float | None
    glass_c: float | None
    glass_u95_k: float | None
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class InfraredReading:
    """`possible_states` are those that the reading does not rule out; `expected_glass_c` is by state."""

    heat_loss_w_m: float
    heat_loss_u95_w_m: float
    glass_c: float
    likely_state: Annulus
    possible_states: tuple[Annulus, ...]
    expected_glass_c: dict[Annulus, float]
    warnings: tuple[str, ...]


def _check(receiver: Receiver, around: Surroundings) -> None:
    within("ambient_c", around.ambient_c, -60, 80)
    within("sky_c", around.sky_k - KELVIN, -120, 80)
    within("wind_m_s", around.wind_m_s, 0, 60)
    within("end_loss_w_k", receiver.end_loss_w_k, 0, 50)
    if receiver.pressure_pa is not None:
        within("pressure_pa", receiver.pressure_pa, 1e-9, 1e6)


def _warnings(absorber_c: float, around: Surroundings) -> tuple[str, ...]:
    warnings = []
    if not CHECKED_C[0] <= absorber_c <= CHECKED_C[1]:
        warnings.append(
            Message(
                "The coating's emittance is known from {checked_c:.0f} to {other_checked_c:.0f} °C; at "
                "{absorber_c:.0f} °C it is extrapolated.",
                checked_c=CHECKED_C[0],
                other_checked_c=CHECKED_C[1],
                absorber_c=absorber_c,
            )
        )
    if np.asarray(around.wind_m_s) > CHECKED_WIND_M_S:
        warnings.append(Message("The wind is beyond what the model was made for."))
    return tuple(warnings)


def receiver_at_temperature(absorber_c: float, around: Surroundings, receiver: Receiver | None = None) -> ReceiverState:
    """The heat loss and the glass temperature of an absorber this warm."""
    receiver = receiver or Receiver()
    _check(receiver, around)
    temperature_c("absorber_c", absorber_c)
    if absorber_c < around.air_k - KELVIN - 1e-3:
        raise InputError(
            Message(
                "The absorber, at {absorber_c:g} °C, is colder than the air, so it loses no heat. Check both.",
                absorber_c=absorber_c,
            )
        )
    layers = receiver.at_temperature(absorber_c, around)
    loss_w_m = float(layers.heat_loss_w_m)
    glass_c = float(layers.glass_c)
    u95_w_m = _loss_u95_w_m(receiver, absorber_c, around)
    glass: tuple[float | None, ...] = (None, None, None)
    if not isnan(glass_c):
        glass = (
            float(layers.glass_inner_c),
            glass_c,
            hypot(u95_w_m, _outside_u95_w_m(receiver, glass_c, around)) / _glass_w_m_k(receiver, glass_c, around),
        )
    inner_c = float(layers.absorber_inner_c)
    length_m = receiver.tube.length_m
    return ReceiverState(
        loss_w_m,
        u95_w_m,
        loss_w_m * length_m,
        inner_c,
        absorber_c,
        0.0,
        glass[0],
        glass[1],
        glass[2],
        _warnings(absorber_c, around) + _coating_warning(receiver, absorber_c, around),
    )


def _loss_w_m(receiver: Receiver, absorber_c: float, around: Surroundings) -> float:
    return float(receiver.at_temperature(absorber_c, around).heat_loss_w_m)


def _loss_u95_w_m(receiver: Receiver, absorber_c: float, around: Surroundings) -> float:
    """From the coating, and from the gas or the open air."""
    constant, *rest = receiver.tube.coating_emittance
    emittance = (OXIDISED_EMITTANCE + OXIDISED_U95,) if receiver.is_oxidised else (constant + COATING_U95, *rest)
    duller = replace(receiver, tube=replace(receiver.tube, coating_emittance=emittance), oxidised=False)
    evacuated = replace(receiver, annulus="vacuum", pressure_pa=None, oxidised=receiver.is_oxidised)
    loss_w_m, duller_w_m, evacuated_w_m = (_loss_w_m(one, absorber_c, around) for one in (receiver, duller, evacuated))
    share = CONVECTION_U95 if receiver.annulus == "broken" else GAS_U95
    return hypot(max(duller_w_m - loss_w_m, min(BENCH_U95_W_M, loss_w_m)), share * (loss_w_m - evacuated_w_m))


def _coating_warning(receiver: Receiver, absorber_c: float, around: Surroundings) -> tuple[str, ...]:
    if receiver.annulus != "air" or receiver.oxidised is not None:
        return ()
    spoilt_w_m = _loss_w_m(replace(receiver, oxidised=True), absorber_c, around)
    return (
        Message(
            "This is with a sound coating. Once the air has oxidised it, the loss is about {spoilt_w_m:.0f} W/m.",
            spoilt_w_m=spoilt_w_m,
        ),
    )


def receiver_at_power(heater_w_m: float, around: Surroundings, receiver: Receiver | None = None) -> ReceiverState:
    """Every temperature that a heater of this power per metre brings about."""
    receiver = receiver or Receiver()
    _check(receiver, around)
    within("heater_w_m", heater_w_m, 0.01, round(float(receiver.at_temperature(HOTTEST_C - 1, around).heat_loss_w_m)))
    absorber_c = float(receiver.at_power(heater_w_m, around).absorber_c)
    state = receiver_at_temperature(absorber_c, around, receiver)
    slope_w_m_k = float(receiver.at_temperature(absorber_c + 1, around).heat_loss_w_m) - state.heat_loss_w_m
    glass_u95_k = state.glass_c and _outside_u95_w_m(receiver, state.glass_c, around) / _glass_w_m_k(
        receiver, state.glass_c, around
    )
    return replace(
        state, heat_loss_u95_w_m=0.0, absorber_u95_k=state.heat_loss_u95_w_m / slope_w_m_k, glass_u95_k=glass_u95_k
    )


def receiver_from_glass(
    glass_c: float, absorber_c: float, around: Surroundings, receiver: Receiver | None = None, camera_u95_k: float = 2.0
) -> InfraredReading:
    """What an infrared reading of the glass says, with no sun on the tube and the absorber at `absorber_c`."""
    receiver = replace(receiver or Receiver(), pressure_pa=None, end_loss_w_k=0.0)
    states = {state: receiver_at_temperature(absorber_c, around, replace(receiver, annulus=state)) for state in STATES}
    within("camera_u95_k", camera_u95_k, 0, 30)
    within("glass_c", glass_c, round(float(np.minimum(around.air_k, around.sky_k)) - KELVIN - camera_u95_k), absorber_c)
    loss_w_m = float(receiver.from_glass_w_m(np.asarray(glass_c + KELVIN), around))
    u95_w_m = hypot(camera_u95_k * _glass_w_m_k(receiver, glass_c, around), _outside_u95_w_m(receiver, glass_c, around))
    spoilt = receiver_at_temperature(absorber_c, around, replace(receiver, annulus="air", oxidised=True))
    worst = states | ({"air": spoilt} if receiver.oxidised is None else {})
    possible = tuple(
        state
        for state in STATES
        if states[state].heat_loss_w_m - loss_w_m <= hypot(u95_w_m, states[state].heat_loss_u95_w_m)
        and loss_w_m - worst[state].heat_loss_w_m <= hypot(u95_w_m, worst[state].heat_loss_u95_w_m)
    )
    likely = min(possible or STATES, key=lambda state: abs(log(max(loss_w_m, 1) / max(states[state].heat_loss_w_m, 1))))
    unfit = (
        Message(
            "The reading fits no state well: think of a partial loss of vacuum, a damaged coating or sun on the glass."
        ),
    )
    expected = {state: found.glass_c or 0.0 for state, found in states.items()}
    return InfraredReading(
        loss_w_m, u95_w_m, glass_c, likely, possible, expected, _warnings(absorber_c, around) + unfit * (not possible)
    )


def _glass_w_m_k(receiver: Receiver, glass_c: float, around: Surroundings) -> float:
    return float(np.diff(receiver.from_glass_w_m(glass_c + KELVIN + np.array([0.0, 1.0]), around))[0])


def _outside_u95_w_m(receiver: Receiver, glass_c: float, around: Surroundings) -> float:
    return GLASS_U95 * abs(float(receiver.from_glass_w_m(np.asarray(glass_c + KELVIN), around)))
