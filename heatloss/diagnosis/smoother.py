"""The fixed-lag smoother: a window of recent nights, open to a new explanation, and one Gaussian for all before."""

from collections import Counter
from dataclasses import dataclass
from datetime import date
from itertools import product

import numpy as np

from heatloss.diagnosis import change_points
from heatloss.diagnosis.change_points import (
    KINDS,
    ONCE,
    PRIORS,
    RAMP,
    STEP,
    Change,
    ChangeOwner,
    Dated,
    LoopWindow,
    OpenChanges,
    Search,
    as_settled,
    open_changes,
)
from heatloss.diagnosis.observation import Likelihood
from heatloss.diagnosis.state_space import Gaussian, StateLayout, apply, in_blocks
from heatloss.origin import Assumed
from tof.arrays import Bools, Floats
from tof.kernels import on_all_cores


@dataclass(frozen=True)
class _WindowConstants:
    nights: Assumed = 16  # usable ones, for which a change can be found or dated anew
    search_sigmas: Assumed = 4.0  # below this no change could overcome its prior, so the loop is not searched
    nights_to_confirm: Assumed = 3  # for which the smallest visible step is stated
    least_wetting_kw: Assumed = 0.05  # less could not pass for a tube, and is left to the nightly noise
    least_tube_kw: Assumed = 0.45
    by_chance: Assumed = 3  # more loops with the same change in one night, and they have a common cause


C = _WindowConstants()


@dataclass(frozen=True)
class _Unchanged:
    """The fit of all loops' windows on the assumption that nothing has changed."""

    state: Gaussian  # at the oldest night
    scores: Floats  # (loops, nights, moving): of a step in each variable on each night, in standard deviations
    step_sigma: Floats


class Smoother:
    """`tonight` is the state at the newest night, with every change that the data supports."""

    def __init__(self, spans: int, header_may_jump: Bools) -> None:
        """`header_may_jump` is by loop: where one sensor gives the header's temperature, and no others check it."""
        self.layout = StateLayout(spans)
        loops = len(header_may_jump)
        self.tonight = self._before = Gaussian(
            np.zeros((loops, self.layout.size)), np.tile(self.layout.prior(), (loops, 1, 1))
        )
        self.window: list[Likelihood] = []
        self._summed = np.zeros((loops, self.layout.observed, self.layout.observed))  # the window's information
        self._of_moving: list[Floats] = []  # and each night's, in the rows of the terms that have a rate
        self.recent: dict[int, list[Dated]] = {}  # by loop, the changes that began within the window
        self.settled: dict[int, dict[ChangeOwner, Dated]] = {}  # and the sums of those before it
        self.open: dict[int, OpenChanges] = {}
        self.step_sigma_kw: Floats = np.full((loops, spans), np.nan)
        self._header_may_jump = header_may_jump
        self._anchored = np.zeros((loops, self.layout.sudden), int)  # steps up to this day's ordinal are baseline
        self._recorded: list[dict[int, list[Change]]] = []
        self._loops_changed: Counter[tuple[str, date]] = Counter()

    def predicted(self, night: date) -> Gaussian:
        """Of the observed variables alone."""
        seen = self.layout.observed
        state = self.layout.predict(self.tonight, (night - self.window[-1].night).days if self.window else 0)
        return Gaussian(state.mean[:, :seen], state.covariance[:, :seen, :seen].copy())

    def nightly_steps_kw(self) -> Floats:
        """(nights, loops, spans): what each night alone says of the sum of a span's steps, its sensors' included."""
        baselines = self.tonight.mean[:, self.layout.baseline(np.arange(self.layout.observed))]
        return np.array([night.own_reading_kw(baselines) for night in self.window])

    def settling_on_others(self) -> list[tuple[int, int]]:
        """The loops and spans whose settled step the next night would add another one to."""
        leaving = self.window[0].night if len(self.window) >= C.nights else None
        return [
            (loop, one.change.place)
            for loop, changes in self.recent.items()
            for one in changes
            if one.night == leaving and one.owner[0] == "loss" and one.owner in self.settled.get(loop, {})
        ]

    def add(self, likelihood: Likelihood, recorded: dict[int, list[Change]]) -> None:
        """Take a night, with the changes known to have come before it."""
        self.window.append(likelihood)
        self.tonight = self._before  # which frees its memory
        information = likelihood.information()
        self._summed += information
        self._of_moving.append(information[:, : self.layout.moving].copy())
        self._recorded.append(recorded)
        if len(self.window) > C.nights:
            self._marginalise_oldest()
        self.refit()

    def refit(self) -> None:
        days = np.array([(night.night - self.window[0].night).days for night in self.window], float)
        fit = self._fit(days)
        if len(days) > 1:
            self.step_sigma_kw = fit.step_sigma[:, max(len(days) - int(C.nights_to_confirm), 1), self.layout.of["gas"]]
        self._search(days, fit)

    def anchor(self, loop: int, like: Change, until: date = date.min) -> None:
        """The settled steps in the variables of this change, and the recent ones `until` a night, join the baseline."""
        at = np.array(like.variables)
        baselines = self.layout.baseline(at)
        mean = self._before.mean[loop]
        covariance = self._before.covariance[loop]
        mean[baselines] = mean[at]
        covariance[baselines] = covariance[at]
        covariance[:, baselines] = covariance[:, at]
        self._anchored[loop, at] = np.maximum(self._anchored[loop, at], until.toordinal())
        self.settled.get(loop, {}).pop((like.kind, like.place), None)

    def is_anchored(self, loop: int, dated: Dated) -> bool:
        return bool((self._anchored[loop, list(dated.change.variables)] >= dated.night.toordinal()).all())

    def _priors(self) -> Floats:
        """(kinds, nights). A kind of change that many loops had in one night is as likely for the others."""
        loops = np.array([[self._loops_changed[kind, night.night] for night in self.window] for kind in KINDS])
        beyond_chance = np.maximum(loops - C.by_chance * (1 + PRIORS[:, None] * self.step_sigma_kw.size), 0)
        return np.asarray(PRIORS[:, None] + beyond_chance / self.step_sigma_kw.size)

    def _search(self, days: Floats, fit: _Unchanged) -> None:
        """Looks for changes in the loops that are suspect, and sets `tonight` and `open`."""
        layout = self.layout
        priors = self._priors()
        common = (
            np.array([max(self._loops_changed["no tube", one.night] - 1, 0) for one in self.window])
            / self.step_sigma_kw.size
        )
        self.tonight = layout.predict(fit.state, days[-1])
        self._loops_changed = Counter()
        self.recent = {}
        self.open = {}
        suspects = set(np.flatnonzero((np.abs(fit.scores) > C.search_sigmas).any(axis=(1, 2))).tolist())
        for loop in sorted(suspects := suspects.union(*self._recorded)):
            self._search_loop(loop, days, fit, priors, common)
        for loop in sorted(self.settled.keys() - suspects):
            state = Gaussian(fit.state.mean[loop], fit.state.covariance[loop])
            self.open[loop] = open_changes(layout, state, self.settled[loop].values(), ())

    def _search_loop(self, loop: int, days: Floats, fit: _Unchanged, priors: Floats, common: Floats) -> None:
        layout = self.layout
        information = np.stack([night.information(loop, layout.sudden) for night in self.window])
        coupling = self._coupling(information, days)
        vector = np.array([night.vector[loop] for night in self.window])
        measured = [night.seen[loop].any() for night in self.window]
        search = Search(
            LoopWindow(
                layout,
                days,
                information[..., : layout.sudden],
                coupling,
                vector[:, : layout.sudden] - apply(coupling, fit.state.mean[loop, : coupling.shape[2]]),
                Gaussian(fit.state.mean[loop], fit.state.covariance[loop]),
                np.outer([kind != "header" or self._header_may_jump[loop] for kind in KINDS], measured),
                priors,
            )
        )
        known = [c._replace(night=at) for at, night in enumerate(self._recorded) for c in night.get(loop, [])]
        sizes = search.run(known + self._wettings(loop))
        times = priors / PRIORS[:, None]
        self._loops_changed.update({(c.kind, self.window[c.night].night) for c in search.likely})
        small = (c for c in search.likely if c.kind in KINDS[:2] and sizes[c] < C.least_tube_kw)
        self._loops_changed.update({("no tube", self.window[c.night].night) for c in small})
        changes = sorted(sizes, key=lambda change: change.kind == "wetting")
        self.recent[loop] = recent = [
            Dated(
                c,
                self.window[c.night].night,
                c in known,
                sizes[c],
                times[KINDS.index(c.kind), c.night],
                common[c.night],
            )
            for c in changes
            if c.kind != "wetting"
        ]
        joint = search.joint(changes)
        state = joint.transformed(self._to_tonight(loop, days, len(joint.mean)))
        self.tonight.mean[loop] = state.mean
        self.tonight.covariance[loop] = state.covariance
        firsts = (layout.size + np.cumsum([0, *(len(one.change.variables) for one in recent)])).tolist()
        doubted = (pair for pair in zip(recent, firsts, strict=False) if not self.is_anchored(loop, pair[0]))
        self.open[loop] = open_changes(layout, joint, self.settled.get(loop, {}).values(), doubted)

    def _wettings(self, loop: int) -> list[Change]:
        """Wet lagging is a state that dries: each night adds to it as much as that night's noise shows."""
        sigma_kw = np.array([night.wetting_kw[loop] for night in self.window])
        return [
            change_points.wetting(self.layout, span, night, float(sigma_kw[night, span]))
            for night, span in np.argwhere(sigma_kw > C.least_wetting_kw).tolist()
        ]

    def _to_tonight(self, loop: int, days: Floats, size: int) -> Floats:
        """From the state at the oldest night and the sizes of the loop's recent changes."""
        layout = self.layout
        first = self.layout.size
        matrix = np.pad(layout.transition(days[-1]), ((0, 0), (0, size - first)))
        for dated in self.recent[loop]:
            at = np.array(dated.change.variables)
            profile = dated.change.profile
            columns = first + np.arange(len(at))
            first = first + len(at)
            if profile == STEP:
                matrix[at, columns], matrix[layout.baseline(at), columns] = 1, self.is_anchored(loop, dated)
            elif profile == RAMP:
                matrix[at, columns] = matrix[layout.baseline(at), columns] = days[-1] - days[dated.change.night]
                matrix[layout.rate(at), columns] = 1
        return matrix

    def _coupling(self, information: Floats, days: Floats) -> Floats:
        """From (..., nights, any, observed): with the terms at the oldest night, and then with their rates."""
        return np.concatenate([information, information[..., : self.layout.moving] * days[:, None, None]], axis=-1)

    def _fit(self, days: Floats) -> _Unchanged:
        """A few loops at a time, which stay in the processor's cache."""
        before = self._before
        scores, step_sigma = np.empty((2, len(before.mean), len(days), self.layout.moving))
        fit = _Unchanged(Gaussian(np.empty_like(before.mean), np.empty_like(before.covariance)), scores, step_sigma)

        def fit_block(some: slice) -> None:
            part = self._fit_loops(days, some)
            fit.state.mean[some] = part.state.mean
            fit.state.covariance[some] = part.state.covariance
            scores[some] = part.scores
            step_sigma[some] = part.step_sigma

        on_all_cores(fit_block, in_blocks(before.mean))
        return fit

    def _fit_loops(self, days: Floats, some: slice) -> _Unchanged:
        observed = self.layout.observed
        moving = self.layout.moving
        information = np.stack([night[some] for night in self._of_moving], axis=1)
        vector = np.stack([night.vector[some] for night in self.window], axis=1)
        loops = len(vector)
        nights = len(days)
        fitted = observed + moving
        coupling = self._coupling(information, days)
        total = np.zeros((loops, fitted, fitted))
        total[:, :observed, :observed] = self._summed[some]
        total[:, observed:] = (days @ coupling.reshape(loops, nights, -1)).reshape(loops, moving, -1)
        total[:, :observed, observed:] = total[:, observed:, :observed].swapaxes(1, 2)
        before = Gaussian(self._before.mean[some], self._before.covariance[some])
        state = before.update(total, np.hstack([vector.sum(axis=1), days @ vector[..., :moving]]))

        nightly = state.mean[:, None, :observed].repeat(nights, axis=1)
        nightly[..., :moving] += days[:, None] * state.mean[:, None, observed:fitted]
        residual = vector[..., :moving] - apply(information, nightly)
        steps = change_points.profiles(days)[:nights]
        step_coupling = (steps @ coupling.reshape(loops, nights, -1)).reshape(loops, -1, fitted)
        explained = step_coupling @ state.covariance[:, :fitted, :fitted]
        absorbed = np.einsum("lcx,lcx->lc", explained, step_coupling).reshape(loops, nights, moving)
        gram = steps @ np.diagonal(information, axis1=2, axis2=3)[..., :moving] - absorbed
        gram[gram < 0.1] = np.nan  # a step of three kelvin or kilowatts would not show: nothing to score
        return _Unchanged(state, steps @ residual / np.sqrt(gram), gram**-0.5)

    def _marginalise_oldest(self) -> None:
        oldest = self.window.pop(0)
        layout = self.layout
        self._recorded.pop(0)
        self._of_moving.pop(0)
        counts = np.ones(len(oldest.vector), bool)
        for loop, changes in self.recent.items():
            for dated in (dated for dated in changes if dated.night == oldest.night):
                if dated.change.profile == ONCE:
                    counts[loop] = False
                else:
                    self._settle(loop, dated)
        days = (self.window[0].night - oldest.night).days
        before = self._before
        process_noise = layout.process_noise(days)

        def step_block(some: slice) -> None:
            self._summed[some] -= oldest.information(some)
            root = oldest.root[some].astype(float) * counts[some, None, None]
            state = Gaussian(before.mean[some], before.covariance[some])
            state = layout.predict(state.update_by_rows(root, oldest.vector[some] * counts[some, None]), days)
            before.mean[some] = state.mean
            before.covariance[some] = state.covariance + process_noise

        on_all_cores(step_block, in_blocks(before.mean))

    def _settle(self, loop: int, leaving: Dated) -> None:
        """Its size becomes a part of the state, so every later night still bears on it."""
        layout = self.layout
        covariance = self._before.covariance[loop]
        settled = self.settled.setdefault(loop, {})
        for dated in as_settled(layout, leaving):
            at = np.array(dated.change.variables)
            variance = np.square(dated.change.sigmas)
            if dated.change.profile == RAMP:
                covariance[layout.rate(at), layout.rate(at)] += variance
                if not dated.recorded:
                    settled.setdefault(dated.owner, dated)
            elif self.is_anchored(loop, dated):
                for rows, columns in product((at, layout.baseline(at)), repeat=2):
                    covariance[rows, columns] += variance
            else:
                covariance[at, at] += variance
                settled[dated.owner] = settled[dated.owner].plus(dated) if dated.owner in settled else dated
