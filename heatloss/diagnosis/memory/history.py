"""Each loop's history at a fixed cost: a few open nights, and all older ones folded into one Gaussian."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from heatloss.diagnosis.memory.changes import ONCE, RAMP, Change, OpenNights, Search, profiles
from heatloss.diagnosis.model.evidence import Evidence
from heatloss.diagnosis.model.unknowns import Belief, Unknowns, apply
from tof.arrays import Bools, Floats, spread

OPEN_NIGHTS = 16  # a change can be re-dated or re-explained for this many usable nights
SEARCH_SIGMAS = 4.0  # below this no change could overcome its prior, so the loop is not searched
TOO_SCATTERED = 1.15  # the field's own scores should scatter by 1; beyond this the noise was underrated
RESTLESS_QUICKLY, CALM_SLOWLY, MOST_RESTLESS = 1.0, 0.15, 30.0
CONFIRMING_NIGHTS = 3


@dataclass(frozen=True)
class Dated:
    """A change, and the night that first showed it. `recorded` if someone reported it."""

    change: Change
    night: date
    recorded: bool
    size: float  # by tonight, in kW for a span and K for a sensor


@dataclass(frozen=True)
class _Unchanged:
    """The fit of all loops' open nights on the assumption that nothing has changed."""

    belief: Belief  # at the oldest of them
    information: Floats  # (loops, nights, sudden, seen)
    misfit: Floats  # (loops, nights, sudden)
    scores: Floats  # (loops, nights, moving): of a step in each unknown on each night, in standard deviations
    step_sigma: Floats


class History:
    """`tonight` is the belief at the newest night, with every change that the data supports."""

    def __init__(self, loops: int, sensors: int) -> None:
        self.unknowns = Unknowns(sensors)
        self.tonight = self._folded = Belief(
            np.zeros((loops, self.unknowns.size)), np.tile(self.unknowns.prior(), (loops, 1, 1))
        )
        self.open: list[Evidence] = []
        self.changes: dict[int, list[Dated]] = {}  # by loop, those that began in an open night
        self.step_sigma_kw: Floats = np.full((loops, sensors - 1), np.nan)
        self._restlessness = 1.0
        self._recorded: list[dict[int, list[Change]]] = []

    def expected(self, night: date) -> Belief:
        return self.unknowns.forward(self.tonight, (night - self.open[-1].night).days if self.open else 0)

    def add(self, evidence: Evidence, recorded: dict[int, list[Change]], could_heal: Bools) -> float:
        """Take a night, with the changes known to have come before it. Returns how far the noise was underrated."""
        self.open.append(evidence)
        self._recorded.append(recorded)
        if folding := len(self.open) > OPEN_NIGHTS:
            self._fold_oldest()
        days = np.array([(night.night - self.open[0].night).days for night in self.open], float)
        fit = self._fit(days)
        if folding:
            self._adapt_restlessness(fit)
        scatter = float(spread(fit.scores[:, 1:, self.unknowns.of["gas"]].ravel()))
        if too_scattered := scatter > TOO_SCATTERED:
            fit = self._fit(days, scatter**-2)
        if too_scattered and not folding:  # the first nights had no past to show how noisy they were
            for night in self.open:
                night.information, night.pull = night.information / scatter**2, night.pull / scatter**2
        if len(days) > 1:
            self.step_sigma_kw = fit.step_sigma[:, max(len(days) - CONFIRMING_NIGHTS, 1), self.unknowns.of["gas"]]
        self._search(days, fit, could_heal)
        return scatter if too_scattered and not folding else 1.0

    def _adapt_restlessness(self, fit: _Unchanged) -> None:
        """Scores for a step before the oldest open night say whether sensors wander more than was allowed for."""
        stale = float(np.nan_to_num(spread(fit.scores[:, 0, self.unknowns.of["offset"][1:]].ravel()), nan=1))
        adapting = RESTLESS_QUICKLY if stale > 1 else CALM_SLOWLY
        self._restlessness = float(np.clip(self._restlessness * stale**adapting, 1, MOST_RESTLESS))

    def _search(self, days: Floats, fit: _Unchanged, could_heal: Bools) -> None:
        """Looks for changes in the loops that are suspect, and sets `tonight`."""
        unknowns = self.unknowns
        self.tonight, self.changes = unknowns.forward(fit.belief, days[-1]), {}
        measured = np.stack([night.seen.any(axis=1) for night in self.open], axis=1)
        suspects = set(np.flatnonzero((np.abs(fit.scores) > SEARCH_SIGMAS).any(axis=(1, 2))).tolist())
        for loop in sorted(suspects.union(*self._recorded)):
            known = [c._replace(night=at) for at, night in enumerate(self._recorded) for c in night.get(loop, [])]
            information = fit.information[loop]
            nights = OpenNights(
                unknowns,
                days,
                information[..., : unknowns.sudden],
                self._coupling(information, days),
                fit.misfit[loop],
                Belief(fit.belief.mean[loop], fit.belief.covariance[loop]),
                measured[loop],
                could_heal[loop],
            )
            changes = (search := Search(nights)).run(known)
            belief = search.belief_tonight(list(changes))
            self.tonight.mean[loop], self.tonight.covariance[loop] = belief.mean, belief.covariance
            self.changes[loop] = [
                Dated(change, self.open[change.night].night, change in known, size) for change, size in changes.items()
            ]

    def restart(self, loop: int, index: int) -> None:
        """From here on, measure changes of one unknown from the value that it has in the oldest open night."""
        matrix = np.eye(self.unknowns.size)
        matrix[self.unknowns.baseline(np.array(index))] = matrix[index]
        belief = Belief(self._folded.mean[loop], self._folded.covariance[loop]).moved(matrix)
        self._folded.mean[loop], self._folded.covariance[loop] = belief.mean, belief.covariance

    def _coupling(self, information: Floats, days: Floats) -> Floats:
        """From (..., nights, any, seen): with the terms at the oldest night, and then with their rates."""
        return np.concatenate([information, information[..., : self.unknowns.moving] * days[:, None, None]], axis=-1)

    def _fit(self, days: Floats, trust: float = 1.0) -> _Unchanged:
        seen, moving, sudden = self.unknowns.seen, self.unknowns.moving, self.unknowns.sudden
        information = np.stack([night.information[:, :sudden] for night in self.open], axis=1)
        pull, total = (
            np.stack([night.pull for night in self.open], axis=1),
            np.zeros((len(information), *[seen + moving] * 2)),
        )
        summed = self.open[0].information.copy()
        for night in self.open[1:]:
            summed += night.information
        if trust != 1:
            information, pull, summed = trust * information, trust * pull, trust * summed
        coupling = self._coupling(information[:, :, :moving], days)
        total[:, :seen, :seen] = summed
        total[:, seen:] = (days @ coupling.reshape(len(pull), len(days), -1)).reshape(len(pull), moving, -1)
        total[:, :seen, seen:] = total[:, seen:, :seen].swapaxes(1, 2)
        belief = self._folded.updated(total, np.hstack([pull.sum(axis=1), days @ pull[..., :moving]]))

        nightly = belief.mean[:, None, :seen].repeat(len(days), axis=1)
        nightly[..., :moving] += days[:, None] * belief.mean[:, None, seen : seen + moving]
        misfit = pull[..., :sudden] - apply(information, nightly)
        steps = profiles(days)[: len(days)]
        step_coupling = (steps @ coupling.reshape(len(pull), len(days), -1)).reshape(len(pull), -1, seen + moving)
        explained = step_coupling @ belief.covariance[:, : seen + moving, : seen + moving]
        absorbed = np.einsum("lcx,lcx->lc", explained, step_coupling).reshape(len(pull), len(days), moving)
        gram = steps @ np.diagonal(information, axis1=2, axis2=3)[..., :moving] - absorbed
        gram[gram < 1] = np.nan  # a step of a kelvin or a kilowatt would not show: nothing to score
        return _Unchanged(belief, information, misfit, steps @ misfit[..., :moving] / np.sqrt(gram), gram**-0.5)

    def _fold_oldest(self) -> None:
        oldest, unknowns = self.open.pop(0), self.unknowns
        self._recorded.pop(0)
        information, pull = oldest.information.copy(), oldest.pull.copy()
        for loop, changes in self.changes.items():
            for change in (dated.change for dated in changes if dated.night == oldest.night):
                at = np.array(change.unknowns)
                if change.profile == ONCE:
                    information[loop], pull[loop] = 0, 0
                else:
                    at = unknowns.rate(at) if change.profile == RAMP else at
                    self._folded.covariance[loop, at, at] += np.square(change.sigmas)
        days = (self.open[0].night - oldest.night).days
        self._folded = unknowns.forward(self._folded.updated(information, pull), days)
        self._folded.covariance += unknowns.walk(days, self._restlessness)
