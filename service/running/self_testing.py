"""Renews the self-test every month, in a process of low priority, while the nightly job has nothing to do."""

import time
from concurrent.futures import CancelledError
from datetime import UTC, datetime, timedelta
from threading import Event

from heatloss.self_test import FEWEST_NIGHTS, MOST_NIGHTS
from messages import Message
from service.pipeline.self_test import self_test_of
from service.plant.loading import Plant
from service.running.job import NightlyJob
from service.storage.nights import NightStore, StoredNight, StoredSelfTest

RENEWED_AFTER = timedelta(30)
LOOKS_EVERY_S = 600.0  # also after the start, when the job may have a backlog
MOST_LOOPS = 400  # a trial needs as much memory as the nightly job


class SelfTesting:
    def __init__(self, plant: Plant, store: NightStore, job: NightlyJob) -> None:
        self._plant = plant
        self._store = store
        self._job = job
        self._looked_s = time.monotonic()
        self.is_wanted = False  # until it has run

    def hindrance(self) -> Message | None:
        """Why it cannot run."""
        if not 0 < len(self._plant.field.loops) <= MOST_LOOPS:
            return Message(
                "The service tests plants of 1 to {most} loops. For a larger one, run `troughwatch self-test` on an "
                "export.",
                most=MOST_LOOPS,
            )
        if self._plant.file.examples or len(self._usable_nights()) < FEWEST_NIGHTS:
            return Message("The self-test can run once {fewest} usable nights have verdicts.", fewest=FEWEST_NIGHTS)
        return None

    def run(self, stop: Event) -> None:
        if time.monotonic() - self._looked_s > LOOKS_EVERY_S:
            self._looked_s = time.monotonic()
            self.is_wanted |= self._is_outdated()
        if not self.is_wanted or self._job.catching_up():
            return
        try:
            if not self.hindrance():
                self._renew(stop)
        except CancelledError:
            return  # the service stops
        finally:
            self.is_wanted = False

    def _usable_nights(self) -> list[StoredNight]:
        return [night for night in self._store.nights() if night.usable][-MOST_NIGHTS:]

    def _is_outdated(self) -> bool:
        last = self._store.self_test()
        if not last or last.digest != self._plant.diagnosing_digest:
            return True
        nights = self._usable_nights()
        is_old = datetime.now(UTC) - last.made_at > RENEWED_AFTER
        return len(nights) >= 2 * last.result.nights or (
            is_old and any(n.date > last.result.last_night for n in nights)
        )

    def _renew(self, stop: Event) -> None:
        measured = ((night.date, self._store.measurement_for(self._plant, night)) for night in self._usable_nights())
        result = self_test_of(self._plant, measured, 1, stop)
        self._store.save_self_test(StoredSelfTest(datetime.now(UTC), self._plant.diagnosing_digest, result))
