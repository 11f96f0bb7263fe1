"""Judges every verdict of a simulated plant, as it stood after each night."""

from bisect import bisect
from collections import Counter, defaultdict
from functools import cache

WITHIN_NIGHTS, FOUND_WITHIN = 3, (3, 7)
MONTH_D = 30
SOUND_BELOW_W = 350  # half of one air-filled receiver
OLD_SIZES_W = (350, 1000, 1900, 4000)
PROBABILITIES = (0.1, 0.3, 0.6, 0.9, 0.99)
HOT_C, LARGE_HOT_W = 350.0, 20_000


class Tally:
    """In `counts`, `(what, "of")` is the number of cases and `(what, "hit")` of successes.

    New faults and false alarms are judged after every night, and all else at the end of each month.
    """

    def __init__(self, simulated):
        self.counts, self.false_alarms = Counter(), []
        self._simulated, self._false, self._misdated = simulated, set(), set()
        self._excess_w = cache(simulated.excess_w)
        self._faults = defaultdict(list)
        for fault in simulated.faults:
            self._faults[fault.loop, fault.span].append(fault)

    def judge(self, day, diagnosis):
        found = [
            (row.loop, span, [fault for at in self._spans_of(span.span) for fault in self._faults[loop, at]])
            for row in diagnosis.ranking
            for loop in [self._simulated.names.index(row.loop)]
            for span in row.spans
        ]
        self.counts["loop-nights", day >= MONTH_D] += len(self._simulated.names)
        self._judge_alarms(day, found)
        verdicts = {fault: span for _, span, faults in found for fault in faults}
        for fault in self._simulated.faults:
            nights = day - fault.since + 1
            if fault.since >= 0 and not fault.growing_d and nights in FOUND_WITHIN and day < fault.repaired:
                hit = bool((span := verdicts.get(fault)) and span.verdict == "vacuum_loss" and span.since)
                self._note(f"new in {nights} nights: {min(fault.receivers, 2)} {fault.gas}", hit)
                stated_w = span and nights == WITHIN_NIGHTS and span.smallest_new_fault_w
                if stated_w and stated_w <= self._true_w(day, [fault]) <= 1.5 * stated_w:
                    self._note("new at 1 to 1.5 times the stated size, in 3 nights", hit)
        if day % MONTH_D == MONTH_D - 1:
            for _, span, faults in found:
                self._judge_span(day, span, faults)
            if state := diagnosis.state:
                true = sum(fault.receivers for fault in verdicts if fault.present(day) and fault.gas != "getter")
                self._note(
                    "count in its range", state.failed_receivers_range[0] <= true <= state.failed_receivers_range[1]
                )

    def _spans_of(self, name):
        ends = ["inlet", *self._simulated.layout.sensors_m]
        first, last = map(ends.index, name.split("-"))
        return range(first - 1, last - 1)

    def _note(self, what, hit):
        self.counts.update({(what, "of"): 1, (what, "hit"): int(hit)})

    def _true_w(self, day, faults, fluid_c=200.0):
        return sum(self._excess_w(fault, day if fault.growing_d else 0, fluid_c) for fault in faults)

    def _is_sound(self, day, faults):
        """A repair that nobody recorded takes as long to show as a fault does."""
        lately = [fault for fault in faults if fault.since <= day < fault.repaired + WITHIN_NIGHTS]
        return self._true_w(day, lately) < SOUND_BELOW_W and not any(f.growing_d or f.gas == "getter" for f in lately)

    def _judge_alarms(self, day, found):
        """A span counts once, however long it stays flagged."""
        for loop, span, faults in (one for one in found if one[1].verdict == "vacuum_loss"):
            if self._is_sound(day, faults) and (loop, span.span) not in self._false:
                self._false.add((loop, span.span))
                self.false_alarms.append((day, loop, span.span, span.evidence))
                self.counts["false", day >= MONTH_D] += 1
            elif span.since and not self._is_sound(day, faults) and not any(0 <= f.since <= day for f in faults):
                self._misdated.add((loop, span.span))
        self.counts["misdated"] = len(self._misdated)

    def _judge_span(self, day, span, faults):
        present, sound = [fault for fault in faults if fault.present(day)], self._is_sound(day, faults)
        true_w, flagged = self._true_w(day, present), span.verdict == "vacuum_loss"
        gettered = any(fault.gas == "getter" for fault in present)
        if flagged:
            self._note("flags true", not sound)
            self._note("size in its interval", abs(span.excess_loss_w - true_w) <= span.excess_loss_u95_w)
        if sound:
            self._note("sound on watch", span.verdict == "watch")
        if span.probability is not None and not gettered:
            self._note(band := f"stated {bisect(PROBABILITIES, span.probability)}", not sound)
            self.counts[band, "sum"] += span.probability
        if all(fault.since < 0 for fault in present) and day < MONTH_D and (size := bisect(OLD_SIZES_W, true_w)):
            self._note(f"old: {size}", flagged)
            if (stated_w := span.smallest_old_fault_w) and stated_w <= true_w <= 1.5 * stated_w:
                self._note("old at 1 to 1.5 times the stated size", flagged)
        if any(fault.growing_d for fault in present) and true_w >= OLD_SIZES_W[2]:
            self._note("crept to 1,900 W, found", flagged)
        if self._simulated.layout.focus_tags:
            self._judge_hot(span, self._true_w(day, present, HOT_C), present)

    def _judge_hot(self, span, true_w, present):
        called = span.verdict == "vacuum_loss" and span.kind == "hydrogen"
        if span.hot_excess_loss_w is None:
            return
        self._note("hot: in its interval", abs(span.hot_excess_loss_w - true_w) <= span.hot_excess_loss_u95_w)
        if not any(fault.gas in ("getter", "hydrogen") for fault in present):
            self._note("hot: no hydrogen, and called so", called)
        elif any(fault.gas == "getter" for fault in present):
            self._note(f"hot: hydrogen {'from' if true_w >= LARGE_HOT_W else 'under'} 20 kW, flagged", called)
