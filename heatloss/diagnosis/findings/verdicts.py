"""The rule that gives a span its verdict: a record of figures and reasons, which `wording` puts into words."""

from dataclasses import dataclass, replace
from datetime import date
from math import exp, hypot, isinf, isnan

from heatloss.diagnosis.findings.estimates import Estimate, Watts
from heatloss.diagnosis.model.intact import REFERENCE_FLUID_C, SMALLEST_FAULT, TubeLosses
from heatloss.diagnosis.results import Reason, Verdict
from heatloss.origin import Assumed, Tuned
from tof.arrays import Z95
from tof.media.field import Loop


@dataclass(frozen=True)
class Constants:
    old_probability: Tuned = 0.99  # from which a span is `vacuum_loss`
    new_probability: Tuned = 0.98
    watch_probability: Tuned = 0.93
    doubtful: Tuned = 2.0  # a large loss is worth a look at less: from this probability times its tubes squared
    nights: Assumed = 2  # that must each show a fault by themselves
    old_nights: Tuned = 3  # likewise for a pre-existing one, which only a variety of nights parts from a sensor,
    plain_sigmas: Tuned = 8.0  # unless it stands out this far
    end_nights: Tuned = 5  # likewise for one tube beside the last sensor, where no next span can vouch
    # What a step can be, with its prior odds against no step in a fortnight: one tube, several, or no failed tube.
    one_tube_odds: Assumed = 2e-3
    several_odds: Assumed = 1e-3
    several_w: Assumed = 3000.0
    harmless_odds: Tuned = 5e-3
    harmless_w: Tuned = 130.0  # insulation, dirt, or weeks of wind from one side
    harmless_gas: Tuned = 0.06  # and this share of what the span lost before
    harmless_bare: Tuned = 0.2
    scaling_sigma: Assumed = 0.08  # of an excess, in carrying it from the night's weather to reference conditions
    scaling_sigma_k: Assumed = 1.2e-3  # more, for each kelvin between them
    shelter_sigma: Assumed = 0.16  # more, of what follows the wind
    unknown_wind: Assumed = 2.0  # times that, where the wind is not recorded


C = Constants()


@dataclass(frozen=True)
class Ruling:
    verdict: Verdict
    reasons: tuple[Reason, ...]
    probability: float | None = None  # that the span holds a failed tube
    since: date | None = None
    excess: Watts | None = None
    rise: Watts | None = None


def step_probability(
    change: Watts, tube: TubeLosses, before_w: float = 0.0, bare_w: float = 0.0, prior_times: float = 1.0
) -> float:
    """That a step of this size is a failed tube, rather than noise or something harmless."""

    def density(mean_w: float, sigma_w: float) -> float:
        sigma_w = hypot(sigma_w, change.sigma)
        return exp(-0.5 * ((change.mean - mean_w) / sigma_w) ** 2) / sigma_w

    harmless_w = hypot(C.harmless_w, C.harmless_gas * before_w, C.harmless_bare * bare_w)
    sure_w = change.mean - change.sigma - SMALLEST_FAULT * tube.air_w
    fault = C.one_tube_odds * density(0.95 * tube.air_w, 0.15 * tube.air_w)
    fault += 2 * min(prior_times * C.several_odds, 0.5) * density(0, max(C.several_w, change.mean)) * (sure_w > 0)
    return fault / (fault + density(0, 0) + C.harmless_odds * density(0, harmless_w) + 1e-300)


@dataclass(frozen=True)
class Judge:
    """Judges the stretches of one loop."""

    tube: TubeLosses
    loop: Loop
    flow_sigma: float
    fluid_c: float  # in a usual night

    def ruling(self, e: Estimate, receivers: int) -> Ruling:
        if isnan(e.resolution_w):
            return Ruling("unknown", (Reason("not_measured"),))
        if e.replaced and not e.nights_since_replaced:
            return Ruling("unknown", (Reason("just_replaced", {"day": e.replaced}),))
        new = self._new_probability(e)
        found = self._new(e, new) or self._old(e) or self._doubtful(e) or self._intact(e)
        assert found.excess
        if found.excess.mean - self.u95_w(found.excess, e) > max(receivers, 1) * self.tube.bare_w:
            return Ruling("unknown", (Reason("impossible", {"span": self.name(e)}),))
        return replace(found, probability=1 - (1 - new) * (1 - self._old_probability(e)))

    def name(self, e: Estimate) -> str:
        return self.loop.span_name(e.first, e.last)

    def u95_w(self, size: Watts, e: Estimate) -> float:
        in_wind_w = min(max(e.bare.mean, 0), abs(size.mean)) * (C.unknown_wind if isinf(e.bare.sigma) else 1)
        return Z95 * hypot(
            size.sigma,
            size.mean * hypot(C.scaling_sigma, C.scaling_sigma_k * (self.fluid_c - REFERENCE_FLUID_C), self.flow_sigma),
            C.shelter_sigma * in_wind_w,
        )

    @property
    def _smallest_w(self) -> float:
        return SMALLEST_FAULT * self.tube.air_w

    def _new_probability(self, e: Estimate) -> float:
        if not e.onset:
            return 0.0
        before_w = max(e.old_overall.mean, 0)
        return step_probability(
            self._rise(e), self.tube, before_w, min(max(e.bare.mean, 0), before_w), e.onset.prior_times
        )

    def _old_probability(self, e: Estimate) -> float:
        """After a repair, what is left must stand out as a pre-existing fault would."""
        if e.old.mean < self._smallest_w / 2:
            return 0.0
        if not self._mended(e):
            return e.old_probability
        left = self._left_of_old(e)
        return e.old_probability * step_probability(
            Watts(left.mean - e.argon_w, max(left.sigma, e.resolution_w)), self.tube
        )

    def _rise(self, e: Estimate) -> Watts:
        """What argon adds is no fault."""
        return Watts(e.change.mean - e.argon_w, e.change.sigma)

    def _new(self, e: Estimate, probability: float) -> Ruling | None:
        """With what was there before, it gives their sum and the new one's date."""
        at_end = e.last == len(self.loop.sensors) - 1 and e.change.mean < 1.4 * self.tube.air_w
        if not e.onset or probability < C.new_probability or e.nights_risen < (C.end_nights if at_end else C.nights):
            return None
        reasons = [Reason("rose", {"span": self.name(e), "day": e.onset.night})]
        if e.old_overall.mean > self._smallest_w / 2:
            reasons.append(Reason("with_before" if e.old_probability >= C.old_probability else "with_possibly_before"))
        return Ruling("vacuum_loss", tuple(reasons), None, e.onset.night, e.change + self._before(e), e.change)

    def _old(self, e: Estimate) -> Ruling | None:
        left = self._left_of_old(e)
        if (
            self._old_probability(e) < C.old_probability
            or e.nights_faulty < (C.nights if left.mean > C.plain_sigmas * left.sigma else C.old_nights)
            or left.mean - e.argon_w < max(self._smallest_w, Z95 * left.sigma)
        ):
            return None
        crept = _crept_since(e)
        reason = (
            Reason("crept", {"span": self.name(e), "day": crept}) if crept else Reason("stands", {"span": self.name(e)})
        )
        return Ruling("vacuum_loss", (reason,), None, crept, left)

    def _doubtful(self, e: Estimate) -> Ruling | None:
        rise = self._rise(e)
        if e.onset:
            possible_w = rise.mean if e.replaced and e.onset.night <= e.replaced else max(e.onset.size_w, rise.mean)
            if min(possible_w, rise.mean + Z95 * rise.sigma) > self._smallest_w:
                rise = Watts(possible_w, min(rise.sigma, possible_w / Z95))
                reasons = Reason("drop_rose", {"span": self.name(e), "day": e.onset.night}), self._remedy(e)
                return Ruling("watch", reasons, None, e.onset.night, rise + self._before(e), rise)
        probability, left = self._old_probability(e), self._left_of_old(e)
        large = probability * (max(left.mean, 0) / self.tube.air_w) ** 2 >= C.doubtful
        if not (large or probability >= C.watch_probability) or left.mean - e.argon_w < self._smallest_w:
            return None
        doubt = Reason("may_be_repaired" if self._mended(e) else "may_be_sensor", {"span": self.name(e)})
        return Ruling("watch", (doubt, self._remedy(e)), None, _crept_since(e), left)

    def _intact(self, e: Estimate) -> Ruling:
        return Ruling(
            "ok",
            (Reason("no_excess"),),
            excess=Watts(e.old_overall.mean, max(e.old_overall.sigma, e.resolution_w)) + e.change,
        )

    def _before(self, e: Estimate) -> Watts:
        """What a span lost before a new fault. That is none or a whole tube, which a normal spread covers badly."""
        return Watts(
            max(e.old_overall.mean, 0.0),
            max(e.old_overall.sigma, self.tube.air_w * min(0.5, 1.8 * e.old_probability**0.5)),
        )

    def _mended(self, e: Estimate) -> bool:
        return e.change.mean < -self._smallest_w or (bool(e.argon_w) and e.replaced is not None)

    def _left_of_old(self, e: Estimate) -> Watts:
        """An unsettled change must not blur what is known."""
        unsettled = not self._mended(e) and e.change.sigma > abs(e.change.mean) / Z95
        return e.old if unsettled else e.old + e.change

    def _remedy(self, e: Estimate) -> Reason:
        sensors = self.loop.sensors
        ends = [sensors[at].tag for at in (e.first, e.last) if at in (0, len(sensors) - 1)]
        return Reason("settle_by_sensor", {"tags": ", ".join(ends)}) if ends else Reason("settle_by_camera")


def _crept_since(e: Estimate) -> date | None:
    return e.onset.night if e.onset and e.onset.gradual else None
