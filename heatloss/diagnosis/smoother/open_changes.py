"""The changes that stay open to doubt, in the window and after it, with what all nights so far say of their sizes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from heatloss.diagnosis.model.state import Gaussian, StateLayout
from heatloss.diagnosis.smoother.change_points import STEP, Change, Kind, sensor_changes
from tof.arrays import Floats

SMALLEST_CHANGE_K = 0.1  # of a sensor; less would not pass for a failed receiver at any night flow
WEIGHED_VARIABLES = 2  # a change that moves more is taken as real, with a size that is not known
Owner = tuple[Kind, int]  # a kind of change, and its span or sensor


@dataclass(frozen=True)
class Dated:
    """A change, and the night that first showed it. `recorded` if someone reported it."""

    change: Change
    night: date
    recorded: bool = False
    size: float = 0.0  # were it the true explanation, in kW for a span and K for a sensor
    prior_times: float = 1.0  # how much likelier than usual such a change was in that night, by the other loops
    common: float = 0.0  # the share of all spans that had a step in that night which no tube explains
    settled: bool = False  # it has left the window

    @property
    def owner(self) -> Owner:
        """The steps of one span add up, whether they look like gas or like bare steel."""
        return "loss" if self.change.kind == "breakage" else self.change.kind, self.change.place

    def plus(self, later: "Dated") -> "Dated":
        """Their sum. A span's has the date of the larger rise, and a sensor's that of the last change that counts."""
        redated = later.size > self.size if self.owner[0] == "loss" else abs(later.size) > SMALLEST_CHANGE_K
        sigmas = tuple(np.hypot(self.change.sigmas, later.change.sigmas).tolist())
        return replace(
            later if redated else self,
            change=self.change._replace(sigmas=sigmas),
            recorded=self.recorded or later.recorded,
            common=max(self.common, later.common),
            prior_times=max(self.prior_times, later.prior_times),
        )


@dataclass(frozen=True)
class OpenChanges:
    """Of one loop. `sizes` has WEIGHED_VARIABLES for each change, under the wide priors of their `sigmas`."""

    changes: list[Dated]
    sizes: Gaussian


def open_changes(
    layout: StateLayout, joint: Gaussian, settled: Iterable[Dated], recent: Iterable[tuple[Dated, int]]
) -> OpenChanges:
    """`joint` begins with the state at the window's start. Each of `recent` comes with its first variable in that."""
    found: dict[tuple[object, ...], tuple[Dated, Floats]] = {}
    for dated in (one for one in settled if one.change.profile == STEP):
        at, rows = np.array(dated.change.variables), np.zeros((WEIGHED_VARIABLES, len(joint.mean)))
        rows[range(len(at)), at], rows[range(len(at)), layout.baseline(at)] = 1, -1
        found[dated.owner, "settled"] = dated, rows
    for dated, first in (one for one in recent if len(one[0].change.variables) <= WEIGHED_VARIABLES):
        rows = np.eye(WEIGHED_VARIABLES, len(joint.mean), first)
        rows[len(dated.change.variables) :] = 0
        key = (dated.owner,) if dated.owner[0] == "loss" else (dated.owner, dated.night)
        found[key] = (found[key][0].plus(dated), found[key][1] + rows) if key in found else (dated, rows)
    directions = np.reshape([rows for _, rows in found.values()], (-1, len(joint.mean)))
    return OpenChanges([dated for dated, _ in found.values()], joint.transformed(directions))


def as_settled(layout: StateLayout, dated: Dated) -> list[Dated]:
    """What stays open once its night has left the window.

    A span's step brings a jump of each of its two sensors along. One season may rule them out, and the next not.
    """
    kind, place = dated.owner
    dated = replace(dated, settled=True)
    if kind == "recalibration":
        jumps = (sensor_changes(layout, sensor, 0)[0] for sensor in range(layout.spans))
        return [replace(dated, change=jump, size=np.inf, prior_times=np.inf) for jump in jumps]
    ends = range(max(place - 1, 0), place + 1) if kind == "loss" and not dated.recorded else ()
    return [dated, *(Dated(sensor_changes(layout, sensor, 0)[0], dated.night, settled=True) for sensor in ends)]
