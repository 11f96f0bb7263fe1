"""Judges every verdict of a simulated field, as it stood after each night."""

from collections import Counter, defaultdict
from functools import cache

from service.simulator.field import SENSORS

WITHIN_NIGHTS = 3
SOUND_BELOW_W = 350  # half of one air-filled receiver
LARGE_FROM_W = 1900
LAST_SPAN = 3
OLD_JUDGED_ON_DAYS = (29, 364)


def spans_of(name):
    return range(-1, 0) if name.startswith("inlet") else range(SENSORS.index(name[0]), SENSORS.index(name[-1]))


class Tally:
    """In `counts`, `(what, "of")` is the number of cases and `(what, "hit")` of successes."""

    def __init__(self, simulated):
        self.counts, self.false_alarms, self.count_errors = Counter(), [], defaultdict(list)
        self._simulated, self._false, self._misdated = simulated, set(), set()
        self._excess_w = cache(simulated.excess_w)
        self._faults = defaultdict(list)
        for fault in simulated.faults:
            self._faults[fault.loop, fault.span].append(fault)

    def judge(self, day, diagnosis):
        found = {
            (self._simulated.names.index(row.loop), at): span
            for row in diagnosis.ranking
            for span in row.spans
            for at in spans_of(span.span)
        }
        self.counts["nights"] += 1
        self._judge_alarms(day, found)
        for place, faults in self._faults.items():
            self._judge_span(day, place, [fault for fault in faults if fault.present(day)], found.get(place))
        if day in OLD_JUDGED_ON_DAYS and (state := diagnosis.state):
            true = sum(f.receivers for f in self._simulated.faults if f.present(day) and (f.loop, f.span) in found)
            fewest, most = state.failed_receivers_range
            self.count_errors[day].append((state.failed_receivers, true, fewest <= true <= most))

    def _note(self, what, hit):
        self.counts.update({(what, "of"): 1, (what, "hit"): int(hit)})

    def _true_w(self, day, faults):
        return sum(self._excess_w(fault, day if fault.growing_d else 0) for fault in faults)

    def _judge_alarms(self, day, found):
        """A repair that nobody recorded takes as long to show as a fault does."""
        false, misdated = set(), set()
        for (loop, at), span in found.items():
            if span.verdict not in ("vacuum_loss", "watch"):
                continue
            near = [f for other in spans_of(span.span) for f in self._faults.get((loop, other), [])]
            lately = [f for f in near if f.since <= day < f.repaired + WITHIN_NIGHTS]
            if self._true_w(day, lately) < SOUND_BELOW_W and not any(f.growing_d for f in lately):
                self.counts["watch"] += span.verdict == "watch"
                false |= {(loop, at)} if span.verdict == "vacuum_loss" else set()
            elif span.verdict == "vacuum_loss" and span.since and not any(0 <= f.since <= day for f in near):
                misdated.add((loop, at))
        self.false_alarms += [(day, place, found[place].evidence) for place in false - self._false]
        self.counts.update(false=len(false - self._false), misdated=len(misdated - self._misdated))
        self._false, self._misdated = self._false | false, self._misdated | misdated

    def _judge_span(self, day, place, faults, span):
        verdict, true_w = span.verdict if span else None, self._true_w(day, faults)
        seen = verdict == "vacuum_loss" or (verdict == "watch" and place[1] == LAST_SPAN)
        new = [fault for fault in faults if fault.since >= 0]
        holds = bool(span) and abs((span.excess_loss_w or 0) - true_w) <= (span.excess_loss_u95_w or 0)
        for fault in new:
            if fault.growing_d:
                self._note("creep in its interval", holds)
                if day == OLD_JUDGED_ON_DAYS[-1]:
                    self._note("creep found", seen)
            elif day == fault.since + WITHIN_NIGHTS - 1:
                self._note(f"new {fault.receivers} {fault.gas}", seen and span.since is not None)
        if day in OLD_JUDGED_ON_DAYS and faults:
            if verdict == "vacuum_loss":
                self._note("size in its interval", holds)
                if span.kind in ("broken_glass", "gas"):
                    self._note("kind", (span.kind == "broken_glass") == any(f.gas == "broken" for f in faults))
            if not new and true_w >= LARGE_FROM_W:
                self._note(f"old large {day}", seen)
            elif not new and [(fault.receivers, fault.gas) for fault in faults] == [(1, "air")]:
                self._note(f"old single {day}", verdict == "vacuum_loss")
                self._note(f"old single watched {day}", verdict in ("vacuum_loss", "watch"))
