"""The diagnosis over many nights, on simulated span summaries."""

import pickle
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from heatloss.diagnoser import Diagnoser
from heatloss.diagnosis.intact import losses_of
from heatloss.diagnosis.kinds import Loss
from heatloss.diagnosis.posterior.hypotheses import Hypotheses, StepEvidence, _repair_odds
from heatloss.diagnosis.posterior.transitions import Sighting
from heatloss.diagnosis.state_space import Normal
from heatloss.diagnosis.verdict import verdict
from heatloss.pricing import Operation, Prices
from heatloss.receiver import tube_named
from service.simulator import thermal
from service.simulator.field import FIRST_NIGHT, HARDSHIPS, Fault, PlantedSensorFault, SimulatedField, old_faults
from service.simulator.night import Recording
from tests.support.pricing import price
from tests.support.summaries import summarised_night
from tests.validation.detection import run
from tests.validation.nights import plant_of
from tests.validation.scenarios import PLANTS
from tests.validation.years import plant_through_years
from tof.errors import InputError

CONSTANT = {"kind": "still", "flow_kg_s": 2.2}


def day(number):
    return FIRST_NIGHT + timedelta(number)


class Run:
    def __init__(self, loops_per_subfield=10, order=lambda place: place):
        self.source, self.operation, self.days = SimulatedField(5, loops_per_subfield), {}, 0
        field = plant_of(self.source, Recording()).field
        self.field = replace(field, loops=tuple(replace(x, header_place=order(x.header_place)) for x in field.loops))
        self.diagnoser, self.ever_flagged = Diagnoser(self.field), set()

    def night(self, number):
        return summarised_night(self.source, self.field, number, Recording(), **self.operation)

    def until(self, days, change=None, every=1):
        for number in range(self.days, days):
            measured = self.night(number)
            if change:
                change(measured)
            self.diagnoser.add_night(day(number), measured)
            if (days - 1 - number) % every:
                continue
            self.found = self.diagnoser.diagnosis()
            self.ever_flagged |= {row.loop for row in self.found.ranking if row.verdict == "vacuum_loss"}
        self.days = days
        return {row.loop: row for row in self.found.ranking}

    @property
    def sensors(self):
        return {sensor.tag: sensor.fault for sensor in self.found.sensors}


@pytest.fixture
def field():
    return Run()


def test_a_new_single_receiver_is_placed_dated_sized_and_remembered(field):
    field.source.faults = [fault := Fault(3, 1, 1, since=10)]
    assert field.until(11, every=11)["NW04"].verdict != "vacuum_loss"
    for days in (13, 50):
        row = field.until(days, every=12)["NW04"]
        assert (row.rank, row.verdict, row.span, row.since) == (1, "vacuum_loss", "B-C", day(10))
        assert row.failed_receivers in ((1, 1), (1, 2))
        assert abs(row.spans[1].rise_w - field.source.excess_w(fault)) < row.spans[1].rise_u95_w < 300
    assert [tuple(vars(part).values()) for part in row.spans[1].where] == [(2, 19, 36), (3, 1, 18)]
    assert (row.out_of_sight, row.kind) == ((), "gas")
    assert field.ever_flagged == {"NW04"}


def test_two_old_faults_in_one_loop_and_a_throttled_loop(field):
    field.source.faults = [Fault(3, 0, 4), Fault(3, 2, 5, "hydrogen")]
    field.source.flow_share[[7, 8]] = 0.5, 0
    rows = field.until(10, every=5)
    assert [span.verdict for span in rows["NW04"].spans] == ["vacuum_loss", "ok", "vacuum_loss", "ok", "ok"]
    assert (rows["NW04"].span, rows["NW04"].since) == ("C-D", None)
    true_w = sum(map(field.source.excess_w, field.source.faults))
    assert abs(rows["NW04"].excess_loss_w - true_w) < rows["NW04"].excess_loss_u95_w < true_w / 3
    assert [(f.loop, f.finding) for f in field.found.flow_balance] == [("NW08", "throttled"), ("NW09", "locked")]
    assert (rows["NW09"].verdict, rows["NW09"].excess_loss_w, field.ever_flagged) == ("unknown", None, {"NW04"})


@pytest.mark.parametrize(
    ("fault", "size_k"), [("jump", 0.4), ("jump", -0.4), ("drift", 0.03), ("drift", -0.03), ("offset", 2.0)]
)
def test_a_sensor_fault_is_named_and_raises_no_alarm(field, fault, size_k):
    """The first, a middle and the last sensor, each in a subfield of its own."""
    places = [(3, 0), (13, 2), (23, 4)]
    field.source.sensor_faults = [
        PlantedSensorFault(*at, fault, -1 if fault == "offset" else 8, size_k) for at in places
    ]
    rows = field.until(30, every=3)
    assert [rows[loop].verdict for loop in ("NW04", "NE04", "SE04")] == ["ok"] * 3
    assert (field.sensors, field.ever_flagged) == ({field.source.tag(*at): fault for at in places}, set())


def test_beside_an_end_sensor_it_is_watch_until_the_flow_changes(field):
    field.source.faults, field.source.sensor_faults = (
        [Fault(3, 3, 2, since=10)],
        [PlantedSensorFault(4, 4, "jump", 10, -0.35)],
    )
    field.until(10, every=10)
    field.operation = CONSTANT
    rows = field.until(11)
    assert rows["NW04"].verdict == "watch"
    assert "NW04_TE would decide it" in rows["NW04"].evidence
    field.operation = {}
    rows = field.until(20, every=3)
    assert [rows[loop].verdict for loop in ("NW04", "NW05")] == ["vacuum_loss", "ok"]
    assert field.ever_flagged == {"NW04"}


@pytest.mark.parametrize("nights", [1, 8])
def test_with_one_night_or_one_flow_it_says_less_and_stays_right(field, nights):
    field.operation, field.source.faults = CONSTANT, [Fault(3, 1, 14, "hydrogen")]
    field.source.sensor_faults = [
        PlantedSensorFault(5, 4, "offset", size=-2),
        PlantedSensorFault(6, 0, "offset", size=2),
    ]
    rows = field.until(nights)
    assert field.ever_flagged == ({"NW04"} if nights > 1 else set())
    assert rows["NW04"].verdict == ("vacuum_loss" if nights > 1 else "watch")
    assert rows["NE01"].smallest_old_fault_w > 1400
    assert "would separate them" in " ".join(field.found.limits)


def test_a_fault_beside_a_dead_sensor_is_placed_across_it(field):
    field.source.faults = [Fault(3, 1, 2, since=8)]
    row = field.until(14, lambda measured: measured.balance.parcel_c[3, :, 2].fill(np.nan), 14)["NW04"]
    assert (row.verdict, row.span, row.since) == ("vacuum_loss", "B-D", day(8))


@pytest.mark.parametrize("since", [-1, 5])
@pytest.mark.parametrize("cured", [True, False])
def test_the_nights_after_a_replacement_say_whether_it_worked(field, since, cured):
    field.source.faults = [Fault(3, 1, 4, since=since, repaired=12 if cured else np.inf)]
    assert field.until(12, every=12)["NW04"].verdict == "vacuum_loss"
    field.diagnoser.receivers_replaced(day(11), "NW04", "B-C")
    row = field.until(14, every=2)["NW04"]
    assert (row.verdict, "worked" in row.evidence) == ("ok" if cured else "vacuum_loss", cured)


def test_a_new_fault_after_the_repair_of_an_old_one(field):
    field.source.faults = [Fault(3, 1, 6, repaired=8), Fault(3, 1, 1, since=35)]
    assert field.until(35, every=35)["NW04"].verdict == "ok"
    row = field.until(39, every=4)["NW04"]
    assert (row.verdict, row.since) == ("vacuum_loss", day(35))


def test_a_round_of_repairs_that_nobody_recorded_is_not_taken_for_noise():
    field, recording, outage = plant_through_years(8015, 40, 30)
    diagnoser = (plant := plant_of(field, recording)).diagnoser().loops
    for number in (number for number in range(outage.stop + 6) if number not in outage):
        measured = summarised_night(field, plant.field, number, recording)
        diagnoser.add_night(field.first_night + timedelta(number), measured)
    names, flagged = dict(zip(field.layout.receivers_in_span, field.layout.spans, strict=True)), set()
    for row in diagnoser.diagnosis().ranking:
        flagged |= {(row.loop, span.span) for span in row.spans if span.verdict == "vacuum_loss"}
    mended = {
        (field.names[fault.loop], names.get(fault.span)) for fault in field.faults if fault.repaired == outage.stop
    }
    assert (len(mended) > 8, flagged & mended) == (True, set())


@pytest.mark.parametrize(("assumed_kw", "all_gone"), [(3.3, True), (0.0, False)])
def test_a_fall_takes_all_tubes_away_if_it_matches_them_but_for_their_assumed_shelter(assumed_kw, all_gone):
    def one(value):
        return np.full((1, 1), value)

    before, fall = Hypotheses(one(1.0), one(7.2), one(0.25)), Hypotheses(one(1.0), one(-3.9), one(0.04))
    step = StepEvidence(
        fall, [-1], [True], Normal(one(-4.3), one(1.0)), np.array([0.6]), np.zeros(1), one(assumed_kw)[None]
    )
    wholly, partly = _repair_odds(before, step, np.array([[0, 0.7]]))
    assert (wholly.item() > partly.item()) == all_gone


def test_a_recorded_new_sensor_is_no_fault(field):
    field.source.sensor_faults = [
        PlantedSensorFault(3, 4, "offset", size=-2),
        PlantedSensorFault(3, 4, "replaced", 10, 1.8),
    ]
    field.until(10, every=10)
    assert field.sensors == {"NW04_TE": "offset"}
    field.diagnoser.sensor_replaced(day(9), "NW04_TE")
    for days in (12, 40):
        assert (field.until(days, every=40)["NW04"].verdict, field.sensors) == ("ok", {})


def test_recalibrating_every_sensor_raises_no_alarm(field):
    sizes_k = np.random.default_rng(0).normal(0, 0.3, (40, 5))
    field.source.sensor_faults = [PlantedSensorFault(*at, "replaced", 10, size) for at, size in np.ndenumerate(sizes_k)]
    field.source.faults = [Fault(3, 1, 2, since=20)]
    field.until(10, every=10)
    field.until(34, every=3)
    assert field.ever_flagged == {"NW04"}


@pytest.mark.slow
def test_slow_hydrogen_shows_in_one_loop_and_in_the_whole_field(field, monkeypatch):
    def cells(number, sound=field.source.cells):
        aged = sound(number)
        aged[thermal.GAS] += number * 3e-4
        aged[thermal.GAS, 3, 60:90] += number * 1.2e-3
        return aged

    monkeypatch.setattr(field.source, "cells", cells)
    rows = field.until(100, every=25)
    assert all(trend.rising for trend in field.found.trends)
    assert field.found.trends[0].trend_w_per_year == pytest.approx(3e-4 * 365 * 548 * 175, rel=0.25)
    assert rows["NW04"].trend_w_per_year > rows["NW04"].trend_u95_w_per_year
    assert field.ever_flagged == {"NW04"}


@pytest.mark.slow
def test_a_sound_field_has_no_trend_and_the_state_stops_growing():
    field = Run(3)
    field.until(125, every=25)
    size = len(pickle.dumps(field.diagnoser))
    field.until(160, every=35)
    assert len(pickle.dumps(field.diagnoser)) < 1.05 * size
    assert not any(trend.rising for trend in field.found.trends)
    assert not field.ever_flagged


def test_a_new_fault_on_an_old_one_gives_their_sum_and_the_new_date(field):
    field.source.faults = [Fault(3, 1, 5), Fault(3, 1, 2, since=8)]
    span = field.until(12, every=12)["NW04"].spans[1]
    assert (span.verdict, span.since) == ("vacuum_loss", day(8))
    assert abs(span.excess_loss_w - sum(map(field.source.excess_w, field.source.faults))) < span.excess_loss_u95_w


@pytest.mark.slow
def test_a_header_whose_order_is_confirmed_late_brings_no_row_of_flags():
    """In this plant the oil's arrival first bears the order out in the 38th night."""
    field, recording, _ = plant_through_years(6007, 40, 365)
    diagnoser = (plant := plant_of(field, recording)).diagnoser().loops
    for number in range(38):
        measured = summarised_night(field, plant.field, number, recording)
        diagnoser.add_night(field.first_night + timedelta(number), measured)
    inlets = [(row.loop, s.verdict) for row in diagnoser.diagnosis().ranking for s in row.spans if s.span == "inlet-A"]
    failed = {field.names[fault.loop] for fault in field.faults if fault.span == -1 and fault.present(37)}
    assert (len(inlets), {loop for loop, verdict in inlets if verdict == "vacuum_loss"} - failed) == (40, set())


def test_an_order_that_was_borne_out_stays_so_while_its_evidence_wavers(monkeypatch):
    order, night = (run := Run()).diagnoser._order, run.night(0).balance
    trusted = []
    for explained in (0.6, 0.8, 0.5, 0.0, 0.5):
        monkeypatch.setattr(order, "_explained", lambda _, explained=explained: explained)
        order.note_arrivals(night)
        trusted.append(bool(order.trusted))
    assert trusted == [False, True, True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "nights"), [(9018, 30), (10001, 36)], ids=["heavy", "that soaks a few spans"])
def test_a_first_rain_is_no_storm_of_failed_tubes(seed, nights):
    """In these plants it rains in the last four nights."""
    field, recording, _ = plant_through_years(seed, 40, 365)
    diagnoser = (plant := plant_of(field, recording)).diagnoser().loops
    for number in range(nights):
        measured = summarised_night(field, plant.field, number, recording)
        diagnoser.add_night(field.first_night + timedelta(number), measured)
    flagged = {row.loop for row in diagnoser.diagnosis().ranking if row.verdict == "vacuum_loss" and row.since}
    assert flagged <= {field.names[fault.loop] for fault in field.faults if 0 <= fault.since < nights}


def test_rain_in_the_joints_of_every_span_raises_no_flag_wet_or_dry_and_a_tube_is_still_found():
    field = Run(15)
    field.source.hardships = set(HARDSHIPS)
    field.source.rainy_days = [6, 7, 8, 11, 12]
    field.source.faults = [Fault(3, 1, 3, since=9)]
    row = field.until(20)["NW04"]
    assert (row.verdict, field.ever_flagged) == ("vacuum_loss", {"NW04"})


def test_small_steps_in_many_spans_at_once_are_on_watch_while_they_may_be_rain_and_ok_once_they_have_dried():
    field = Run(15)
    field.source.rainy_days = [8, 9, 10]
    wet = [span for row in field.until(11, every=11).values() for span in row.spans if span.verdict != "ok"]
    assert ({span.verdict for span in wet}, any("wet insulation" in span.evidence for span in wet)) == ({"watch"}, True)
    assert {row.verdict for row in field.until(18, every=18).values()} == {"ok"}


def test_each_span_states_its_limits_and_a_loop_has_the_largest(field):
    row = field.until(12, every=12)["NW04"]
    assert row.smallest_old_fault_w == max(span.smallest_old_fault_w for span in row.spans) > row.smallest_new_fault_w
    assert "would help most" not in " ".join(field.found.limits)


def test_the_limits_name_the_change_that_would_help_most_first(field):
    field.operation = CONSTANT
    for number in range(4):
        night = summarised_night(field.source, field.field, number, Recording(weather=False), **CONSTANT)
        field.diagnoser.add_night(day(number), replace(night, coarse=True))
    keys = [reason.key for reason in field.diagnoser.diagnosis().limit_reasons]
    assert keys[1:5] == ["helps_most", "no_weather", "coarse_archive", "one_flow"]


def test_the_header_shows_the_span_before_the_first_sensor_and_settles_that_sensors_doubt():
    field = Run(20)
    field.source.faults = [Fault(3, -1, 1, since=8), Fault(25, -1, 5), Fault(44, 0, 1, since=8)]
    field.source.sensor_faults = [PlantedSensorFault(64, 0, "jump", 8, 0.2)]
    rows = field.until(12, every=4)
    found = [(rows[loop].verdict, rows[loop].span, rows[loop].since) for loop in ("NW04", "NE06", "SE05")]
    assert found == [
        ("vacuum_loss", "inlet-A", day(8)),
        ("vacuum_loss", "inlet-A", None),
        ("vacuum_loss", "A-B", day(8)),
    ]
    assert (rows["SW05"].verdict, field.sensors, len(field.ever_flagged)) == ("ok", {"SW05_TA": "jump"}, 3)
    assert [span.span for span in rows["NE06"].spans] == ["A-B", "B-C", "C-D", "D-E", "inlet-A"]
    assert rows["NE06"].reference_loss_w == pytest.approx(rows["NE07"].reference_loss_w, rel=0.06)
    field.diagnoser.receivers_replaced(day(11), "NE06", "inlet-A")
    field.source.faults.pop(1)
    assert "worked" in field.until(14)["NE06"].evidence


@pytest.mark.parametrize(
    ("order", "said"),
    [(lambda place: None, "State loops_per_row"), (lambda at: (0, at[1] * 3 % 10), "do not yet confirm")],
)
def test_with_the_order_unknown_or_belied_that_span_stays_out_of_sight(order, said):
    field = Run(20, order)
    field.source.faults = [Fault(3, -1, 5)]
    row = field.until(6, every=6)["NW04"]
    assert (len(row.spans), [tuple(vars(part).values()) for part in row.out_of_sight]) == (4, [(1, 1, 18)])
    assert said in " ".join(field.found.limits)
    assert not field.ever_flagged


def test_the_kind_is_named_where_the_data_tells_and_tubes_are_counted_by_it(field):
    field.source.faults = [Fault(3, 1, 1, "broken"), Fault(23, 1, 2, since=12)]
    rows = field.until(20, every=20)
    assert [rows[loop].kind for loop in ("NW04", "SE04")] == ["broken_glass", "gas"]
    assert rows["NW04"].failed_receivers[0] == 1
    true_w = field.source.excess_w(field.source.faults[0])
    assert abs(rows["NW04"].excess_loss_w - true_w) < rows["NW04"].excess_loss_u95_w < 0.6 * true_w
    assert "Hydrogen can hide" in " ".join(field.found.limits)
    assert "cannot tell" in rows["SE04"].evidence


def test_in_an_old_field_the_excess_counts_from_an_intact_span():
    sound, field = Run(20), Run(20)
    field.source.faults, field.source.hardships = old_faults(field.source, "old"), set(HARDSHIPS)
    sound.until(13, every=13)
    rows, state = field.until(13, every=13), field.found.state
    mean_excess_w = sum(field.source.excess_w(fault) for fault in field.source.faults if fault.span >= 0) / len(rows)
    in_the_floor_w = field.found.trends[0].sound_loss_w - sound.found.trends[0].sound_loss_w
    assert abs(in_the_floor_w) < 0.25 * mean_excess_w  # the target for the count of failed tubes
    assert state.failed_receivers == pytest.approx(sum(fault.receivers for fault in field.source.faults), rel=0.25)
    assert max(state.along, key=lambda span: span.failed_receivers / span.receivers).span in ("C-D", "D-E")
    assert sound.found.state.failed_receivers < state.failed_receivers / 15
    assert sum(row.verdict == "vacuum_loss" for row in rows.values()) > 40


def test_a_floor_far_above_the_receiver_model_is_said(field):
    field.source.faults = [
        Fault(loop, span, 3 if span in (-1, 3) else 6) for loop in range(40) for span in range(-1, 4)
    ]
    field.until(4, every=4)
    assert "Even the best spans lose" in field.found.state.summary


@pytest.mark.slow
def test_a_creeping_loss_is_sized_within_its_interval_all_the_way():
    field = Run(5)
    field.source.faults = [fault := Fault(3, 1, 3, "hydrogen", since=10, growing_d=200)]
    for days in range(30, 151, 30):
        span = field.until(days, every=30)["NW04"].spans[1]
        assert abs(span.excess_loss_w - field.source.excess_w(fault, days - 1)) < span.excess_loss_u95_w
    assert span.verdict == "vacuum_loss"


def test_a_new_fault_in_an_unusually_good_span_is_as_large_as_its_rise(field, monkeypatch):
    def cells(number, usual=field.source.cells):
        better = usual(number)
        better[thermal.FITTINGS, 3] *= 0.3
        return better

    monkeypatch.setattr(field.source, "cells", cells)
    field.source.faults = [Fault(3, 1, 1, since=8)]
    span = field.until(14, every=14)["NW04"].spans[1]
    assert span.verdict == "vacuum_loss"
    assert span.excess_loss_w == pytest.approx(span.rise_w, rel=0.1)


def test_nights_must_come_in_order(field):
    field.until(2)
    with pytest.raises(InputError, match="in order"):
        field.diagnoser.add_night(day(1), field.night(1))


@pytest.mark.parametrize(
    ("drain", "tube", "advice"), [(1000, 500, "replace_now"), (30000, 500, "next_outage"), (0, 9000, "not_yet")]
)
def test_price_and_advice(drain, tube, advice):
    sound, fault = losses_of(tube_named("ptr70")), (Loss("gas", 2140), 340)
    cost = price(sound, Operation(prices=Prices(400, tube, drain)), *fault, confirmed=True)
    assert cost.heat_mwh_per_year == pytest.approx(2140 * (340 - 15) / 185 * 3000 / 1e6, rel=0.1)
    assert cost.night_heat_mwh_per_year == pytest.approx(2140 * (193 - 15) / 185 * 4380 / 1e6, rel=0.05)
    assert cost.money_per_year == pytest.approx(
        (cost.heat_mwh_per_year + cost.night_heat_mwh_per_year) * 0.4 * 0.38 * 400, rel=0.01
    )
    assert (cost.repair_cost, cost.advice) == (drain + 3 * tube, advice)
    assert cost.payback_years == pytest.approx(cost.repair_cost / cost.money_per_year, abs=0.02)
    assert price(sound, Operation(), *fault, confirmed=True).money_per_year is None
    glass = price(sound, Operation(prices=Prices(270, tube, drain)), Loss("broken_glass", 0, 4300), 350, True)
    assert glass.repair_cost == drain + tube
    assert glass.heat_mwh_per_year == pytest.approx((2466 - 160) * 4.06 * 3000 / 1e6, rel=0.15)  # SAM's fit at 350 °C


@pytest.mark.parametrize(("kind", "found"), [("Hailstorm", 0.4), ("Defocusing, with hydrogen", 0.25)])
@pytest.mark.slow
def test_a_slice_of_the_validation(kind, found):
    counts, false_alarms = run(replace(PLANTS[kind], loops=14), seed=77, days=30)
    new = [key[0] for key in counts if key[1:] == ("of",) and key[0].startswith(("new", "hot: hydrogen from"))]
    assert not false_alarms
    assert counts["size in its interval", "hit"] >= 0.85 * counts["flags true", "of"] > 0
    assert sum(counts[size, "hit"] for size in new) >= found * sum(counts[size, "of"] for size in new) > 0


@pytest.mark.parametrize(
    ("probability", "new_probability", "size_w", "yesterday", "today"),
    [
        (0.995, 0, 700, "ok", "vacuum_loss"),
        (0.96, 0, 700, "ok", "watch"),
        (0.85, 0, 700, "vacuum_loss", "vacuum_loss"),
        (0.85, 0, 700, "watch", "ok"),
        (0.7, 0, 700, "vacuum_loss", "ok"),
        (0.4, 0.3, 700, "ok", "watch"),
        (0.3, 0, 4000, "ok", "watch"),
    ],
)
def test_a_flag_is_raised_at_one_probability_and_lowered_at_another(
    probability, new_probability, size_w, yesterday, today
):
    span = SimpleNamespace(
        probability=probability, new_probability=new_probability, if_failed=SimpleNamespace(mean=size_w)
    )
    span.no_evidence, span.undried_w = None, 0
    assert verdict(span, yesterday) == today
    span.no_evidence = "just_replaced"
    assert verdict(span, yesterday) == "unknown"


def test_argon_blinds_no_span_once_its_tubes_are_replaced(field):
    field.source.faults = [
        Fault(3, 1, 6, repaired=6),
        Fault(3, 1, 6, "argon", since=6, repaired=12),
        Fault(3, 1, 3, since=18),
    ]
    for days, argon_tubes in ((6, 6), (12, 0)):
        field.until(days, every=days)
        field.diagnoser.receivers_replaced(day(days - 1), "NW04", "B-C", argon_tubes)
    assert field.until(18, every=18)["NW04"].verdict == "ok"
    row = field.until(24, every=24)["NW04"]
    assert (row.verdict, row.since) == ("vacuum_loss", day(18))


def test_a_spot_check_does_not_bias_the_count_and_a_full_survey_narrows_it(field):
    field.source.faults = old_faults(field.source, "worn")
    failed = Counter()
    for fault in field.source.faults:
        failed[field.source.names[fault.loop], field.source.layout.spans[fault.span]] += fault.receivers
    rows = field.until(10, every=10)
    spans = [(loop, span.span) for loop, row in rows.items() for span in row.spans]

    def counted(places):
        diagnoser = deepcopy(field.diagnoser)
        for place in places:
            diagnoser.record(Sighting(day(9), *place, 36, failed[place]))
        diagnoser.add_night(day(10), field.night(10))
        return diagnoser.diagnosis().state

    alone, spot, full = counted([]), counted([place for place in spans if place[0] in list(rows)[:4]]), counted(spans)
    assert spot.failed_receivers == pytest.approx(alone.failed_receivers, rel=0.3)
    (fewest, most), (fewest_alone, most_alone) = full.failed_receivers_range, alone.failed_receivers_range
    assert fewest <= sum(failed[place] for place in spans) <= most < fewest + (most_alone - fewest_alone) / 3
