"""The weighed unknowns of a loop as places, three unknowns each: header, first span, first sensor, and so on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatloss.diagnosis.model.sound import SoundField
from heatloss.diagnosis.model.unknowns import Belief, Unknowns
from heatloss.diagnosis.old.states import SENSOR_STATES, SENSOR_TERMS, SPAN_TERMS, State, span_states
from tof.arrays import Floats, Ints, median

SENSORS, SPANS = slice(0, None, 2), slice(1, None, 2)


@dataclass(frozen=True)
class Layout:
    sound: SoundField
    unknowns: Unknowns
    inlet_place = 1
    sensor_states = SENSOR_STATES

    @property
    def places(self) -> int:
        return self.unknowns.sensors + self.unknowns.spans

    @cached_property
    def span_states(self) -> tuple[State, ...]:
        return span_states(self.sound)

    @cached_property
    def receivers(self) -> Floats:
        """In each span of the typical loop."""
        return np.maximum(median(self.sound.receivers), 1)

    @cached_property
    def index(self) -> Ints:
        """Where each weighed unknown sits among all."""
        index = np.empty((self.places, 3), int)
        for places, terms in ((SENSORS, SENSOR_TERMS), (SPANS, SPAN_TERMS)):
            index[places] = np.column_stack([self.unknowns.of[term] for term in terms])
        return index.ravel()

    @cached_property
    def wide_variance(self) -> Floats:
        return self.unknowns.each(lambda term: term.sigma)[self.index] ** 2

    @cached_property
    def added_mean(self) -> Floats:
        """(places, states, 3)."""
        return self._by_state("mean")

    @cached_property
    def added_variance(self) -> Floats:
        return self._by_state("sigma") ** 2

    def baselines(self, belief: Belief) -> Belief:
        """The weighed unknowns without their sudden steps. Slow ageing may have widened them beyond the wide prior,
        which could then not be taken out again; they are held within it.
        """
        at = self.unknowns.baseline(self.index)
        scale = np.sqrt(np.outer(self.wide_variance, self.wide_variance))
        share, axes = np.linalg.eigh(belief.covariance[:, at[:, None], at] / scale)
        covariance = (axes * share.clip(1e-9, 1)[:, None, :]) @ axes.swapaxes(1, 2) * scale
        return Belief(belief.mean[:, at], covariance)

    def _by_state(self, part: str) -> Floats:
        values = np.zeros((self.places, len(self.span_states), 3))
        for places, states in ((SENSORS, self.sensor_states), (SPANS, self.span_states)):
            values[places, : len(states)] = [getattr(state, part) for state in states]
        return values
