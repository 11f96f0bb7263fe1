"""Which changes explain a loop's recent nights? Each possible one is weighed by its prior and its Bayes factor.

Where the data leaves a rival explanation standing, the rival is kept in the model too. The size of either is then
uncertain, which is what makes a verdict `watch` until later nights part them.
"""

from dataclasses import dataclass
from functools import cache
from math import log
from typing import Literal, NamedTuple

import numpy as np

from heatloss.diagnosis.model.unknowns import Belief, Unknowns
from tof.arrays import Bools, Floats, Ints

Kind = Literal["loss", "breakage", "growth", "jump", "drift", "recalibration", "glitch"]
LOSSES: tuple[Kind, ...] = ("loss", "breakage", "growth")
STEP, RAMP, ONCE = range(3)

# The prior chance of each change for one span or sensor in one night, and its likely size.
LOSS_CHANCE, LOSS_KW = 2e-4, 2.0  # about 0.2% of the receivers a year
LOSS_HOT_KW = 0.3
BREAKAGE_CHANCE, BREAKAGE_KW = 3e-5, 5.0
GROWTH_CHANCE, GROWTH_KW_D = 1e-5, 0.02
JUMP_CHANCE, JUMP_K, JUMP_GAIN_K = 1e-4, 0.5, 0.1
DRIFT_CHANCE, DRIFT_K_D = 5e-5, 0.02
RECALIBRATION_CHANCE = 2e-5
GLITCH_CHANCE = 2e-4
HEALING, REPAIR = 1e-3, 30.0  # a fall in loss against a rise: in a sound span, and in one that has been faulty
RIVAL_SHARE = 0.002  # an explanation this likely beside the best one stays in the model
MOST_CHANGES = 6


class Change(NamedTuple):
    """`place` is a span or a sensor, `night` counts from the oldest open night."""

    kind: Kind
    place: int
    night: int
    profile: int
    unknowns: tuple[int, ...]
    sigmas: tuple[float, ...]
    chance: float


def sensor_changes(unknowns: Unknowns, sensor: int, night: int) -> list[Change]:
    offset, gain = int(unknowns.of["offset"][sensor]), int(unknowns.of["gain"][sensor])
    return [
        Change("jump", sensor, night, STEP, (offset, gain), (JUMP_K, JUMP_GAIN_K), JUMP_CHANCE),
        Change("drift", sensor, night, RAMP, (offset,), (DRIFT_K_D,), DRIFT_CHANCE),
        Change("glitch", sensor, night, ONCE, (offset,), (JUMP_K,), GLITCH_CHANCE),
    ]


def span_changes(unknowns: Unknowns, span: int, night: int) -> list[Change]:
    gas, bare, hot = (int(unknowns.of[term][span]) for term in ("gas", "bare", "hot"))
    return [
        Change("loss", span, night, STEP, (gas, hot), (LOSS_KW, LOSS_HOT_KW), LOSS_CHANCE),
        Change("breakage", span, night, STEP, (bare, gas), (BREAKAGE_KW, LOSS_HOT_KW), BREAKAGE_CHANCE),
        Change("growth", span, night, RAMP, (gas,), (GROWTH_KW_D,), GROWTH_CHANCE),
        Change("glitch", unknowns.sensors + span, night, ONCE, (gas, hot), (LOSS_KW, LOSS_KW / 2), GLITCH_CHANCE),
    ]


def replacement(unknowns: Unknowns, span: int) -> Change:
    every = tuple(int(unknowns.of[term][span]) for term in ("gas", "bare", "hot"))
    return Change("loss", span, 0, STEP, every, (BREAKAGE_KW, BREAKAGE_KW, LOSS_KW), 1.0)


def recalibration(unknowns: Unknowns, night: int) -> Change:
    every = (*unknowns.of["offset"].tolist(), *unknowns.of["gain"].tolist())
    sigmas = (JUMP_K,) * unknowns.sensors + (JUMP_GAIN_K,) * unknowns.sensors
    return Change("recalibration", 0, night, STEP, every, sigmas, RECALIBRATION_CHANCE)


class _Batch(NamedTuple):
    """Candidates that move equally many unknowns."""

    changes: list[Change]
    columns: Ints
    sigmas: Floats
    log_chance: Floats
    nights: Ints
    spans: Ints  # of a change in loss; -1 for the rest


def _columns(change: Change, unknowns: Unknowns, nights: int) -> list[int]:
    return [(change.profile * nights + change.night) * unknowns.sudden + index for index in change.unknowns]


@cache
def _candidates(unknowns: Unknowns, nights: int) -> list[_Batch]:
    changes: list[Change] = []
    for night in range(nights):
        changes += [c for sensor in range(1, unknowns.sensors) for c in sensor_changes(unknowns, sensor, night)]
        changes += [c for span in range(unknowns.spans) for c in span_changes(unknowns, span, night)]
        every = tuple(unknowns.of["gas"].tolist())
        changes += [
            recalibration(unknowns, night),
            Change("glitch", -1, night, ONCE, every, (LOSS_KW,) * len(every), GLITCH_CHANCE),
        ]
    groups = [[c for c in changes if len(c.unknowns) == rank] for rank in sorted({len(c.unknowns) for c in changes})]
    return [
        _Batch(
            group,
            np.array([_columns(c, unknowns, nights) for c in group]),
            np.array([c.sigmas for c in group]),
            np.array([log(c.chance) for c in group]),
            np.array([c.night for c in group]),
            np.array([c.place if c.kind in LOSSES else -1 for c in group]),
        )
        for group in groups
    ]


def _log_bayes_factor(precision: Floats, pull: Floats) -> Floats:
    """Of each candidate, whose unknowns are scaled to a prior of one. Most move one or two, which needs no solver."""
    if pull.shape[1] > 2:
        fit = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1)
        return np.asarray((fit - np.linalg.slogdet(precision)[1]) / 2)
    first = np.maximum(precision[:, 0, 0], 1.0)
    twice = pull[:, 0] ** 2 / first - np.log(first)
    if pull.shape[1] == 2:
        share = precision[:, 0, 1] / first
        second = np.maximum(precision[:, 1, 1] - share * precision[:, 0, 1], 1.0)
        twice += (pull[:, 1] - share * pull[:, 0]) ** 2 / second - np.log(second)
    return np.asarray(twice / 2)


def profiles(days: Floats) -> Floats:
    """How a step, a ramp and a single night that begin on each night weigh on each night: (3 · nights, nights)."""
    since_d = days[None, :] - days[:, None]
    return np.concatenate([since_d >= 0, np.maximum(since_d, 0), np.eye(len(days))])


@dataclass(frozen=True)
class OpenNights:
    """One loop's recent nights, with the fit that assumes no change."""

    unknowns: Unknowns
    days: Floats
    information: Floats  # (nights, sudden, sudden)
    coupling: (
        Floats  # (nights, sudden, seen + moving): information times the map from the terms and rates to that night
    )
    misfit: Floats  # (nights, sudden)
    belief: Belief
    measured: Bools
    could_heal: Bools  # spans that have been faulty


class Search:
    """The search for one loop. A column is one unknown that changes with one profile from one night."""

    def __init__(self, nights: OpenNights) -> None:
        self._nights = nights
        self._profiles = profiles(nights.days)
        self._score = (self._profiles @ nights.misfit).ravel()
        self._coupling = np.tensordot(self._profiles, nights.coupling, 1).reshape(len(self._score), -1)
        self._absorbed = self._coupling @ nights.belief.covariance[: self._coupling.shape[1]]
        self._information = np.moveaxis(nights.information, 0, -1)
        self._batches = _candidates(nights.unknowns, len(nights.days))
        self._odds: dict[frozenset[Change], Floats] = {}
        self._changes = [change for batch in self._batches for change in batch.changes]
        self._own = [self._gram(batch.columns[:, :, None], batch.columns[:, None, :]) for batch in self._batches]

    def run(self, known: list[Change]) -> dict[Change, float]:
        """The `known` changes, those that the data asks for, and their rivals.

        With each comes how far it would have moved its first unknown by tonight, were it the true explanation.
        """
        found: list[Change] = []
        while len(found) < MOST_CHANGES and (odds := self._log_odds(known + found)).max() > 0:
            found.append(self._changes[odds.argmax()])
            if len(found) > 1:
                found = self._reconsidered(known, found)
        sizes = dict.fromkeys(known, 0.0)
        for at, change in enumerate(found):
            others = known + found[:at] + found[at + 1 :]
            for rival in self._with_rivals(change, others):
                sizes.setdefault(rival, self._size(rival, others))
        return sizes

    def belief_tonight(self, changes: list[Change]) -> Belief:
        unknowns, days, before = self._nights.unknowns, self._nights.days, self._nights.belief
        columns, covariance = self._fit(changes)
        effect = np.zeros((unknowns.size, len(columns)))
        for at, column in enumerate(columns):
            profile, index = divmod(int(column), unknowns.sudden)
            if profile // len(days) != ONCE:
                effect[index, at] = self._profiles[profile, -1]
            if profile // len(days) == RAMP:
                effect[unknowns.rate(np.array(index)), at] = 1
                effect[unknowns.baseline(np.array(index)), at] = effect[index, at]
        effect -= unknowns.after(days[-1] - days[0]) @ self._absorbed[columns].T
        moved = unknowns.forward(before, days[-1] - days[0])
        return Belief(
            moved.mean + effect @ covariance @ self._score[columns], moved.covariance + effect @ covariance @ effect.T
        )

    def _size(self, change: Change, others: list[Change]) -> float:
        columns, covariance = self._fit([change, *others])
        return float(
            covariance[0] @ self._score[columns] * self._profiles[columns[0] // self._nights.unknowns.sudden, -1]
        )

    def _reconsidered(self, known: list[Change], found: list[Change]) -> list[Change]:
        """An early pick may have stood in for two changes, so choose each again with the others in place."""
        for change in list(found):
            others = [other for other in found if other != change]
            odds = self._log_odds(known + others)
            found = [*others, self._changes[odds.argmax()]]
        return found

    def _with_rivals(self, change: Change, others: list[Change]) -> list[Change]:
        odds = self._log_odds(others)
        best = odds[self._changes.index(change)]
        likely = [self._changes[at] for at in np.argsort(-odds)[: (odds > best + log(RIVAL_SHARE)).sum()]]
        rivals = {(c.kind, c.place): c._replace(night=change.night) for c in [change, *likely]}
        return list(rivals.values())

    def _gram(self, one: Ints, other: Ints) -> Floats:
        (profile, index), (other_profile, other_index) = (
            np.divmod(c, self._nights.unknowns.sudden) for c in (one, other)
        )
        by_night = self._profiles[profile] * self._profiles[other_profile] * self._information[index, other_index]
        return np.asarray(
            by_night.sum(-1)
            - np.einsum("...x,...x->...", self._absorbed[one, : self._coupling.shape[1]], self._coupling[other])
        )

    def _cross(self, columns: Ints) -> Floats:
        """`_gram` of every column with these few."""
        profile, index = np.divmod(columns, self._nights.unknowns.sudden)
        nightly = self._nights.information[:, :, index] * self._profiles[profile].T[:, None, :]
        direct = (self._profiles @ nightly.reshape(len(nightly), -1)).reshape(len(self._score), len(columns))
        return np.asarray(direct - self._coupling @ self._absorbed[columns, : self._coupling.shape[1]].T)

    def _fit(self, changes: list[Change]) -> tuple[Ints, Floats]:
        columns = np.array(
            [c for change in changes for c in _columns(change, self._nights.unknowns, len(self._nights.days))], int
        )
        precision = np.array([sigma**-2 for change in changes for sigma in change.sigmas])
        return columns, np.linalg.inv(self._gram(columns[:, None], columns[None, :]) + np.diag(precision))

    def _log_odds(self, given: list[Change]) -> Floats:
        """Of each candidate, once the `given` changes are in the model."""
        if (key := frozenset(given)) not in self._odds:
            self._odds[key] = self._weigh(given)
        return self._odds[key]

    def _weigh(self, given: list[Change]) -> Floats:
        columns, covariance = self._fit(given)
        cross = self._cross(columns)
        explained = cross @ covariance
        score = self._score - explained @ self._score[columns]
        parts = []
        for batch, own in zip(self._batches, self._own, strict=True):
            gram = own - explained[batch.columns] @ cross[batch.columns].swapaxes(1, 2)
            precision = np.eye(gram.shape[1]) + gram * batch.sigmas[:, :, None] * batch.sigmas[:, None, :]
            pull = score[batch.columns] * batch.sigmas
            odds = batch.log_chance + _log_bayes_factor(precision, pull)
            log_fall = np.where(self._nights.could_heal[batch.spans], log(REPAIR), log(HEALING))
            falling = (batch.spans >= 0) & (pull[:, 0] < 0)
            parts.append(np.where(self._nights.measured[batch.nights], odds + falling * log_fall, -np.inf))
        odds = np.concatenate(parts)
        odds[[self._changes.index(change) for change in given if change.chance < 1]] = -np.inf
        return odds
