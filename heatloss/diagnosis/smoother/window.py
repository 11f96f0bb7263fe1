"""The fixed-lag smoother: a window of recent nights, open to a new explanation, and one Gaussian for all before."""

from collections import Counter
from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.model.observation import Likelihood
from heatloss.diagnosis.model.state import Gaussian, StateLayout, apply
from heatloss.diagnosis.smoother.change_points import KINDS, ONCE, PRIORS, RAMP, Change, LoopWindow, Search, profiles
from heatloss.origin import Assumed, Tuned
from tof.arrays import Bools, Floats


@dataclass(frozen=True)
class Constants:
    nights: Assumed = 16  # usable ones, for which a change can be dated or explained anew
    search_sigmas: Assumed = 4.0  # below this no change could overcome its prior, so the loop is not searched
    nights_to_confirm: Assumed = 3  # for which the smallest visible step is stated
    wet_from: Tuned = 1.3  # times the insulation's noise in a dry night
    wet_sigmas: Tuned = 14.0  # rain soaks a few spans far more than the rest, and can last for nights
    by_chance: Assumed = 3  # more loops with the same change in one night, and a storm or a crew was at work


C = Constants()
LOOPS_A_BLOCK = 8


@dataclass(frozen=True)
class Dated:
    """A change, and the night that first showed it. `recorded` if someone reported it."""

    change: Change
    night: date
    recorded: bool
    size: float  # by tonight, in kW for a span and K for a sensor
    prior_times: float  # how much likelier than usual such a change was in that night, by the other loops


@dataclass(frozen=True)
class _Unchanged:
    """The fit of all loops' windows on the assumption that nothing has changed."""

    state: Gaussian  # at the oldest night
    residual: Floats  # (loops, nights, sudden)
    scores: Floats  # (loops, nights, moving): of a step in each variable on each night, in standard deviations
    step_sigma: Floats


class Smoother:
    """`tonight` is the state at the newest night, with every change that the data supports."""

    def __init__(self, spans: int, header_may_jump: Bools) -> None:
        """`header_may_jump` is by loop: where one sensor gives the header's temperature, and no others check it."""
        self.layout, loops = StateLayout(spans), len(header_may_jump)
        self.tonight = self._before = Gaussian(
            np.zeros((loops, self.layout.size)), np.tile(self.layout.prior(), (loops, 1, 1))
        )
        self.window: list[Likelihood] = []
        self._summed = np.zeros((loops, self.layout.observed, self.layout.observed))  # the window's information
        self.changes: dict[int, list[Dated]] = {}  # by loop, those that began within the window
        self.step_sigma_kw: Floats = np.full((loops, spans), np.nan)
        self._header_may_jump = header_may_jump
        self._recorded: list[dict[int, list[Change]]] = []
        self._loops_changed: Counter[tuple[str, date]] = Counter()

    @property
    def is_full(self) -> bool:
        return len(self.window) >= C.nights

    def predicted(self, night: date) -> Gaussian:
        return self.layout.predict(self.tonight, (night - self.window[-1].night).days if self.window else 0)

    def nightly_steps_kw(self) -> Floats:
        """(nights, loops, spans): what each night alone says of the sum of a span's steps, its sensors' included."""
        baselines = self.tonight.mean[:, self.layout.baseline(np.arange(self.layout.observed))]
        return np.array([night.own_reading_kw(baselines) for night in self.window])

    def wet_kw(self) -> Floats:
        """(nights, loops, spans): the most that wet insulation may have added, over the driest night before."""
        sigma_kw = np.array([night.insulation_kw for night in self.window])
        scale = np.array([night.insulation_scale for night in self.window])
        wet_share = (1 - C.wet_from * np.minimum.accumulate(scale) / scale).clip(0)
        return np.asarray(C.wet_sigmas * wet_share[:, None, None] * sigma_kw)

    def add(self, likelihood: Likelihood, recorded: dict[int, list[Change]]) -> None:
        """Take a night, with the changes known to have come before it."""
        self.window.append(likelihood)
        self._summed += likelihood.information
        self._recorded.append(recorded)
        if len(self.window) > C.nights:
            self._marginalise_oldest()
        days = np.array([(night.night - self.window[0].night).days for night in self.window], float)
        fit = self._fit(days)
        if len(days) > 1:
            self.step_sigma_kw = fit.step_sigma[:, max(len(days) - int(C.nights_to_confirm), 1), self.layout.of["gas"]]
        self._search(days, fit)

    def restart(self, loop: int, index: int) -> None:
        """From here on, measure the steps of one variable from the value that it has in the oldest night."""
        matrix = np.eye(self.layout.size)
        matrix[self.layout.baseline(np.array(index))] = matrix[index]
        state = Gaussian(self._before.mean[loop], self._before.covariance[loop]).transformed(matrix)
        self._before.mean[loop], self._before.covariance[loop] = state.mean, state.covariance

    def _priors(self) -> Floats:
        """(kinds, nights). A kind of change that many loops had in one night is as likely for the others."""
        loops = np.array([[self._loops_changed[kind, night.night] for night in self.window] for kind in KINDS])
        return np.asarray(PRIORS[:, None] + np.maximum(loops - C.by_chance, 0) / self.step_sigma_kw.size)

    def _search(self, days: Floats, fit: _Unchanged) -> None:
        """Looks for changes in the loops that are suspect, and sets `tonight`."""
        layout, priors = self.layout, self._priors()
        times = priors / PRIORS[:, None]
        self.tonight, self.changes, self._loops_changed = layout.predict(fit.state, days[-1]), {}, Counter()
        measured = np.stack([night.seen.any(axis=1) for night in self.window], axis=1)
        suspects = set(np.flatnonzero((np.abs(fit.scores) > C.search_sigmas).any(axis=(1, 2))).tolist())
        for loop in sorted(suspects.union(*self._recorded)):
            known = [c._replace(night=at) for at, night in enumerate(self._recorded) for c in night.get(loop, [])]
            information = self._information(loop)
            search = Search(
                LoopWindow(
                    layout,
                    days,
                    information[..., : layout.sudden],
                    self._coupling(information, days),
                    fit.residual[loop],
                    Gaussian(fit.state.mean[loop], fit.state.covariance[loop]),
                    np.outer([kind != "header" or self._header_may_jump[loop] for kind in KINDS], measured[loop]),
                    priors,
                )
            )
            changes = search.run(known)
            state = search.state_tonight(list(changes))
            self.tonight.mean[loop], self.tonight.covariance[loop] = state.mean, state.covariance
            self.changes[loop] = [
                Dated(c, self.window[c.night].night, c in known, size, times[KINDS.index(c.kind), c.night])
                for c, size in changes.items()
            ]
            self._loops_changed.update({(c.kind, self.window[c.night].night) for c in search.best})

    def _coupling(self, information: Floats, days: Floats) -> Floats:
        """From (..., nights, any, observed): with the terms at the oldest night, and then with their rates."""
        return np.concatenate([information, information[..., : self.layout.moving] * days[:, None, None]], axis=-1)

    def _fit(self, days: Floats) -> _Unchanged:
        """A few loops at a time, which stay in the processor's cache."""
        parts = [
            self._fit_loops(days, slice(at, at + LOOPS_A_BLOCK))
            for at in range(0, len(self._before.mean), LOOPS_A_BLOCK)
        ]
        mean, covariance = (
            np.concatenate([getattr(part.state, name) for part in parts]) for name in ("mean", "covariance")
        )
        rest = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("residual", "scores", "step_sigma")
        )
        return _Unchanged(Gaussian(mean, covariance), *rest)

    def _information(self, loops: int | slice) -> Floats:
        """(..., nights, sudden, observed)"""
        return np.stack([night.information[loops, : self.layout.sudden] for night in self.window], axis=-3)

    def _fit_loops(self, days: Floats, some: slice) -> _Unchanged:
        observed, moving, sudden = self.layout.observed, self.layout.moving, self.layout.sudden
        information, vector = self._information(some), np.stack([night.vector[some] for night in self.window], axis=1)
        loops, nights, fitted = len(vector), len(days), observed + moving
        coupling, total = self._coupling(information[:, :, :moving], days), np.zeros((loops, fitted, fitted))
        total[:, :observed, :observed] = self._summed[some]
        total[:, observed:] = (days @ coupling.reshape(loops, nights, -1)).reshape(loops, moving, -1)
        total[:, :observed, observed:] = total[:, observed:, :observed].swapaxes(1, 2)
        before = Gaussian(self._before.mean[some], self._before.covariance[some])
        state = before.update(total, np.hstack([vector.sum(axis=1), days @ vector[..., :moving]]))

        nightly = state.mean[:, None, :observed].repeat(nights, axis=1)
        nightly[..., :moving] += days[:, None] * state.mean[:, None, observed:fitted]
        residual, steps = vector[..., :sudden] - apply(information, nightly), profiles(days)[:nights]
        step_coupling = (steps @ coupling.reshape(loops, nights, -1)).reshape(loops, -1, fitted)
        explained = step_coupling @ state.covariance[:, :fitted, :fitted]
        absorbed = np.einsum("lcx,lcx->lc", explained, step_coupling).reshape(loops, nights, moving)
        gram = steps @ np.diagonal(information, axis1=2, axis2=3)[..., :moving] - absorbed
        gram[gram < 0.1] = np.nan  # a step of three kelvin or kilowatts would not show: nothing to score
        return _Unchanged(state, residual, steps @ residual[..., :moving] / np.sqrt(gram), gram**-0.5)

    def _marginalise_oldest(self) -> None:
        oldest, layout = self.window.pop(0), self.layout
        self._recorded.pop(0)
        self._summed -= oldest.information
        information, vector = oldest.information.copy(), oldest.vector.copy()
        for loop, changes in self.changes.items():
            for change in (dated.change for dated in changes if dated.night == oldest.night):
                at = np.array(change.variables)
                if change.profile == ONCE:
                    information[loop], vector[loop] = 0, 0
                else:
                    at = layout.rate(at) if change.profile == RAMP else at
                    self._before.covariance[loop, at, at] += np.square(change.sigmas)
        days = (self.window[0].night - oldest.night).days
        self._before = layout.predict(self._before.update(information, vector), days)
        self._before.covariance += layout.process_noise(days)
