"""What is usual in a field: how intact spans and usual sensors spread, and how common each component is.

Each is estimated from the field itself (empirical Bayes), and leans on its first value as far as the field is small.
"""

from dataclasses import dataclass, replace

import numpy as np

from heatloss.diagnosis.mixture.components import (
    DOUBLE,
    SENSOR_COMPONENTS,
    SINGLE,
    UNUSUAL,
    USUAL_RECEIVERS,
    span_components,
)
from heatloss.diagnosis.mixture.likelihood import (
    AT_REFERENCE,
    HEADER_TERMS,
    MOVED,
    SENSOR_TERMS,
    SENSORS,
    SPAN_TERMS,
    SPANS,
    Observed,
)
from heatloss.diagnosis.mixture.search import Choices, Combinations
from heatloss.diagnosis.model.intact import REFERENCE_LIFT_K
from heatloss.diagnosis.model.terms import REFERENCE_RATE_W_K
from heatloss.origin import Assumed, Measured, Tuned
from tof.arrays import Floats


@dataclass(frozen=True)
class Spread:
    """Of a term among intact spans, as a share of their loss, or among usual sensors, in K."""

    first: Assumed
    least: Assumed
    most: Assumed

    def learnt(self, now: float, left: float, due: float) -> float:
        variance = (now**2 * left + C.spread_values * self.first**2) / (due + C.spread_values)
        return float(np.clip(np.sqrt(variance), self.least, self.most))


SPREADS = {
    "gas": Spread(0.025, 0.01, 0.25),
    "bare": Spread(0.012, 0.004, 0.06),
    "coating": Spread(0.022, 0.008, 0.1),
    "release": Spread(0.01, 0.005, 0.04),
    "lagging": Spread(0.07, 0.02, 0.5),  # of insulated pipe, in W/(m K)
    "offset": Spread(0.3, 0.1, 0.8),
    "stem": Spread(0.1, 0.03, 0.4),
    "stem_in_wind": Spread(0.03, 0.01, 0.2),
    "stem_in_gale": Spread(0.015, 0.005, 0.1),
    "stem_as_loss": Spread(0.02, 0.005, 0.06),
    "stem_as_bare": Spread(0.01, 0.01, 0.01),
    "gain": Spread(0.1, 0.03, 0.35),
    "loop": Spread(0.015, 0.005, 0.2),  # what all spans of a loop share: fittings, and what stays of the flow's error
}


@dataclass(frozen=True)
class Constants:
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


C = Constants()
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
            C.failure_rate,
            np.tile(shares, (observed.level_kw.shape[1], 1)),
            np.array([one.share for one in SENSOR_COMPONENTS]),
        )

    def learnt_variances(self, observed: Observed) -> dict[str, Floats]:
        """(loops, variables): what each spread adds to the variance of an intact span's or a usual sensor's terms."""
        along, lagged_kw = observed.variables.sums, observed.intact.insulated_m * REFERENCE_LIFT_K / 1000
        scales = {name: observed.typical_kw**2 @ along({name: 1.0}) for name in SPAN_TERMS}
        scales |= {name: along({name: 1.0}).sum(axis=0) for name in SENSOR_TERMS}
        scales["lagging"] = lagged_kw**2 @ along({"gas": 1.0})
        return {name: self.spreads[name] ** 2 * scale for name, scale in scales.items()}

    def usual_variance(self, observed: Observed) -> Floats:
        """With what is known of single spans, sensors and headers."""
        intact, of = observed.intact, observed.variables.of
        variance = np.asarray(sum(self.learnt_variances(observed).values()))
        alone = np.bincount(intact.build)[intact.build, None] < FEWEST_OF_A_BUILD
        variance[:, of["gas"]] += (alone * C.own_build * observed.typical_kw) ** 2 + observed.leeway_kw2
        variance[:, of["release"]] += C.branch_kw**2 * intact.from_header * ~intact.field.from_header[:, None]
        variance[:, of["offset"]] += observed.drifted_k**2
        of_header_kw = C.header_shape * observed.header_k[:, None] * REFERENCE_RATE_W_K / 1000 * intact.from_header
        variance += of_header_kw**2 @ observed.variables.sums(AT_REFERENCE)
        variance += C.branch_k**2 * observed.variables.sums(dict.fromkeys(HEADER_TERMS, 1.0))
        ordered = np.isin(np.arange(len(variance)), [loop for header in observed.headers for loop in header.loops])
        few = np.minimum(np.bincount(intact.field.subfield_index)[intact.field.subfield_index] / 20, 1)
        variance[~ordered, of["header_loss"]] = C.unordered_header_k**2 * few[~ordered]
        return variance

    def loop_covariance(self, observed: Observed) -> Floats:
        return np.asarray(self.spreads["loop"] ** 2 * observed.floor[:, :, None] * observed.floor[:, None, :])

    def span_priors(self, observed: Observed, failure_rate: float) -> Floats:
        """(loops, spans, components). Single failures are a Poisson process; clusters and broken glass come on top."""
        receivers = observed.intact.receivers[..., None]
        prior, tubes = self.span_shares * receivers / USUAL_RECEIVERS, failure_rate * receivers[..., 0]
        rest = np.exp(-prior.sum(axis=2))
        prior *= ((1 - rest) / np.maximum(prior.sum(axis=2), 1e-12))[..., None]
        for count in range(DOUBLE + 2):
            prior[..., count] += rest * np.exp(-tubes) * tubes**count / (1, 1, 2, 6)[count]
        prior[..., 0] = np.maximum(prior[..., 0], (1 - C.most_failed) * prior.sum(axis=2))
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
        added[0][:, SPANS, UNUSUAL, 0] += C.unusual_mean * lagging_kw
        added[1][:, SPANS, UNUSUAL, 0] = np.hypot(added[1][:, SPANS, UNUSUAL, 0], C.unusual_sigma * lagging_kw)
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
        first, counted = Hyperparameters.first(observed), probability * observed.seen[..., None]
        sensors = (
            counted[:, SENSORS, : len(SENSOR_COMPONENTS)].sum(axis=(0, 1)) + 4 * C.share_spans * first.sensor_shares
        )
        receivers = observed.intact.receivers * observed.seen[:, SPANS]
        singly = self.singly(observed) * counted[:, SPANS]
        small = counted[:, SPANS, 0] + singly[..., SINGLE:].sum(axis=2)
        tubes, believed = (singly * np.arange(singly.shape[2]))[..., : DOUBLE + 2].sum(), C.rate_spans * USUAL_RECEIVERS
        clusters, spans = (counted[:, SPANS] - singly).sum(axis=0), receivers.sum(axis=0)[:, None] / USUAL_RECEIVERS
        # The first span has the header's errors in it, and says little of the others.
        pooled = (clusters[1:].sum(axis=0) + C.share_spans * first.span_shares[0]) / (spans[1:].sum() + C.share_spans)
        shares = (clusters + 2 * C.share_spans * pooled) / (spans + 2 * C.share_spans)
        return replace(
            self,
            spreads=self._spreads(observed, found),
            failure_rate=float((tubes + believed * C.failure_rate) / ((small * receivers).sum() + believed)),
            span_shares=shares * (first.span_shares > 0),
            sensor_shares=sensors / sensors.sum(),
        )

    def _spreads(self, observed: Observed, found: Combinations) -> dict[str, float]:
        """MacKay's rule: a variance is scaled by the scatter that it left, over what it should have left."""
        squares, curvature = found.expected(found.score**2), found.expected(found.curvature)
        scatter = {
            name: ((squares * variance).sum(), (curvature * variance).sum())
            for name, variance in self.learnt_variances(observed).items()
        }
        of_loops = found.score_along(observed.floor) ** 2, found.floor_curvature
        scatter["loop"] = tuple(found.expected(one).sum() * self.spreads["loop"] ** 2 for one in of_loops)
        return {name: SPREADS[name].learnt(self.spreads[name], *sums) for name, sums in scatter.items()}
