"""The self-test's trials on the worker processes, for the command and for the service."""

from collections.abc import Iterable
from datetime import date
from threading import Event

from heatloss.night.measurement import Measurement
from heatloss.self_test import AddedFault, Night, NightlyVerdicts, SelfTest, nights_to_test, self_test, verdicts_with
from messages import Message
from service.errors import UserError
from service.pipeline.workers import Workers
from service.plant.loading import ONLY_EXAMPLES, Plant


def self_test_of(
    plant: Plant, measured: Iterable[tuple[date | None, Measurement | None]], cores: int, stop: Event | None = None
) -> SelfTest:
    if plant.file.examples:
        raise UserError(ONLY_EXAMPLES)
    if not (diagnoser := plant.diagnoser().loops):
        raise UserError(Message("The self-test adds failed tubes to loops. Give the loops' sensors in the plant file."))
    nights = nights_to_test(measured)
    with Workers(cores, (plant, nights), stop) as workers:

        def diagnose(trials: list[list[AddedFault]]) -> list[NightlyVerdicts]:
            pending = [workers.run(_trial, faults) for faults in trials]
            return [result() for result in pending]

        return self_test(diagnoser.intact, nights, diagnose)


def _trial(shared: tuple[Plant, list[Night]], faults: list[AddedFault]) -> NightlyVerdicts:
    plant, nights = shared
    diagnoser = plant.diagnoser().loops
    assert diagnoser
    return verdicts_with(diagnoser, nights, faults)
