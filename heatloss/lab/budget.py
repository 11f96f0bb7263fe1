"""Uncertainty by the GUM's root sum of squares, cross-checked by Monte Carlo; and the checks that all models share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from heatloss.receiver import KELVIN
from messages import Message
from tof.arrays import Floats
from tof.errors import InputError

COVERAGE = 2.0  # the papers state expanded uncertainties with k = 2
DRAWS = 20_000
HOTTEST_C = 1000.0


@dataclass(frozen=True)
class Contribution:
    """One input's part. `share` is of the variance."""

    name: str
    value: float
    u95: float
    effect_u95: float
    share: float


@dataclass(frozen=True)
class Bin:
    middle: float
    share: float


@dataclass(frozen=True)
class Budget:
    """Largest part first. `spread` is the histogram of the Monte Carlo draws, where it was asked for."""

    u95: float
    monte_carlo_u95: float
    contributions: tuple[Contribution, ...]
    spread: tuple[Bin, ...] = ()


def budget_of(
    model: Callable[[dict[str, Floats]], Floats], inputs: dict[str, tuple[float, float]], bins: int = 0
) -> Budget:
    """`inputs` are independent and normal, each a value and its u95. `model` must take arrays."""
    values, u95 = np.array(list(inputs.values())).T
    nudges = np.diag(u95) / 100
    up, down = (model(dict(zip(inputs, (values + sign * nudges).T, strict=True))) for sign in (1, -1))
    effects = np.abs(up - down) * 50
    total = float(np.sqrt((effects**2).sum()))
    draws = values + np.random.default_rng(0).standard_normal((DRAWS, len(values))) * u95 / COVERAGE
    with np.errstate(invalid="ignore", divide="ignore"):
        drawn = model(dict(zip(inputs, draws.T, strict=True)))
        low, high = np.nanquantile(drawn, [0.02275, 0.97725])
    parts = (
        Contribution(name, *inputs[name], effect, (effect / total) ** 2 if total else 0.0)
        for name, effect in zip(inputs, effects.tolist(), strict=True)
    )
    largest_first = tuple(sorted(parts, key=lambda part: -part.share))
    return Budget(total, float(high - low) / 2, largest_first, _histogram(drawn, bins) if bins else ())


def _histogram(drawn: Floats, bins: int) -> tuple[Bin, ...]:
    counts, edges = np.histogram(drawn[np.isfinite(drawn)], bins)
    return tuple(map(Bin, ((edges[1:] + edges[:-1]) / 2).tolist(), (counts / DRAWS).tolist()))


def within(name: str, values: ArrayLike, low: float, high: float) -> Floats:
    """The values as an array, if each is a number from `low` to `high`."""
    array = np.asarray(values, float)
    wrong = np.flatnonzero(~((array >= low) & (array <= high)))
    if len(wrong):
        place = f" in row {wrong[0] + 1}" if array.size > 1 else ""
        value = array.ravel()[wrong[0]]
        shown = "no number" if np.isnan(value) else Message("{value:g}", value=value)
        raise InputError(
            Message(
                "{name}{place} is {shown}. It must lie between {low:g} and {high:g}.",
                name=name,
                place=place,
                shown=shown,
                low=low,
                high=high,
            )
        )
    return array


def temperature_c(name: str, values: ArrayLike) -> Floats:
    return within(name, values, 100 - KELVIN, HOTTEST_C)
