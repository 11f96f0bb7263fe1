"""Sudden changes in a loop: the search for them, and those that stay open to doubt."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from math import log
from typing import Literal, NamedTuple, get_args

import numpy as np

from heatloss.diagnosis.state_space import CALIBRATION, EXCESS, Gaussian, StateLayout
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats, Ints

# The change-point search: which changes explain a loop's recent nights? Each is weighed by prior and Bayes factor.
#
# The search is greedy, and only proposes. Where the data leaves a competing hypothesis standing, that stays in
# the model
# too, and `posterior/steps.py` weighs them against each other for as long as the plant runs.

ChangeKind = Literal[
    "loss", "breakage", "growth", "jump", "drift", "damage", "recalibration", "header", "outlier", "wetting"
]
KINDS: tuple[ChangeKind, ...] = get_args(ChangeKind)[
    :-1
]  # that are searched for; lagging gets a little wet in every night
STEP, RAMP, ONCE, DRYING = range(4)


@dataclass(frozen=True)
class _ChangePointsConstants:
    """The prior probability of each change for one span or sensor in one night, and its likely size."""

    loss: Assumed = 2e-4  # about 0.2% of the receivers a year. A repair that nobody recorded is as likely
    loss_kw: Assumed = 2.0
    breakage: Assumed = 3e-5
    breakage_kw: Assumed = 6.0
    other_shape: Assumed = 0.12  # of either: how much of it may look like the other
    growth: Assumed = 1e-5
    growth_kw_d: Assumed = 0.03
    jump: Assumed = 1e-4
    jump_k: Assumed = 0.5
    jump_gain_k: Assumed = 0.1
    drift: Assumed = 5e-5
    drift_k_d: Assumed = 0.02
    damage: Assumed = 1e-5  # a sensor comes out of its well, or its transmitter begins to follow the air
    damage_k: Assumed = 5.0
    damage_air_k: Assumed = 0.7
    recalibration: Assumed = 2e-5
    outlier: Assumed = 2e-4
    drying_d: Assumed = 3.0  # of wet lagging; a spell of wind from one side lasts about as long
    worth_weighing: Tuned = 0.02  # the odds from which a loop's best change is proposed
    competing: Tuned = 0.002  # a hypothesis this likely beside the best one stays in the model


C = _ChangePointsConstants()
PRIORS = np.array([C.loss, C.breakage, C.growth, C.jump, C.drift, C.damage, C.recalibration, C.jump, C.outlier])


class Change(NamedTuple):
    """`place` is a span or a sensor, and `night` counts from the oldest night of the window."""

    kind: ChangeKind
    place: int
    night: int
    profile: int
    variables: tuple[int, ...]
    sigmas: tuple[float, ...]


def sensor_changes(layout: StateLayout, sensor: int, night: int) -> list[Change]:
    offset, gain, stem, air = (int(layout.of[term][sensor]) for term in ("offset", "gain", "stem", "transmitter"))
    return [
        Change("jump", sensor, night, STEP, (offset, gain), (C.jump_k, C.jump_gain_k)),
        Change("drift", sensor, night, RAMP, (offset,), (C.drift_k_d,)),
        Change("damage", sensor, night, STEP, (stem, air), (C.damage_k, C.damage_air_k)),
        Change("outlier", sensor, night, ONCE, (offset,), (C.jump_k,)),
    ]


def _span_changes(layout: StateLayout, span: int, night: int) -> list[Change]:
    gas, bare = (int(layout.of[term][span]) for term in ("gas", "bare"))
    return [
        Change("loss", span, night, STEP, (gas, bare), (C.loss_kw, C.other_shape * C.loss_kw)),
        Change("breakage", span, night, STEP, (gas, bare), (2 * C.other_shape * C.breakage_kw, C.breakage_kw)),
        Change("growth", span, night, RAMP, (gas,), (C.growth_kw_d,)),
        Change("outlier", layout.spans + span, night, ONCE, (gas, bare), (C.loss_kw, C.loss_kw)),
    ]


def replacement(layout: StateLayout, span: int) -> Change:
    return _span_changes(layout, span, 0)[0]._replace(sigmas=(C.breakage_kw, C.breakage_kw))


def wetting(layout: StateLayout, span: int, night: int, sigma_kw: float) -> Change:
    return Change("wetting", span, night, DRYING, (int(layout.of["gas"][span]),), (sigma_kw,))


def _loop_changes(layout: StateLayout, night: int) -> list[Change]:
    sensors = (*layout.of["offset"].tolist(), *layout.of["gain"].tolist())
    gases = tuple(layout.of["gas"].tolist())
    return [
        Change("recalibration", 0, night, STEP, sensors, (C.jump_k,) * layout.spans + (C.jump_gain_k,) * layout.spans),
        Change("header", 0, night, STEP, tuple(layout.of["header_offset"].tolist()), (C.jump_k,)),
        Change("outlier", -1, night, ONCE, gases, (C.loss_kw,) * layout.spans),
    ]


class _Batch(NamedTuple):
    """Candidates that move equally many variables."""

    changes: list[Change]
    columns: Ints
    sigmas: Floats
    kinds: Ints
    nights: Ints


def _columns(change: Change, layout: StateLayout, nights: int) -> list[int]:
    return [(change.profile * nights + change.night) * layout.sudden + index for index in change.variables]


@cache
def _candidates(layout: StateLayout, nights: int) -> list[_Batch]:
    changes: list[Change] = []
    for night in range(nights):
        changes += [
            c for at in range(layout.spans) for of in (sensor_changes, _span_changes) for c in of(layout, at, night)
        ]
        changes += _loop_changes(layout, night)
    groups = [[c for c in changes if len(c.variables) == rank] for rank in sorted({len(c.variables) for c in changes})]
    return [
        _Batch(
            group,
            np.array([_columns(c, layout, nights) for c in group]),
            np.array([c.sigmas for c in group]),
            np.array([KINDS.index(c.kind) for c in group]),
            np.array([c.night for c in group]),
        )
        for group in groups
    ]


@cache
def _numbered(layout: StateLayout, nights: int) -> tuple[list[Change], dict[Change, int]]:
    changes = [change for batch in _candidates(layout, nights) for change in batch.changes]
    return changes, {change: at for at, change in enumerate(changes)}


def _log_bayes_factor(precision: Floats, score: Floats) -> Floats:
    """Of each candidate, whose variables are scaled to a prior of one. Most move one or two, which needs no solver."""
    if score.shape[1] > 2:
        fit = (score * np.linalg.solve(precision, score[..., None])[..., 0]).sum(axis=1)
        return np.asarray((fit - np.linalg.slogdet(precision)[1]) / 2)
    first = np.maximum(precision[:, 0, 0], 1.0)
    twice = score[:, 0] ** 2 / first - np.log(first)
    if score.shape[1] == 2:
        share = precision[:, 0, 1] / first
        second = np.maximum(precision[:, 1, 1] - share * precision[:, 0, 1], 1.0)
        twice += (score[:, 1] - share * score[:, 0]) ** 2 / second - np.log(second)
    return np.asarray(twice / 2)


def profiles(days: Floats) -> Floats:
    """How a step, a ramp, a single night and a wetting from each night weigh on each night: (4 · nights, nights)."""
    since_d = days[None, :] - days[:, None]
    drying = (since_d >= 0) * np.exp(-np.abs(since_d) / C.drying_d)
    return np.concatenate([since_d >= 0, np.maximum(since_d, 0), np.eye(len(days)), drying])


@dataclass(frozen=True)
class LoopWindow:
    """One loop's nights in the window, with the fit that assumes no change."""

    layout: StateLayout
    days: Floats
    information: Floats  # (nights, sudden, sudden)
    coupling: Floats  # (nights, sudden, observed + moving): information times the map from the oldest night's state
    residual: Floats  # (nights, sudden), weighted by the information
    state: Gaussian  # at the oldest night
    possible: Bools  # (kinds, nights)
    priors: Floats  # likewise


class Search:
    """The search for one loop. A column is one variable that changes with one profile from one night."""

    def __init__(self, window: LoopWindow) -> None:
        self._window = window
        self._profiles = profiles(window.days)
        self._score = (self._profiles @ window.residual).ravel()
        self._coupling = np.tensordot(self._profiles, window.coupling, 1).reshape(len(self._score), -1)
        self._absorbed = self._coupling @ window.state.covariance[: self._coupling.shape[1]]
        self._information = np.moveaxis(window.information, 0, -1)
        self._batches = _candidates(window.layout, len(window.days))
        self._odds: dict[frozenset[Change], Floats] = {}
        self._changes, self._index = _numbered(window.layout, len(window.days))
        self._own = [self._gram(batch.columns) for batch in self._batches]
        self.best: list[Change] = []
        self.likely: list[Change] = []  # the same, unless no change is likelier than none

    def run(self, known: list[Change]) -> dict[Change, float]:
        """The `known` changes, those that the data asks for, and their competitors.

        With each comes how far it would have moved its span or sensor by tonight, were it the true explanation.
        """
        while len(self.best) < self._window.layout.spans + 3 and (odds := self._log_odds(known + self.best)).max() > (
            0 if self.best else log(C.worth_weighing)
        ):
            self.best.append(self._changes[odds.argmax()])
            if len(self.best) > 1:
                self._reconsider(known)
        self.likely = self.best if self._log_odds(known).max() > 0 else []
        sizes = dict.fromkeys(known, 0.0)
        for at, change in enumerate(self.best):
            others = known + self.best[:at] + self.best[at + 1 :]
            for competitor in self._with_competitors(change, others):
                sizes.setdefault(competitor, self._size(competitor, others))
        return sizes

    def joint(self, changes: list[Change]) -> Gaussian:
        """The state at the oldest night, and after it the size of each variable of each change."""
        (columns, covariance) = self._fit(changes)
        state = self._window.state
        effect = np.concatenate([-self._absorbed[columns].T, np.eye(len(columns))])
        return Gaussian(
            np.pad(state.mean, (0, len(columns))) + effect @ covariance @ self._score[columns],
            np.pad(state.covariance, (0, len(columns))) + effect @ covariance @ effect.T,
        )

    def _size(self, change: Change, others: list[Change]) -> float:
        columns, covariance = self._fit([change, *others])
        weights = [(EXCESS | CALIBRATION).get(self._window.layout.term_of(at), 1.0) for at in change.variables]
        moved = weights @ covariance[: len(weights)] @ self._score[columns]
        return float(moved * self._profiles[columns[0] // self._window.layout.sudden, -1])

    def _reconsider(self, known: list[Change]) -> None:
        """An early pick may have stood in for two changes, so each is chosen again with the others in place."""
        for change in list(self.best):
            others = [other for other in self.best if other != change]
            self.best = [*others, self._changes[self._log_odds(known + others).argmax()]]

    def _with_competitors(self, change: Change, others: list[Change]) -> list[Change]:
        odds = self._log_odds(others)
        best = odds[self._index[change]]
        likely = [self._changes[at] for at in np.argsort(-odds)[: (odds > best + log(C.competing)).sum()]]
        return list({(c.kind, c.place): c._replace(night=change.night) for c in [change, *likely]}.values())

    def _gram(self, columns: Ints) -> Floats:
        """Of (..., columns) with themselves."""
        profile, index = np.divmod(columns, self._window.layout.sudden)
        weights = self._profiles[profile]
        information = self._information[index[..., :, None], index[..., None, :]]
        direct = (weights[..., :, None, :] * weights[..., None, :, :] * information).sum(-1)
        return np.asarray(
            direct - self._absorbed[columns, : self._coupling.shape[1]] @ self._coupling[columns].swapaxes(-1, -2)
        )

    def _cross(self, columns: Ints) -> Floats:
        """The gram of every column with these few."""
        profile, index = np.divmod(columns, self._window.layout.sudden)
        nightly = self._window.information[:, :, index] * self._profiles[profile].T[:, None, :]
        direct = (self._profiles @ nightly.reshape(len(nightly), -1)).reshape(len(self._score), len(columns))
        return np.asarray(direct - self._coupling @ self._absorbed[columns, : self._coupling.shape[1]].T)

    def _fit(self, changes: list[Change]) -> tuple[Ints, Floats]:
        window = self._window
        columns = np.array([c for change in changes for c in _columns(change, window.layout, len(window.days))], int)
        precision = np.array([sigma**-2 for change in changes for sigma in change.sigmas])
        return columns, np.linalg.inv(self._gram(columns) + np.diag(precision))

    def _log_odds(self, given: list[Change]) -> Floats:
        """Of each candidate, once the `given` changes are in the model."""
        if (key := frozenset(given)) in self._odds:
            return self._odds[key]
        columns, covariance = self._fit(given)
        cross = self._cross(columns)
        parts = []
        explained = cross @ covariance
        score = self._score - explained @ self._score[columns]
        for batch, own in zip(self._batches, self._own, strict=True):
            gram = own - explained[batch.columns] @ cross[batch.columns].swapaxes(1, 2)
            precision = np.eye(gram.shape[1]) + gram * batch.sigmas[:, :, None] * batch.sigmas[:, None, :]
            odds = _log_bayes_factor(precision, score[batch.columns] * batch.sigmas)
            odds += np.log(self._window.priors[batch.kinds, batch.nights])
            parts.append(np.where(self._window.possible[batch.kinds, batch.nights], odds, -np.inf))
        self._odds[key] = odds = np.concatenate(parts)
        odds[[self._index[change] for change in given if change in self._index]] = -np.inf
        return odds


# The changes that stay open to doubt, in the window and after it, with what all nights so far say of their sizes.

SMALLEST_CHANGE_K = 0.1  # of a sensor; less would not pass for a failed receiver at any night flow
WEIGHED_VARIABLES = 2  # a change that moves more is taken as real, with a size that is not known
ChangeOwner = tuple[ChangeKind, int]  # a kind of change, and its span or sensor


@dataclass(frozen=True)
class Dated:
    """A change, and the night that first showed it. `recorded` if someone reported it."""

    change: Change
    night: date
    recorded: bool = False
    size: float = 0.0  # were it the true explanation, in kW for a span and K for a sensor
    prior_times: float = 1.0  # how much likelier than usual such a change was in that night, by the other loops
    common: float = 0.0  # the share of all spans that had a step in that night which no tube explains
    settled: bool = False  # it has left the window

    @property
    def owner(self) -> ChangeOwner:
        """The steps of one span add up, whether they look like gas or like bare steel."""
        return "loss" if self.change.kind == "breakage" else self.change.kind, self.change.place

    def plus(self, later: "Dated") -> "Dated":
        """Their sum. A span's has the date of the larger rise, and a sensor's that of the last change that counts."""
        redated = later.size > self.size if self.owner[0] == "loss" else abs(later.size) > SMALLEST_CHANGE_K
        sigmas = tuple(np.hypot(self.change.sigmas, later.change.sigmas).tolist())
        return replace(
            later if redated else self,
            change=self.change._replace(sigmas=sigmas),
            recorded=self.recorded or later.recorded,
            common=max(self.common, later.common),
            prior_times=max(self.prior_times, later.prior_times),
        )


@dataclass(frozen=True)
class OpenChanges:
    """Of one loop. `sizes` has WEIGHED_VARIABLES for each change, under the wide priors of their `sigmas`."""

    changes: list[Dated]
    sizes: Gaussian


def open_changes(
    layout: StateLayout, joint: Gaussian, settled: Iterable[Dated], recent: Iterable[tuple[Dated, int]]
) -> OpenChanges:
    """`joint` begins with the state at the window's start. Each of `recent` comes with its first variable in that."""
    found: dict[tuple[object, ...], tuple[Dated, Floats]] = {}
    for dated in (one for one in settled if one.change.profile == STEP):
        at = np.array(dated.change.variables)
        rows = np.zeros((WEIGHED_VARIABLES, len(joint.mean)))
        rows[range(len(at)), at], rows[range(len(at)), layout.baseline(at)] = 1, -1
        found[dated.owner, "settled"] = dated, rows
    for dated, first in (one for one in recent if len(one[0].change.variables) <= WEIGHED_VARIABLES):
        rows = np.eye(WEIGHED_VARIABLES, len(joint.mean), first)
        rows[len(dated.change.variables) :] = 0
        key = (dated.owner,) if dated.owner[0] == "loss" else (dated.owner, dated.night)
        found[key] = (found[key][0].plus(dated), found[key][1] + rows) if key in found else (dated, rows)
    directions = np.reshape([rows for _, rows in found.values()], (-1, len(joint.mean)))
    return OpenChanges([dated for dated, _ in found.values()], joint.transformed(directions))


def as_settled(layout: StateLayout, dated: Dated) -> list[Dated]:
    """What stays open once its night has left the window.

    A span's step brings a jump of each of its two sensors along. One season may rule them out, and the next not.
    """
    kind, place = dated.owner
    dated = replace(dated, settled=True)
    if kind == "recalibration":
        jumps = (sensor_changes(layout, sensor, 0)[0] for sensor in range(layout.spans))
        return [replace(dated, change=jump, size=np.inf, prior_times=np.inf) for jump in jumps]
    ends = range(max(place - 1, 0), place + 1) if kind == "loss" and not dated.recorded else ()
    return [dated, *(Dated(sensor_changes(layout, sensor, 0)[0], dated.night, settled=True) for sensor in ends)]
