"""Weighs the combinations of components along each loop, by a beam search.

Place by place it tries each component, whose Bayes factor is exact for Gaussians; only the least likely combinations
are dropped. The places still to come have a wide prior meanwhile, so that their faults are not blamed on earlier ones.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heatloss.diagnosis.mixture.components import MOVED, Information
from heatloss.diagnosis.state_space import Normal
from tof.arrays import Floats, Ints
from tof.kernels import helper, kernel

_Index = Any  # of NumPy, so that a helper is compiled once, not for each constant that it is given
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
    (loops, variables) = usual.vector.shape
    places = len(choices.variables)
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
def _add(
    columns: Floats,
    score: Floats,
    at: Ints,
    first: _Index,
    count: _Index,
    mean: Floats,
    variance: Floats,
    whole: np.bool_,
) -> float:
    """Gives MOVED variables a further mean and variance, and returns the logarithm of the Bayes factor.

    `columns` are `count` columns of the curvature, of the variables `at` among its rows; those from `first` on are
    meant. Each of these becomes the vector whose outer product the curvature has lost, and the later ones are updated.
    Unless it is `whole`, the rows of earlier places are not read again, and are left as they are.
    """
    gained = 0.0
    rows = np.uint64(len(score))
    widened = 1.0
    top = np.uint64(0 if whole else first)
    for k in range(first, first + MOVED):
        moved = mean[k - first]
        if moved != 0:
            gained += moved * (score[at[k]] - columns[k, at[k]] * moved / 2)
            for i in range(top, rows):
                score[i] -= columns[k, i] * moved
    for k in range(first, first + MOVED):
        times = 1 + variance[k - first] * max(columns[k, at[k]], 0.0)
        root = np.sqrt(variance[k - first] / times)
        moved = root * score[at[k]]
        for i in range(top, rows):
            columns[k, i] *= root
            score[i] -= columns[k, i] * moved
        gained = gained + moved * moved / 2
        widened = widened * times
        for later in range(k + 1, count * (root > 0)):
            shared = columns[k, at[later]]
            for i in range(np.uint64(0 if whole else later - later % MOVED), rows):
                columns[later, i] -= columns[k, i] * shared
    return float(gained - np.log(widened) / 2)


@helper
def _try_components(
    columns: Floats, score: Floats, first: _Index, mean: Floats, variance: Floats, log_prior: Floats, work: Floats,
    logs: Floats,
) -> None:  # fmt: skip
    """Into `logs`, for each component of the variables from `first` on: its prior, and what `_add` would return."""
    for one in range(len(log_prior)):
        size = MOVED * (log_prior[one] > -np.inf)
        gained = 0.0
        widened = 1.0
        while size and mean[one, size - 1] == 0 and variance[one, size - 1] == 0:
            size -= 1
        for k in range(size):
            left = score[first + k]
            for i in range(size):
                work[k, i] = columns[first + k, first + i]
                left -= work[k, i] * mean[one, i]
            work[k, size] = left
            gained = gained + mean[one, k] * (score[first + k] + left)
        for k in range(size):
            times = 1 + variance[one, k] * max(work[k, k], 0.0)
            share = variance[one, k] / times
            widened = widened * times
            gained += share * work[k, size] ** 2
            for later in range(k + 1, size):
                for i in range(later, size + 1):
                    work[later, i] -= share * work[k, later] * work[k, i]
        logs[one] = log_prior[one] + (gained - np.log(widened)) / 2


@helper
def _keep(logs: Floats, tried: Ints, count: _Index, more: Floats, so_far: float, first_number: int) -> _Index:
    """Puts `more` among the `count` best, which stay in order. Returns how many are then not negligible."""
    for one in range(len(more)):
        value = so_far + more[one]
        if count and not value > max(logs[0] - NEGLIGIBLE, logs[-1] if count == len(logs) else -np.inf):
            continue
        count = min(count + 1, len(logs))
        rank = count - 1
        while rank and value > logs[rank - 1]:
            logs[rank] = logs[rank - 1]
            tried[rank] = tried[rank - 1]
            rank = rank - 1
        logs[rank] = value
        tried[rank] = first_number + one
    while count > 1 and not logs[count - 1] > logs[0] - NEGLIGIBLE:
        count -= 1
    return count


@helper
def _apply_path(
    matrix: Floats, vector: Floats, variables: Ints, path: Ints, upto: int, mean: Floats, variance: Floats,
    whole: np.bool_, at: Ints, rows: Ints, columns: Floats, score: Floats,
) -> tuple[float, _Index]:  # fmt: skip
    """Adds the components of `path` before the place `upto`. Returns the log Bayes factor and their variables' count.

    With `whole`, `columns` and `score` have a row for every variable. Otherwise they have only those of the components,
    and then those of `upto`.
    """
    count = np.int64(0)
    for place in range(upto + (not whole)):
        if place == upto or path[place]:
            for k in range(MOVED):
                rows[count] = variables[place, k]
                at[count] = variables[place, k] if whole else count
                count = count + 1
    size = len(vector) if whole else count
    for i in range(size):
        row = np.uint64(i if whole else rows[i])
        score[i] = vector[row]
        for k in range(count if whole else i - i % MOVED + MOVED):
            columns[k, i] = matrix[np.uint64(rows[k]), row]
    gained = 0.0
    first = np.int64(0)
    for place in range(upto):
        if path[place]:
            gained += _add(
                columns, score[:size], at, first, count, mean[place, path[place]], variance[place, path[place]], whole
            )
            first += MOVED
    return gained, first


@helper
def _undecided_after(
    matrix: Floats, vector: Floats, variables: Ints, undecided: Floats, matrices: Floats, vectors: Floats
) -> None:
    """For each place, the marginal likelihood with all later places undecided."""
    size = len(vector)
    last = len(variables) - 1
    for place in range(last, -1, -1):
        for i in range(size):
            vectors[place, i] = vector[i] if place == last else vectors[place + 1, i]
            for j in range(size):
                matrices[place, i, j] = matrix[i, j] if place == last else matrices[place + 1, i, j]
        for k in range(MOVED * (place < last)):
            at = variables[place + 1, k]
            variance = undecided[place + 1, k]
            column = matrices[place, at].copy()
            was = vectors[place, at]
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
    beam = weight.shape[1]
    rows = vector.shape[1]
    places = log_prior.shape[1]
    choices = log_prior.shape[2]
    most = MOVED * places + rows
    matrices = np.zeros((places, rows, rows))
    vectors = np.zeros((places, rows))
    columns = np.zeros((most, most))
    slopes = np.zeros(most)
    at = np.zeros(most, np.int64)
    used = np.zeros(most, np.int64)
    paths = np.zeros((2, beam, places), np.int64)
    priors = np.zeros((2, beam))
    logs = np.zeros(beam)
    tried = np.zeros(beam, np.int64)
    trial = np.zeros((MOVED, MOVED + 1))
    near = np.zeros(MOVED)
    more = np.zeros(choices)
    for loop in loops:
        _undecided_after(matrix[loop], vector[loop], variables, undecided, matrices, vectors)
        count = 1
        priors[0, 0] = 0.0
        means = mean[loop]
        variances = variance[loop]
        for place in range(places):
            old = place % 2
            new = 1 - place % 2
            kept = np.int64(0)
            for case in range(count):
                so_far, first = _apply_path(
                    matrices[place], vectors[place], variables, paths[old, case], place, means, variances,
                    np.bool_(False), at, used, columns, slopes,
                )  # fmt: skip
                _try_components(
                    columns, slopes, first, means[place], variances[place], log_prior[loop, place], trial, more
                )
                kept = _keep(logs, tried, kept, more, so_far + priors[old, case], case * choices)
            count = int(kept)
            for rank in range(count):
                case = tried[rank] // choices
                one = tried[rank] % choices
                for before in range(place):
                    paths[new, rank, before] = paths[old, case, before]
                paths[new, rank, place] = one
                priors[new, rank] = priors[old, case] + log_prior[loop, place, one]
        total = 0.0
        usual_floor = 0.0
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
            weight[loop, case] = np.exp(logs[case] - logs[0]) / total
            floor_curvature[loop, case] = usual_floor
            for i in range(rows):
                score[loop, case, i] = slopes[i]
                curvature[loop, case, i] = matrix[loop, i, i]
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
    none = np.zeros((0, 1, 1, MOVED))
    of_places = np.zeros((1, MOVED))
    choices = Choices(of_places.astype(np.int64), none[..., 0], none, none, of_places)
    search(Information(none[..., 0], none[..., 0, 0]), choices, none[..., 0, 0], of_places, 1)
