"""What is usual in a field, and what its loops share."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from heatloss.diagnosis.intact import FEWEST_LOOPS, REFERENCE_LIFT_K
from heatloss.diagnosis.mixture.components import (
    AT_REFERENCE,
    DOUBLE,
    HEADER_TERMS,
    MOVED,
    SENSOR_COMPONENTS,
    SENSOR_TERMS,
    SENSORS,
    SINGLE,
    SPAN_TERMS,
    SPANS,
    UNUSUAL,
    USUAL_RECEIVERS,
    Information,
    Observed,
    span_components,
)
from heatloss.diagnosis.mixture.search import Choices, Combinations
from heatloss.diagnosis.state_space import REFERENCE_RATE_W_K, Gaussian, apply
from heatloss.origin import Assumed, Measured, Tuned
from tof.arrays import Floats, Ints
from tof.field import Header

# What is usual in a field: how intact spans and usual sensors spread, and how common each component is.
#
# Each is estimated from the field itself (empirical Bayes), and leans on its first value as far as the field is small.


@dataclass(frozen=True)
class _Spread:
    """Of a term among intact spans, as a share of their loss, or among usual sensors, in K."""

    first: Assumed
    least: Assumed
    most: Assumed

    def learnt(self, now: float, left: float, due: float) -> float:
        variance = (now**2 * left + HYPERPARAMETERS.spread_values * self.first**2) / (
            due + HYPERPARAMETERS.spread_values
        )
        return float(np.clip(np.sqrt(variance), self.least, self.most))


SPREADS = {
    "gas": _Spread(0.025, 0.01, 0.25),
    "bare": _Spread(0.012, 0.004, 0.06),
    "coating": _Spread(0.022, 0.008, 0.1),
    "release": _Spread(0.01, 0.005, 0.04),
    "lagging": _Spread(0.07, 0.02, 0.5),  # of insulated pipe, in W/(m K)
    "offset": _Spread(0.3, 0.1, 0.8),
    "stem": _Spread(0.1, 0.03, 0.4),
    "stem_in_wind": _Spread(0.03, 0.01, 0.2),
    "stem_in_gale": _Spread(0.015, 0.005, 0.1),
    "stem_as_loss": _Spread(0.02, 0.005, 0.06),
    "stem_as_bare": _Spread(0.01, 0.01, 0.01),
    "gain": _Spread(0.1, 0.03, 0.35),
    "loop": _Spread(0.015, 0.005, 0.2),  # what all spans of a loop share: fittings, and what stays of the flow's error
}


@dataclass(frozen=True)
class _HyperparametersConstants:
    failure_rate: Measured = 0.008  # of the tubes; Aste 1B counted 0.7% after four years, and SAM takes 1%
    # That rate weighs as much as this many spans. Single failures pass for a wider spread of intact spans, so the
    # nights alone give about half of the true rate.
    rate_spans: Tuned = 600.0
    share_spans: Assumed = 25.0  # likewise a component's first share, and the other places' for one place
    spread_values: Tuned = 5.0
    most_failed: Assumed = 0.85  # of the spans at one place; some must be intact, or nothing shows the baseline
    own_build: Assumed = 0.12  # of a span's loss, in a loop whose lengths no others share
    unusual_mean: Tuned = 3.0  # times the spread of a span's lagging, which has a long tail: some is soaked or torn
    unusual_sigma: Assumed = 1.5
    branch_k: Tuned = 0.1  # from the header to one loop; and what all sensors of a loop may share
    branch_kw: Tuned = 0.2  # its oil lags in the steep first hour, which has the shape of the term "release"
    header_shape: Assumed = 0.03  # of the header's loss up to a loop: how much of it may have each other shape
    unordered_header_k: Assumed = 0.7  # likewise, where the loops' order along it is not known


HYPERPARAMETERS = _HyperparametersConstants()
FEWEST_OF_A_BUILD = 3
UNDECIDED = (
    (3.0, 1.5, 0.5, 1.0, 0, 0),
    (0.7, 0.5, 0.15, 0.08, 0.15, 0.1),
)  # standard deviations that cover the components of a span and a sensor


@dataclass(frozen=True)
class Hyperparameters:
    spreads: dict[str, float]
    failure_rate: float  # of tubes that fail one by one
    span_shares: Floats  # (spans, components), for USUAL_RECEIVERS
    sensor_shares: Floats
    lumps: float = 1.0  # how uneven the headers are, against the usual

    @classmethod
    def first(cls, observed: Observed) -> "Hyperparameters":
        shares = [one.share for one in span_components(observed.intact.tubes[0])]
        return cls(
            {name: spread.first for name, spread in SPREADS.items()},
            HYPERPARAMETERS.failure_rate,
            np.tile(shares, (observed.level_kw.shape[1], 1)),
            np.array([one.share for one in SENSOR_COMPONENTS]),
        )

    def learnt_variances(self, observed: Observed) -> dict[str, Floats]:
        """(loops, variables): what each spread adds to the variance of an intact span's or a usual sensor's terms."""
        along = observed.variables.sums
        lagged_kw = observed.intact.insulated_m * REFERENCE_LIFT_K / 1000
        scales = {name: observed.typical_kw**2 @ along({name: 1.0}) for name in SPAN_TERMS}
        scales |= {name: along({name: 1.0}).sum(axis=0) for name in SENSOR_TERMS}
        scales["lagging"] = lagged_kw**2 @ along({"gas": 1.0})
        return {name: self.spreads[name] ** 2 * scale for name, scale in scales.items()}

    def usual_variance(self, observed: Observed) -> Floats:
        """With what is known of single spans, sensors and headers."""
        intact = observed.intact
        of = observed.variables.of
        variance = np.asarray(sum(self.learnt_variances(observed).values()))
        alone = np.bincount(intact.build)[intact.build, None] < FEWEST_OF_A_BUILD
        variance[:, of["gas"]] += (alone * HYPERPARAMETERS.own_build * observed.typical_kw) ** 2 + observed.leeway_kw2
        variance[:, of["release"]] += (
            HYPERPARAMETERS.branch_kw**2 * intact.from_header * ~intact.field.from_header[:, None]
        )
        variance[:, of["offset"]] += observed.drifted_k**2
        of_header_kw = (
            HYPERPARAMETERS.header_shape * observed.header_k[:, None] * REFERENCE_RATE_W_K / 1000 * intact.from_header
        )
        variance += of_header_kw**2 @ observed.variables.sums(AT_REFERENCE)
        variance += HYPERPARAMETERS.branch_k**2 * observed.variables.sums(dict.fromkeys(HEADER_TERMS, 1.0))
        ordered = np.isin(np.arange(len(variance)), [loop for header in observed.headers for loop in header.loops])
        few = np.minimum(np.bincount(intact.field.subfield_index)[intact.field.subfield_index] / 20, 1)
        variance[~ordered, of["header_loss"]] = HYPERPARAMETERS.unordered_header_k**2 * few[~ordered]
        return variance

    def loop_covariance(self, observed: Observed) -> Floats:
        return np.asarray(self.spreads["loop"] ** 2 * observed.floor[:, :, None] * observed.floor[:, None, :])

    def span_priors(self, observed: Observed, failure_rate: float) -> Floats:
        """(loops, spans, components). Single failures are a Poisson process; clusters and broken glass come on top."""
        receivers = observed.intact.receivers[..., None]
        prior = self.span_shares * receivers / USUAL_RECEIVERS
        tubes = failure_rate * receivers[..., 0]
        rest = np.exp(-prior.sum(axis=2))
        prior *= ((1 - rest) / np.maximum(prior.sum(axis=2), 1e-12))[..., None]
        for count in range(DOUBLE + 2):
            prior[..., count] += rest * np.exp(-tubes) * tubes**count / (1, 1, 2, 6)[count]
        prior[..., 0] = np.maximum(prior[..., 0], (1 - HYPERPARAMETERS.most_failed) * prior.sum(axis=2))
        return np.asarray(prior / prior.sum(axis=2, keepdims=True))

    def singly(self, observed: Observed) -> Floats:
        """(loops, spans, components): the part of each component's prior that comes by single failures."""
        prior, without = (self.span_priors(observed, rate) for rate in (self.failure_rate, 0.0))
        return np.asarray((1 - without / np.maximum(prior, 1e-12)).clip(0))

    def choices(self, observed: Observed) -> Choices:
        spans = self.span_priors(observed, self.failure_rate) * np.exp(observed.evidence)
        spans /= spans.sum(axis=2, keepdims=True)
        prior = np.zeros((*observed.seen.shape, spans.shape[2]))
        prior[:, SPANS], prior[:, SENSORS, : len(self.sensor_shares)] = spans, self.sensor_shares
        weighed = observed.seen.copy()
        weighed[:, SPANS] |= observed.evidence.any(axis=2)
        possible = (weighed[..., None] & (prior > 0)) | (np.arange(prior.shape[2]) == 0)
        added = np.zeros((2, *prior.shape, MOVED))
        for values, part in zip(added, ("mean", "sigma"), strict=True):
            values[:, SENSORS, : len(SENSOR_COMPONENTS)] = [one.padded(part, MOVED) for one in SENSOR_COMPONENTS]
            for tube in set(observed.intact.tubes):
                loops = np.flatnonzero([own == tube for own in observed.intact.tubes])
                values[loops, SPANS] = [one.padded(part, MOVED) for one in span_components(tube)]
        lagging_kw = np.sqrt(self.learnt_variances(observed)["lagging"][:, observed.variables.of["gas"]])
        added[0][:, SPANS, UNUSUAL, 0] += HYPERPARAMETERS.unusual_mean * lagging_kw
        added[1][:, SPANS, UNUSUAL, 0] = np.hypot(
            added[1][:, SPANS, UNUSUAL, 0], HYPERPARAMETERS.unusual_sigma * lagging_kw
        )
        log_prior = np.where(possible, np.log(np.maximum(prior, 1e-12)), -np.inf)
        return Choices(
            observed.variables.of_place,
            log_prior,
            added[0],
            added[1] ** 2,
            np.tile(UNDECIDED, (spans.shape[1], 1)) ** 2,
        )

    def learnt(self, observed: Observed, found: Combinations, probability: Floats) -> "Hyperparameters":
        """One step of expectation-maximisation. `probability` is of each component, (loops, places, components)."""
        first = Hyperparameters.first(observed)
        counted = probability * observed.seen[..., None]
        sensors = (
            counted[:, SENSORS, : len(SENSOR_COMPONENTS)].sum(axis=(0, 1))
            + 4 * HYPERPARAMETERS.share_spans * first.sensor_shares
        )
        receivers = observed.intact.receivers * observed.seen[:, SPANS]
        singly = self.singly(observed) * counted[:, SPANS]
        small = counted[:, SPANS, 0] + singly[..., SINGLE:].sum(axis=2)
        tubes = (singly * np.arange(singly.shape[2]))[..., : DOUBLE + 2].sum()
        believed = HYPERPARAMETERS.rate_spans * USUAL_RECEIVERS
        clusters = (counted[:, SPANS] - singly).sum(axis=0)
        spans = receivers.sum(axis=0)[:, None] / USUAL_RECEIVERS
        # The first span has the header's errors in it, and says little of the others.
        pooled = (clusters[1:].sum(axis=0) + HYPERPARAMETERS.share_spans * first.span_shares[0]) / (
            spans[1:].sum() + HYPERPARAMETERS.share_spans
        )
        shares = (clusters + 2 * HYPERPARAMETERS.share_spans * pooled) / (spans + 2 * HYPERPARAMETERS.share_spans)
        return replace(
            self,
            spreads=self._spreads(observed, found),
            failure_rate=float(
                (tubes + believed * HYPERPARAMETERS.failure_rate) / ((small * receivers).sum() + believed)
            ),
            span_shares=shares * (first.span_shares > 0),
            sensor_shares=sensors / sensors.sum(),
        )

    def _spreads(self, observed: Observed, found: Combinations) -> dict[str, float]:
        """MacKay's rule: a variance is scaled by the scatter that it left, over what it should have left."""
        squares = found.expected(found.score**2)
        curvature = found.expected(found.curvature)
        scatter = {
            name: ((squares * variance).sum(), (curvature * variance).sum())
            for name, variance in self.learnt_variances(observed).items()
        }
        of_loops = found.score_along(observed.floor) ** 2, found.floor_curvature
        scatter["loop"] = tuple(found.expected(one).sum() * self.spreads["loop"] ** 2 for one in of_loops)
        return {name: SPREADS[name].learnt(self.spreads[name], *sums) for name, sums in scatter.items()}


# What loops share: the intact baseline of each make and subfield, each place along the loop, and the header.
#
# These are Gaussian random effects, fitted by expectation propagation. Each loop is then judged against its cavity
# distribution: what all the other loops, and the receiver model, say that it should be. With few others, that is wide.


@dataclass(frozen=True)
class _SharedEffectsConstants:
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


SHARED_EFFECTS = _SharedEffectsConstants()


@dataclass(frozen=True)
class _Group:
    """Loops that depend on the same effects. Each effect is scaled to a prior of one."""

    loops: Ints
    effects: Ints
    design: Floats  # (loops, variables, effects)


class SharedEffects:
    def __init__(self, observed: Observed, lumps: float) -> None:
        self._observed = observed
        self.lumps = lumps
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
        precision = np.diag(scale**-2.0)
        total = np.zeros(len(scale))
        for group in self._groups:
            design = group.design
            at = group.effects
            weighted = (sites.matrix[group.loops] @ design).reshape(-1, len(at))
            precision[at[:, None], at] += design.reshape(-1, len(at)).T @ weighted
            total[at] += vector[group.loops].ravel() @ design.reshape(-1, len(at))
        covariance = np.linalg.inv(precision)
        effects = covariance @ total
        self._learn_lumps(effects, np.diag(covariance) / scale**2)

        mean = np.empty_like(vector)
        spread = np.empty_like(sites.matrix)
        for group in self._groups:
            mean[group.loops] = group.design @ effects[group.effects]
            spread[group.loops] = (
                group.design @ covariance[np.ix_(group.effects, group.effects)] @ group.design.swapaxes(1, 2)
            )
        both = np.concatenate([spread, (mean - apply(spread, vector))[..., None]], axis=2)
        without_own = np.linalg.solve(np.eye(vector.shape[1]) - spread @ sites.matrix, both)
        return Gaussian(self._prior_mean + without_own[..., -1], without_own[..., :-1])

    def _learn_lumps(self, effects: Floats, left: Floats) -> None:
        squares = (effects[self._is_lump] ** 2).sum() + SHARED_EFFECTS.lump_values
        self.lumps = max(
            np.sqrt(squares / ((1 - left[self._is_lump]).sum() + SHARED_EFFECTS.lump_values)),
            SHARED_EFFECTS.least_lumps,
        )

    def _grouped(self) -> Iterator[_Group]:
        intact = self._observed.intact
        members = defaultdict[Hashable, list[int]](list)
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
        observed = self._observed
        loop = self._observed.intact.field.loops[loops[0]]
        along = observed.variables.sums
        model_kw = np.nan_to_num(observed.intact.model_w[loops] / 1000)
        for term in AT_REFERENCE:
            whole = model_kw @ along({term: SHARED_EFFECTS.bare_share if term == "bare" else 1.0})
            yield ("field", term), SHARED_EFFECTS.model * whole
            yield (
                ("make", loop.make, term),
                (SHARED_EFFECTS.make if term == "coating" else SHARED_EFFECTS.subfield) * whole,
            )
            yield ("subfield", loop.subfield, term), SHARED_EFFECTS.subfield * whole
        build = int(observed.intact.build[loops[0]])
        for owner in [build, *[(build, loop.subfield)] * observed.unmetered]:
            yield from (((owner, name), column) for name, column in self._place_columns(loops))
        header_k = (
            SHARED_EFFECTS.header_k if observed.intact.header_is_compared[loops[0]] else SHARED_EFFECTS.header_k / 3
        )
        for term in HEADER_TERMS:
            yield ("header", loop.subfield, term), header_k * along({term: 1.0})[0]
        if observed.intact.header_is_compared[loops[0]]:  # each hour's common mode has taken their mean along
            span = int(observed.intact.field.from_header[loops[0]])
            yield from (
                (("mode", loop.subfield, term), along({term: SHARED_EFFECTS.mode_kw})[span]) for term in SPAN_TERMS
            )
        if header := self._ordered.get(int(loops[0])):
            yield from self._header_columns(loops, header)

    def _place_columns(self, loops: Ints) -> Iterator[tuple[Hashable, Floats]]:
        """Each place's own pipework. And what each hour's level has left in the terms, which changes no loss."""
        observed = self._observed
        along = self._observed.variables.sums
        alike = (observed.intact.build == observed.intact.build[loops[0]]).sum()
        gas = along({"gas": 1.0})
        for span in range(len(gas) * (alike >= FEWEST_OF_A_BUILD)):
            yield span, SHARED_EFFECTS.place * observed.typical_kw[loops, span, None] * gas[span]
        for term in (*SPAN_TERMS[1:], *SENSOR_TERMS) if alike >= FEWEST_LOOPS else ():
            columns = along({term: SHARED_EFFECTS.left_kw if term in SPAN_TERMS else SHARED_EFFECTS.left_k})
            columns -= columns @ observed.variables.loss_kw.T @ gas
            yield from (((term, at), column) for at, column in enumerate(columns))

    def _header_columns(self, loops: Ints, header: Header) -> Iterator[tuple[Hashable, Floats]]:
        """A curve and a random walk along it. The curve may have any shape of flow, wind and temperature."""
        along = self._observed.variables.sums
        last = int(header.places.max())
        loss = along({"header_loss": 1.0})[0]
        place = header.places[np.searchsorted(header.loops, loops), None]
        span = int(self._observed.intact.field.from_header[loops[0]])
        shapes = {term: along({term: SHARED_EFFECTS.header_k})[0] for term in HEADER_TERMS}
        shapes |= {term: along({term: SHARED_EFFECTS.header_kw})[span] for term in SPAN_TERMS}
        x = (place + 0.5) / (last + 1)
        curves = (x**0, x, x**2, -np.log(x) / 2, -np.log(1 - x) / 2)  # the flow dwindles toward one end or the other
        for (name, shape), (number, curve) in product(shapes.items(), enumerate(curves)):
            yield ("curve", id(header), name, number), curve * shape
        steps = np.arange(1, last + 1)
        drops_k = self._observed.header_k[header.loops]
        thirds = header.places * 3 // (last + 1)
        slope_k = (
            1.5
            * (np.median(drops_k[thirds == thirds.max()]) - np.median(drops_k[thirds == thirds.min()]))
            / max(last, 1)
        )
        lumps_k = np.hypot(SHARED_EFFECTS.lumps_k, SHARED_EFFECTS.lumps_of_slope * slope_k) * (
            1 + (SHARED_EFFECTS.end_lumps - 1) / np.minimum(steps, last + 1 - steps) ** 2
        )
        for some in np.array_split(steps, min(last, int(SHARED_EFFECTS.most_lumps))) if last else ():
            passed = (place >= some).mean(axis=1, keepdims=True)
            yield ("lump", id(header), int(some[0])), np.linalg.norm(lumps_k[some - 1]) * passed * loss
