"""The rules that turn a loop's estimates into verdicts on its spans."""

from dataclasses import dataclass
from datetime import date
from math import hypot, isnan

from heatloss.diagnosis.findings.economics import receivers_between
from heatloss.diagnosis.findings.kinds import Loss, failed_receivers, loss_of
from heatloss.diagnosis.memory.estimates import Estimate, Watts
from heatloss.diagnosis.model.sound import SMALLEST_FAULT, SoundField
from heatloss.diagnosis.results import FLAGGED, FaultKind, SpanFinding, Verdict
from heatloss.digits import with_interval
from tof.arrays import Z95
from tof.media.field import Loop

NEW_SIGMAS = 4.5  # 760 spans looked at every night give about one such chance excursion in a year, and few that last
OLD_CHANCE, OLD_SIGMAS = 0.998, 4.5  # the second is about what the first comes to, for stating the smallest fault seen
PULLED_END_CHANCE = 0.3  # the law of such a pull is not known well enough to say what is left for a fault
SMALLEST_NEW = 0.62  # of one air-filled receiver, which loses nine tenths of that in a sheltered row
SETTLED_NIGHTS, SETTLED_SIGMAS = 10, 2.3  # until then the field's own spread is a guess, and OLD_SIGMAS are needed
# Nights until a rise is believed: a clear one; one under CLEAR_NEW tubes; and a single tube's beside the last sensor.
CLEAR_NIGHTS, FAINT_NIGHTS, END_NIGHTS = 2, 3, 8
CLEAR_NEW, CLEAR_AT_END = 0.9, 1.4
WATCH_CHANCE, WATCH_SIGMAS = 0.94, 3.5
DOUBTFUL_CHANCE, DOUBTFUL_TUBES = (
    0.2,
    2.0,
)  # a loss this large is worth a look even where a sensor is the likelier cause
SCALING_SIGMA = 0.07  # of an excess, in carrying it from the night's weather to reference conditions

_KIND_TEXT: dict[FaultKind, str] = {
    "broken_glass": "It follows the wind, as a tube without its glass does.",
    "hydrogen": "It is larger in the hot evening than at dawn, as with hydrogen that a getter takes back.",
    "gas": "The data cannot tell air from hydrogen.",
    "unknown": "The data cannot tell which kind of failure it is.",
}


@dataclass(frozen=True)
class Judged:
    """`loss` is None unless the stretch is flagged."""

    estimate: Estimate
    finding: SpanFinding
    loss: Loss | None = None


@dataclass(frozen=True)
class _Ruling:
    verdict: Verdict
    since: date | None
    excess: Watts
    text: str  # with {size} for the excess, and {rise}
    rise: Watts | None = None


@dataclass(frozen=True)
class Judge:
    """Judges the stretches of one loop."""

    sound: SoundField
    loop: Loop
    flow_sigma: float
    nights: int

    @property
    def _smallest_w(self) -> float:
        return SMALLEST_FAULT * self.sound.air_filled_w

    def judged(self, e: Estimate) -> Judged:
        name = self.loop.span_name(e.first, e.last)
        where = receivers_between(self.loop, self.loop.position_m(e.first), self.loop.position_m(e.last))
        if isnan(e.resolution_w):
            return Judged(
                e, SpanFinding(name, "unknown", None, None, None, None, where, "This span has not been measured.")
            )
        if e.replaced and not e.nights_since_replaced:
            text = f"Receivers were replaced on {e.replaced}; the next usable night will show whether it worked."
            return Judged(e, SpanFinding(name, "unknown", None, None, None, None, where, text))
        ruling = self._new(e, name) or self._old(e, name) or self._doubtful(e, name) or self._sound(e)
        excess_w = ruling.excess.mean
        u95_w = self._u95_w(ruling.excess)
        rise_w, rise_u95_w = (round(ruling.rise.mean), round(self._u95_w(ruling.rise))) if ruling.rise else (None, None)
        text = ruling.text.replace("{size}", with_interval(round(excess_w), round(u95_w), "W"))
        text = text.replace("{rise}", with_interval(rise_w, rise_u95_w, "W"))
        loss = failed = None
        if ruling.verdict in FLAGGED:
            loss = loss_of(self.sound, e, excess_w)
            failed = failed_receivers(
                self.sound, loss, u95_w, sum(p.last_receiver - p.first_receiver + 1 for p in where)
            )
            text += f" {_KIND_TEXT[loss.kind]}" * (ruling.verdict == "vacuum_loss")
        if e.replaced:
            text += f" The replacement of {e.replaced} {'did not cure it' if loss else 'worked'}."
        finding = SpanFinding(
            name,
            ruling.verdict,
            ruling.since,
            round(excess_w),
            round(u95_w),
            failed,
            where,
            text,
            loss.kind if loss else None,
            rise_w,
            rise_u95_w,
        )
        return Judged(e, finding, loss)

    def _u95_w(self, size: Watts) -> float:
        return Z95 * hypot(size.sigma, size.mean * hypot(SCALING_SIGMA, self.flow_sigma))

    def _new(self, e: Estimate, name: str) -> _Ruling | None:
        """One night is never enough, and what the neighbours share is weather or the header.

        With what was there before, it gives their sum and the new one's date.
        """
        own_w = e.change.mean - max(e.around_w, 0)
        least_w = max(SMALLEST_NEW * self.sound.air_filled_w, NEW_SIGMAS * e.change.sigma)
        if not e.onset or e.nights_since_onset < self._nights_needed(e, own_w) or own_w <= least_w:
            return None
        text = f"The loss of span {name} rose by {{rise}} on {e.onset.night}, which no change of a sensor explains."
        if e.old_overall.mean > self._smallest_w / 2:
            text += (
                f" With what {'was' if e.old_chance >= OLD_CHANCE else 'may have been'} there before, it is {{size}}."
            )
        return _Ruling("vacuum_loss", e.onset.night, e.change + _before(e), text, e.change)

    def _nights_needed(self, e: Estimate, rise_w: float) -> int:
        tubes = rise_w / self.sound.air_filled_w
        if e.last == len(self.loop.sensors) - 1 and tubes < CLEAR_AT_END:
            return END_NIGHTS
        return FAINT_NIGHTS if tubes < CLEAR_NEW else CLEAR_NIGHTS

    def _old(self, e: Estimate, name: str) -> _Ruling | None:
        left = self._left_of_old(e)
        vague = left.mean + max(e.hot.mean, 0) < left.sigma * (
            SETTLED_SIGMAS if self.nights >= SETTLED_NIGHTS else OLD_SIGMAS
        )
        if (
            e.old_chance < OLD_CHANCE
            or e.pulled_end_chance > PULLED_END_CHANCE
            or vague
            or not self._remains(e, OLD_SIGMAS)
        ):
            return None
        crept = _crept_since(e)
        when = f"has crept up since {crept} to" if crept else "stands at"
        text = f"The loss of span {name} {when} {{size}} above an intact one's, which no sensor error explains."
        return _Ruling("vacuum_loss", crept, left, text)

    def _doubtful(self, e: Estimate, name: str) -> _Ruling | None:
        possible_w = max(e.onset.size_w, e.change.mean) if e.onset else 0.0
        if e.onset and e.replaced and e.onset.night <= e.replaced:
            possible_w = e.change.mean
        if e.onset and min(possible_w, e.change.mean + Z95 * e.change.sigma) > self._smallest_w:
            text = (
                f"The drop over span {name} rose on {e.onset.night}: a loss of {{rise}}, or a sensor, or one odd night."
            )
            rise = Watts(possible_w, min(e.change.sigma, possible_w / Z95))
            return _Ruling("watch", e.onset.night, rise + _before(e), f"{text} {self._remedy(e)}", rise)
        large = e.old_chance >= DOUBTFUL_CHANCE and e.old.mean > DOUBTFUL_TUBES * self.sound.air_filled_w
        if not ((large or e.old_chance >= WATCH_CHANCE) and self._remains(e, WATCH_SIGMAS)):
            return None
        doubt = (
            "it may have been repaired" if self._mended(e) else "a sensor's error or a poor coating could look the same"
        )
        text = f"Span {name} seems to lose {{size}} more than an intact one, but {doubt}. {self._remedy(e)}"
        return _Ruling("watch", _crept_since(e), self._left_of_old(e), text)

    def _sound(self, e: Estimate) -> _Ruling:
        excess = Watts(e.old_overall.mean, max(e.old_overall.sigma, e.resolution_w)) + e.change
        return _Ruling("ok", None, excess, "No excess loss shows.")

    def _mended(self, e: Estimate) -> bool:
        return e.change.mean < -self._smallest_w

    def _left_of_old(self, e: Estimate) -> Watts:
        """An unsettled change must not blur what is known."""
        unsettled = not self._mended(e) and e.change.sigma > abs(e.change.mean) / Z95
        return e.old if unsettled else e.old + e.change

    def _remains(self, e: Estimate, sigmas: float) -> bool:
        """After a repair, what is left of an old fault must stand out as an old fault would."""
        left = self._left_of_old(e)
        if self._mended(e):
            return left.mean > max(self._smallest_w, sigmas * max(e.resolution_w, left.sigma))
        return left.mean + max(e.hot.mean - Z95 * e.hot.sigma, 0) > self._smallest_w

    def _remedy(self, e: Estimate) -> str:
        sensors = self.loop.sensors
        ends = [sensors[at].tag for at in (e.first, e.last) if at in (0, len(sensors) - 1)]
        check = f"a check of {' and '.join(ends)}" if ends else "an infrared look"
        return f"More nights, some at a clearly different flow, or {check} would settle it."


def _before(e: Estimate) -> Watts:
    """What a span lost before a new fault. Where failures are common, one more may hide in any span."""
    hidden_w = e.resolution_w * min(1.0, 2.5 * e.usual_chance**0.5)
    return Watts(e.old_overall.mean, max(e.old_overall.sigma, hidden_w))


def _crept_since(e: Estimate) -> date | None:
    return e.onset.night if e.onset and e.onset.gradual else None
