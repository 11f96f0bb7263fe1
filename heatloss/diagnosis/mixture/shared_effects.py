"""What loops share: the intact baseline of each make and subfield, each place along the loop, and the header.

These are Gaussian random effects, fitted by expectation propagation. Each loop is then judged against its cavity
distribution: what all the other loops, and the receiver model, say that it should be. With few others, that is wide.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from heatloss.diagnosis.mixture.hyperparameters import FEWEST_OF_A_BUILD
from heatloss.diagnosis.mixture.likelihood import (
    AT_REFERENCE,
    HEADER_TERMS,
    SENSOR_TERMS,
    SPAN_TERMS,
    Information,
    Observed,
)
from heatloss.diagnosis.model.intact import FEWEST_LOOPS
from heatloss.diagnosis.model.state import Gaussian, apply
from heatloss.origin import Assumed, Tuned
from tof.arrays import Floats, Ints
from tof.media.field import Header


@dataclass(frozen=True)
class Constants:
    """Standard deviations. Where no unit is named, they are shares of an intact span's loss."""

    model: Assumed = 0.2  # the whole field against the receiver model
    make: Assumed = 0.25
    subfield: Assumed = 0.06
    place: Assumed = 0.08  # pipework that the lengths do not show
    bare_share: Assumed = 0.4  # of those, for the part of the loss that follows the wind
    left_kw: Tuned = 0.7  # in one term of all spans at one place
    left_k: Tuned = 0.15  # and of all sensors
    header_kw: Tuned = 1.0
    mode_kw: Assumed = 3.0
    header_k: Assumed = 1.5  # its mean, slope and curvature
    lumps_k: Assumed = 0.05  # from one place along it to the next
    lumps_of_slope: Assumed = 0.7  # and this share of the mean drop between two
    least_lumps: Assumed = 0.4  # of that
    lump_values: Assumed = 5.0  # that first value weighs as much as this many places
    end_lumps: Assumed = 8.0  # times as large at a header's two ends, where little oil may be left in it
    most_lumps: Assumed = 60  # neighbours on a longer header share one, so that its cost does not grow as a cube


C = Constants()


@dataclass(frozen=True)
class _Group:
    """Loops that depend on the same effects. Each effect is scaled to a prior of one."""

    loops: Ints
    effects: Ints
    design: Floats  # (loops, variables, effects)


class SharedEffects:
    def __init__(self, observed: Observed, lumps: float) -> None:
        self._observed, self.lumps = observed, lumps
        self._ordered = {int(loop): header for header in observed.headers for loop in header.loops}
        self._names: dict[Hashable, int] = {}
        self._groups = list(self._grouped())
        self._is_lump = np.array([isinstance(name, tuple) and name[0] == "lump" for name in self._names])
        # The terms count from the level of the typical span, which holds that span's faults.
        self._prior_mean = np.zeros_like(observed.likelihood.vector)
        self._prior_mean[:, observed.variables.of["gas"]] = np.nan_to_num(
            observed.intact.model_w / 1000 - observed.level_kw
        )

    def cavities(self, sites: Information) -> Gaussian:
        """`sites` say what each loop's data makes of its shared part. This also learns how lumpy the headers are."""
        vector = sites.vector - apply(sites.matrix, self._prior_mean)
        scale = np.where(self._is_lump, self.lumps, 1.0)
        precision, total = np.diag(scale**-2.0), np.zeros(len(scale))
        for group in self._groups:
            design, at = group.design, group.effects
            weighted = (sites.matrix[group.loops] @ design).reshape(-1, len(at))
            precision[at[:, None], at] += design.reshape(-1, len(at)).T @ weighted
            total[at] += vector[group.loops].ravel() @ design.reshape(-1, len(at))
        covariance = np.linalg.inv(precision)
        effects = covariance @ total
        self._learn_lumps(effects, np.diag(covariance) / scale**2)

        mean, spread = np.empty_like(vector), np.empty_like(sites.matrix)
        for group in self._groups:
            mean[group.loops] = group.design @ effects[group.effects]
            spread[group.loops] = (
                group.design @ covariance[np.ix_(group.effects, group.effects)] @ group.design.swapaxes(1, 2)
            )
        both = np.concatenate([spread, (mean - apply(spread, vector))[..., None]], axis=2)
        without_own = np.linalg.solve(np.eye(vector.shape[1]) - spread @ sites.matrix, both)
        return Gaussian(self._prior_mean + without_own[..., -1], without_own[..., :-1])

    def _learn_lumps(self, effects: Floats, left: Floats) -> None:
        squares = (effects[self._is_lump] ** 2).sum() + C.lump_values
        self.lumps = max(np.sqrt(squares / ((1 - left[self._is_lump]).sum() + C.lump_values)), C.least_lumps)

    def _grouped(self) -> Iterator[_Group]:
        intact, members = self._observed.intact, defaultdict[Hashable, list[int]](list)
        for at, loop in enumerate(intact.field.loops):
            members[intact.build[at], loop.subfield, loop.make, id(self._ordered.get(at))].append(at)
        for loops in map(np.array, members.values()):
            columns = dict(self._columns(loops))
            effects = [self._names.setdefault(name, len(self._names)) for name in columns]
            shape = (len(loops), len(self._observed.variables.in_state))
            yield _Group(
                loops, np.array(effects), np.stack([np.broadcast_to(one, shape) for one in columns.values()], axis=2)
            )

    def _columns(self, loops: Ints) -> Iterator[tuple[Hashable, Floats]]:
        """Each effect that these loops depend on, by a name, with what one standard deviation of it adds to them."""
        observed, loop = self._observed, self._observed.intact.field.loops[loops[0]]
        along, model_kw = observed.variables.sums, np.nan_to_num(observed.intact.model_w[loops] / 1000)
        for term in AT_REFERENCE:
            whole = model_kw @ along({term: C.bare_share if term == "bare" else 1.0})
            yield ("field", term), C.model * whole
            yield ("make", loop.make, term), (C.make if term == "coating" else C.subfield) * whole
            yield ("subfield", loop.subfield, term), C.subfield * whole
        build = int(observed.intact.build[loops[0]])
        for owner in [build, *[(build, loop.subfield)] * observed.unmetered]:
            yield from (((owner, name), column) for name, column in self._place_columns(loops))
        header_k = C.header_k if observed.intact.header_is_compared[loops[0]] else C.header_k / 3
        for term in HEADER_TERMS:
            yield ("header", loop.subfield, term), header_k * along({term: 1.0})[0]
        if observed.intact.header_is_compared[loops[0]]:  # each hour's common mode has taken their mean along
            span = int(observed.intact.field.from_header[loops[0]])
            yield from ((("mode", loop.subfield, term), along({term: C.mode_kw})[span]) for term in SPAN_TERMS)
        if header := self._ordered.get(int(loops[0])):
            yield from self._header_columns(loops, header)

    def _place_columns(self, loops: Ints) -> Iterator[tuple[Hashable, Floats]]:
        """Each place's own pipework. And what each hour's level has left in the terms, which changes no loss."""
        observed, along = self._observed, self._observed.variables.sums
        alike, gas = (observed.intact.build == observed.intact.build[loops[0]]).sum(), along({"gas": 1.0})
        for span in range(len(gas) * (alike >= FEWEST_OF_A_BUILD)):
            yield span, C.place * observed.typical_kw[loops, span, None] * gas[span]
        for term in (*SPAN_TERMS[1:], *SENSOR_TERMS) if alike >= FEWEST_LOOPS else ():
            columns = along({term: C.left_kw if term in SPAN_TERMS else C.left_k})
            columns -= columns @ observed.variables.loss_kw.T @ gas
            yield from (((term, at), column) for at, column in enumerate(columns))

    def _header_columns(self, loops: Ints, header: Header) -> Iterator[tuple[Hashable, Floats]]:
        """A curve and a random walk along it. The curve may have any shape of flow, wind and temperature."""
        along, last = self._observed.variables.sums, int(header.places.max())
        loss, place = along({"header_loss": 1.0})[0], header.places[np.searchsorted(header.loops, loops), None]
        span = int(self._observed.intact.field.from_header[loops[0]])
        shapes = {term: along({term: C.header_k})[0] for term in HEADER_TERMS}
        shapes |= {term: along({term: C.header_kw})[span] for term in SPAN_TERMS}
        x = (place + 0.5) / (last + 1)
        curves = (x**0, x, x**2, -np.log(x) / 2, -np.log(1 - x) / 2)  # the flow dwindles toward one end or the other
        for (name, shape), (number, curve) in product(shapes.items(), enumerate(curves)):
            yield ("curve", id(header), name, number), curve * shape
        steps = np.arange(1, last + 1)
        drops_k, thirds = self._observed.header_k[header.loops], header.places * 3 // (last + 1)
        slope_k = (
            1.5
            * (np.median(drops_k[thirds == thirds.max()]) - np.median(drops_k[thirds == thirds.min()]))
            / max(last, 1)
        )
        lumps_k = np.hypot(C.lumps_k, C.lumps_of_slope * slope_k) * (
            1 + (C.end_lumps - 1) / np.minimum(steps, last + 1 - steps) ** 2
        )
        for some in np.array_split(steps, min(last, int(C.most_lumps))) if last else ():
            passed = (place >= some).mean(axis=1, keepdims=True)
            yield ("lump", id(header), int(some[0])), np.linalg.norm(lumps_k[some - 1]) * passed * loss
