"""The mixture's components: what a span or a sensor can be, and how common each is before the field says otherwise."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from heatloss.diagnosis.model.intact import REFERENCE_FLUID_C, TubeLosses, excess_w
from heatloss.diagnosis.model.terms import EXCESS
from heatloss.night.balance import REFERENCE_AMBIENT_C
from heatloss.origin import Assumed
from heatloss.receiver.model import Annulus, Surroundings
from tof.arrays import Bools, Floats

USUAL_RECEIVERS = 36
SINGLE, DOUBLE, UNUSUAL = 1, 2, -2  # among the components of a span
USUAL_WINDS_M_S = np.linspace(0.5, 7, 14)


@dataclass(frozen=True)
class Component:
    """What it adds to the terms of a span (in kW) or of a sensor (in K), beyond their usual spread."""

    share: Assumed  # a span's is for USUAL_RECEIVERS; tubes that fail one by one come on top
    mean: tuple[float, ...]
    sigma: tuple[float, ...]
    gas_tubes: float = 0.0  # if the gas is air
    bare_tubes: float = 0.0
    failed: bool = True  # of a span
    sheltered_kw: float = 0.0  # what they lose at reference conditions beyond what `EXCESS` allows for their shelter
    sudden: bool = True  # its tubes can have failed in one night

    def padded(self, part: str, size: int) -> list[float]:
        """Its `mean` or `sigma`, with zero for the terms that it leaves alone."""
        return [*getattr(self, part), *[0.0] * size][:size]


SENSOR_COMPONENTS = (
    Component(0.9, (), ()),
    Component(0.05, (0, 0.25, 0.06), (0, 0.15, 0.07, 0.03, 0.05, 0.04)),  # poorly insulated
    Component(0.025, (0, 0.8, 0.2), (0, 0.35, 0.2, 0.12, 0.2, 0.15)),  # barely reaches the oil
    Component(0.01, (0, 2.0, 0.5), (0, 0.8, 0.4, 0.3, 0.5, 0.4)),
    Component(0.015, (), (1.4,)),  # out of tolerance
)


@cache
def span_components(tube: TubeLosses) -> tuple[Component, ...]:
    """Intact first; then gas, by the number of air-filled tubes that would lose as much; then broken glass."""
    air_kw, bare_kw = tube.air_w / 1000, tube.bare_w / 1000

    def gas(share: float, tubes: float, sigma: float) -> Component:
        kw = tubes * air_kw / EXCESS["gas"]
        return Component(share, (kw,), (sigma * air_kw, 0.05 * kw, 0.05 * kw, 0.08 * kw), tubes)

    def oxidised(share: float, tubes: float, sigma: float) -> Component:
        """Air has been at the coating for months, and some of it has gone."""
        usual, coating_kw = gas(share, tubes, sigma), (tube.oxidised_w - tube.air_w) / 1000
        sigmas = (*usual.sigma[:2], 0.3 * tubes**0.5 * coating_kw, usual.sigma[3])
        return replace(usual, mean=(*usual.mean, 0, 0.5 * coating_kw), sigma=sigmas, sudden=False)

    def glass(share: float, tubes: float, exposure: float, sigma: float) -> Component:
        """With, as like as not, a gas-filled tube beside them."""
        as_gas_kw, as_bare_kw = (tubes * _sheltered_bare_kw(tube, exposure)).tolist()
        sigmas = (air_kw * tubes**0.5, sigma * bare_kw, 0.15 * tubes)
        return Component(
            share,
            (as_gas_kw + air_kw / 2, as_bare_kw),
            sigmas,
            0.4,
            tubes,
            True,
            tubes * bare_kw - EXCESS["gas"] * as_gas_kw - EXCESS["bare"] * as_bare_kw,
        )

    return (
        Component(0.0, (), (), failed=False),
        gas(0.0, 1, 0.12),
        gas(0.01, 2, 0.25),
        gas(0.012, 3.2, 0.55),
        gas(0.016, 5.3, 1.2),
        gas(0.006, 9.5, 2.5),
        gas(0.003, 20, 6),
        glass(0.004, 1, 0.35, 0.09),
        glass(0.005, 1, 0.6, 0.09),
        glass(0.004, 1, 1.1, 0.14),
        glass(0.002, 2, 0.6, 0.33),
        glass(0.0005, 3.6, 0.6, 0.7),
        oxidised(0.02, 1, 0.12),
        oxidised(0.005, 2.2, 0.5),
        Component(0.002, (0, 0, 0.3, 2.0), (0.5, 0.2, 1.0, 2.0)),  # getters that give off hydrogen early in the night
        Component(0.0005, (-3.0,), (2.0, 1.0, 2.0, 2.0), failed=False),  # far below the others, as with a wrong length
        Component(0.015, (0.1,), (0.3, 0.05, 0.15), failed=False),  # an unusual coating, or unusual fittings
        Component(0.0001, (3.0,), (4.0, 1.5, 0.5, 0.5), failed=False),  # another cause, such as lost insulation
    )


@dataclass(frozen=True)
class SpanClasses:
    """The components of a span as arrays. Sizes are excess losses in kW, (loops, 1, components)."""

    failed: Bools
    gas_tubes: Floats
    bare_tubes: Floats
    sudden: Bools
    mean_kw: Floats
    variance_kw2: Floats
    sheltered_kw: Floats

    @classmethod
    def of(cls, tubes: list[TubeLosses]) -> "SpanClasses":
        size = np.array([*EXCESS.values(), 0.0])
        sizes = {
            tube: [
                (
                    size @ one.padded("mean", 4) + one.sheltered_kw,
                    size**2 @ np.square(one.padded("sigma", 4)),
                    one.sheltered_kw,
                )
                for one in span_components(tube)
            ]
            for tube in set(tubes)
        }
        counts = (
            [getattr(one, name) for one in span_components(tubes[0])]
            for name in ("failed", "gas_tubes", "bare_tubes", "sudden")
        )
        return cls(*map(np.array, counts), *np.moveaxis(np.array([sizes[tube] for tube in tubes])[:, None], 3, 0))

    @property
    def tubes(self) -> Floats:
        return self.gas_tubes + self.bare_tubes


def _sheltered_bare_kw(tube: TubeLosses, exposure: float) -> Floats:
    """A bare tube in this share of the mast's wind passes for so much gas and so much bare steel."""

    def in_wind_w(state: Annulus, wind_m_s: Floats) -> Floats:
        return excess_w(tube.tube, state, REFERENCE_FLUID_C, Surroundings.outdoors(REFERENCE_AMBIENT_C, wind_m_s))

    shapes = [in_wind_w("air", USUAL_WINDS_M_S) / tube.air_w, in_wind_w("broken", USUAL_WINDS_M_S) / tube.bare_w]
    return np.asarray(
        np.linalg.lstsq(np.column_stack(shapes), in_wind_w("broken", exposure * USUAL_WINDS_M_S))[0] / 1000
    )
