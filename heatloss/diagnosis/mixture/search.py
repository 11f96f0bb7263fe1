"""Weighs the combinations of components along each loop, by a beam search.

Place by place it tries each component, whose Bayes factor is exact for Gaussians; only the least likely combinations
are dropped. The places still to come have a wide prior meanwhile, so that their faults are not blamed on earlier ones.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heatloss.diagnosis.mixture.likelihood import MOVED, Information
from heatloss.diagnosis.model.state import Normal
from tof.arrays import Floats, Ints
from tof.signal.compiler import helper, kernel

Count = Any  # of NumPy, so that a helper is compiled once, not for each constant that it is given
NEGLIGIBLE = 10.0  # in the logarithm of a weight, below the best


@dataclass(frozen=True)
class Choices:
    """What each place of each loop can be."""

    variables: Ints  # (places, MOVED), padded with -1
    log_prior: Floats  # (loops, places, components)
    mean: Floats  # (loops, places, components, MOVED)
    variance: Floats
    undecided: Floats  # (places, MOVED): the variance that stands for any component


@dataclass(frozen=True)
class Combinations:
    """For each loop its likeliest combinations, best first."""

    weight: Floats  # (loops, combinations)
    component: Ints  # (loops, combinations, places)
    score: Floats  # (loops, combinations, variables): the slope of its log-likelihood in each variable's prior mean
    curvature: Floats  # likewise
    floor_curvature: Floats  # (loops, combinations): along the direction that was asked for
    size_curvature: Floats  # (loops, combinations, places): along its component's variances times `size`

    def expected(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("lc,lc...->l...", self.weight, values))

    def score_along(self, direction: Floats) -> Floats:
        return np.asarray(np.einsum("lcv,lv->lc", self.score, direction))

    def added(self, choices: Choices) -> Floats:
        """The mean of what each combination's components add, (loops, combinations, places, MOVED)."""
        return self.chosen(choices.mean) + self.chosen(choices.variance) * self.score[..., choices.variables]

    def sizes(self, choices: Choices, size: Floats) -> Normal:
        """Along the `size` that the search was given, (loops, combinations, places)."""
        variance = (size**2 * self.chosen(choices.variance)).sum(axis=3) - self.size_curvature
        return Normal((self.added(choices) * size).sum(axis=3), np.sqrt(variance.clip(0)))

    def chosen(self, values: Floats) -> Floats:
        """From (loops, places, components, ...) to (loops, combinations, places, ...)."""
        return values[np.arange(len(values))[:, None, None], np.arange(values.shape[1]), self.component]


def search(usual: Information, choices: Choices, floor: Floats, size: Floats, beam: int) -> Combinations:
    """`usual` is the marginal likelihood with all usual. `floor` is (loops, variables), and `size` (places, MOVED)."""
    (loops, variables), places = usual.vector.shape, len(choices.variables)
    found = Combinations(
        np.zeros((loops, beam)),
        np.zeros((loops, beam, places), np.int64),
        np.zeros((loops, beam, variables)),
        np.zeros((loops, beam, variables)),
        np.zeros((loops, beam)),
        np.zeros((loops, beam, places)),
    )
    padded = np.where(choices.variables < 0, choices.variables[:, :1], choices.variables)  # nothing is added to those
    given = (usual.matrix, usual.vector, *vars(replace(choices, variables=padded)).values(), floor, size)
    arrays: list[Any] = [*map(np.ascontiguousarray, given), *vars(found).values()]
    _search(loops, *arrays)
    return found


@helper
def _add(columns: Floats, score: Floats, at: Ints, first: Count, count: Count, mean: Floats, variance: Floats) -> float:
    """Gives MOVED variables a further mean and variance, and returns the logarithm of the Bayes factor.

    `columns` are `count` columns of the curvature, of the variables `at` among its rows; those from `first` on are
    meant. Each of these becomes the vector whose outer product the curvature has lost, and the later ones are updated.
    """
    gained, rows = 0.0, len(score)
    for k in range(first, first + MOVED):
        moved = mean[k - first]
        if moved != 0:
            gained += moved * (score[at[k]] - columns[k, at[k]] * moved / 2)
            for i in range(rows):
                score[i] -= columns[k, i] * moved
    for k in range(first, first + MOVED):
        widened = 1 + variance[k - first] * max(columns[k, at[k]], 0.0)
        root = np.sqrt(variance[k - first] / widened)
        moved = root * score[at[k]]
        for i in range(rows):
            columns[k, i] *= root
            score[i] -= columns[k, i] * moved
        if root > 0:
            gained += (moved * moved - np.log(widened)) / 2
            for later in range(k + 1, count):
                shared = columns[k, at[later]]
                for i in range(rows):
                    columns[later, i] -= columns[k, i] * shared
    return gained


@helper
def _apply_path(
    matrix: Floats, vector: Floats, variables: Ints, path: Ints, upto: int, mean: Floats, variance: Floats,
    whole: np.bool_, at: Ints, rows: Ints, columns: Floats, score: Floats,
) -> tuple[float, Count]:  # fmt: skip
    """Adds the components of `path` before the place `upto`. Returns the log Bayes factor and their variables' count.

    With `whole`, `columns` and `score` have a row for every variable. Otherwise they have only those of the components,
    and then those of `upto`.
    """
    count = np.int64(0)
    for place in range(upto + (not whole)):
        if place == upto or path[place]:
            for k in range(MOVED):
                rows[count], at[count], count = variables[place, k], variables[place, k] if whole else count, count + 1
    size = len(vector) if whole else count
    for i in range(size):
        row = i if whole else rows[i]
        score[i] = vector[row]
        for k in range(count):
            columns[k, i] = matrix[rows[k], row]
    gained, first = 0.0, np.int64(0)
    for place in range(upto):
        if path[place]:
            gained += _add(
                columns, score[:size], at, first, count, mean[place, path[place]], variance[place, path[place]]
            )
            first += MOVED
    return gained, first


@helper
def _undecided_after(
    matrix: Floats, vector: Floats, variables: Ints, undecided: Floats, matrices: Floats, vectors: Floats
) -> None:
    """For each place, the marginal likelihood with all later places undecided."""
    size, last = len(vector), len(variables) - 1
    for place in range(last, -1, -1):
        for i in range(size):
            vectors[place, i] = vector[i] if place == last else vectors[place + 1, i]
            for j in range(size):
                matrices[place, i, j] = matrix[i, j] if place == last else matrices[place + 1, i, j]
        for k in range(MOVED * (place < last)):
            at, variance = variables[place + 1, k], undecided[place + 1, k]
            column, was = matrices[place, at].copy(), vectors[place, at]
            for i in range(size * (variance > 0)):
                share = column[i] * variance / (1 + variance * max(column[at], 0.0))
                vectors[place, i] -= share * was
                for j in range(size):
                    matrices[place, i, j] -= share * column[j]


@kernel
def _search(
    loops: Ints, matrix: Floats, vector: Floats, variables: Ints, log_prior: Floats, mean: Floats, variance: Floats,
    undecided: Floats, floor: Floats, size: Floats, weight: Floats, component: Ints, score: Floats, curvature: Floats,
    floor_curvature: Floats, size_curvature: Floats,
) -> None:  # fmt: skip
    beam, rows, places, choices = weight.shape[1], vector.shape[1], log_prior.shape[1], log_prior.shape[2]
    most = MOVED * places + rows
    matrices, vectors, columns, slopes = (
        np.empty((places, rows, rows)),
        np.empty((places, rows)),
        np.empty((most, most)),
        np.empty(most),
    )
    at, used, local = np.empty(most, np.int64), np.empty(most, np.int64), np.arange(MOVED)
    paths, priors, logs, tried = (
        np.zeros((2, beam, places), np.int64),
        np.zeros((2, beam)),
        np.zeros(beam),
        np.empty(beam * choices),
    )
    trial, near = np.empty((MOVED, MOVED)), np.empty(MOVED)
    for loop in loops:
        _undecided_after(matrix[loop], vector[loop], variables, undecided, matrices, vectors)
        count, priors[0, 0], means, variances = 1, 0.0, mean[loop], variance[loop]
        for place in range(places):
            old, new = place % 2, 1 - place % 2
            for case in range(count):
                so_far, first = _apply_path(
                    matrices[place], vectors[place], variables, paths[old, case], place, means, variances,
                    np.bool_(False), at, used, columns, slopes,
                )  # fmt: skip
                for one in range(choices):
                    total = so_far + priors[old, case] + log_prior[loop, place, one]
                    if one and np.isfinite(total):
                        for k in range(MOVED):
                            near[k] = slopes[first + k]
                            for i in range(MOVED):
                                trial[k, i] = columns[first + k, first + i]
                        total += _add(
                            trial, near, local, np.int64(0), np.int64(MOVED), means[place, one], variances[place, one]
                        )
                    tried[case * choices + one] = total
            tries, count = count * choices, 0
            while count < beam:
                best = int(np.argmax(tried[:tries]))
                if count and not tried[best] > logs[0] - NEGLIGIBLE:
                    break
                case, one, logs[count], tried[best] = best // choices, best % choices, tried[best], -np.inf
                for before in range(place):
                    paths[new, count, before] = paths[old, case, before]
                paths[new, count, place], priors[new, count] = one, priors[old, case] + log_prior[loop, place, one]
                count += 1
        total, usual_floor = 0.0, 0.0
        for case in range(count):
            total += np.exp(logs[case] - logs[0])
        for i in range(rows):
            for j in range(rows):
                usual_floor += floor[loop, i] * matrix[loop, i, j] * floor[loop, j]
        for case in range(count):
            path = paths[places % 2, case]
            lost = _apply_path(
                matrix[loop], vector[loop], variables, path, places, means, variances,
                np.bool_(True), at, used, columns, slopes,
            )[1]  # fmt: skip
            weight[loop, case], floor_curvature[loop, case] = np.exp(logs[case] - logs[0]) / total, usual_floor
            for i in range(rows):
                score[loop, case, i], curvature[loop, case, i] = slopes[i], matrix[loop, i, i]
            for k in range(lost):
                along = 0.0
                for i in range(rows):
                    curvature[loop, case, i] -= columns[k, i] ** 2
                    along += columns[k, i] * floor[loop, i]
                floor_curvature[loop, case] -= along * along
            for place in range(places):
                component[loop, case, place] = path[place]
                if path[place]:
                    for k in range(MOVED):
                        near[k] = size[place, k] * variances[place, path[place], k]
                    size_curvature[loop, case, place] = _curvature_along(
                        matrix[loop], columns, lost, variables[place], near
                    )


@helper
def _curvature_along(matrix: Floats, columns: Floats, lost: int, at: Ints, direction: Floats) -> float:
    total = 0.0
    for k in range(MOVED):
        for i in range(MOVED):
            total += direction[k] * direction[i] * matrix[at[k], at[i]]
    for column in range(lost):
        along = 0.0
        for k in range(MOVED):
            along += direction[k] * columns[column, at[k]]
        total -= along * along
    return total


def compile_search() -> None:
    """On a problem without loops, for a process that has a core to spare before the first diagnosis."""
    none, of_places = np.zeros((0, 1, 1, MOVED)), np.zeros((1, MOVED))
    choices = Choices(of_places.astype(np.int64), none[..., 0], none, none, of_places)
    search(Information(none[..., 0], none[..., 0, 0]), choices, none[..., 0, 0], of_places, 1)
