"""One night through `measure_night`, on the simulator's traces."""

from dataclasses import replace
from math import pi
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heatloss.diagnoser import Diagnoser
from heatloss.night.measurement import fitted_traces, measure_night
from heatloss.night.peak_method import flagged_ranks, quadrants
from service.simulator import thermal
from service.simulator.field import Layout, PlantedSensorFault, SimulatedField
from service.simulator.night import Recording, simulate_night
from tests.support.spoiling import standing_c
from tests.validation import flow
from tests.validation.flow import run as run_flow_case
from tests.validation.nights import measured_nights, true_flows_kg_s
from tof.field import Field, Loop, Pipe, Sensor
from tof.fluids import fluid_named
from tof.signal.delay import time_of_flight
from tof.traces import Cause, NightTraces, TimingStatus

PIPE = Pipe(0.066, 0.070, 7900, 500)
SUBFIELDS, (SENSORS, SENSORS_M) = Layout().subfields, zip(*Layout().sensors_m.items(), strict=True)


def simulated(seed=3, kind="preheat", sensors=range(5), prepare=None, day=0, flow_kg_s=None, **recording):
    """The field, the dark part of a night, and its truth."""
    source, recording = SimulatedField(seed, loops_per_subfield=8), Recording(**recording)
    if prepare:
        prepare(source)
    night = simulate_night(source, day, recording, kind, flow_kg_s)
    loops = tuple(
        Loop(name, name[:2], PIPE, tuple(Sensor(SENSORS[at], source.tag(index, at), SENSORS_M[at]) for at in sensors))
        for index, name in enumerate(source.names)
    )
    grid_s = np.arange(0, night.truth.dark_s, recording.sample_s)
    at = np.searchsorted(night.time_s, grid_s - 1e-6)

    def trace(tag):
        return np.where(
            night.time_s[at] < grid_s + recording.sample_s, night.tags.get(tag, night.time_s * np.nan)[at], np.nan
        )

    temperature_c = np.array([[trace(sensor.tag) for sensor in loop.sensors] for loop in loops])
    flows = np.array([trace(f"{name}_FLOW") for name in SUBFIELDS])
    traces = NightTraces(recording.sample_s, temperature_c, grid_s >= 0, flows, trace("AMBIENT"), trace("WIND"))
    truth = SimpleNamespace(flow_kg_s=true_flows_kg_s(night, kind), night=night)
    return Field(loops, fluid_named("therminol-vp1")), traces, truth


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(1, 7), st.sampled_from([5, 10, 60, 300]), st.booleans(), st.booleans())
def test_a_planted_flow_is_recovered(seed, flow_kg_s, sample_s, means, meters):
    field, traces, truth = simulated(seed, "waves", flow_kg_s=flow_kg_s, sample_s=sample_s, means=means, meters=meters)
    found = measure_night(field, traces)
    miss = np.abs(found.mass_flow_kg_s - truth.flow_kg_s)
    assert np.nanmedian(miss / truth.flow_kg_s) < (0.02 if meters else 0.08)
    assert (miss > found.mass_flow_u95_kg_s).sum() <= 0.15 * np.isfinite(miss).sum()
    assert np.isfinite(miss).mean() > (0.85 if sample_s < 300 else 0.3)


@pytest.mark.parametrize("meters", [True, False])
@pytest.mark.parametrize(
    ("kind", "hours_lost"),
    [
        ("quiet", 0),
        ("cloudy", 0),
        ("preheat_on_ramp", 0),
        ("test", 0),
        ("stopped_pumps", 2),
        ("heater", 2.2),
        ("outage", 1),
    ],
)
def test_a_night_is_used_but_for_the_part_that_cannot_be(kind, hours_lost, meters):
    field, traces, truth = simulated(1, kind, meters=meters)
    found = measure_night(field, traces)
    assert (found.status == TimingStatus.OK).mean() > 0.9
    assert found.hours_used == pytest.approx(truth.night.truth.dark_s / 3600 - hours_lost, abs=0.5)
    shares = (found.mass_flow_kg_s / truth.flow_kg_s).reshape(4, -1)
    off = np.abs(shares / np.nanmedian(shares, axis=1, keepdims=True) - 1).ravel()
    assert np.nanmedian(off) < 0.01
    assert not (off > np.maximum(0.03, found.mass_flow_u95_kg_s / truth.flow_kg_s)).any()
    assert np.isfinite(found.peak).all() == (kind == "test")


def still(**recording):
    return simulated(kind="still", day=1, **recording)


def test_with_nothing_to_time_earlier_shares_are_carried_for_a_while_with_a_wider_interval():
    earlier, (field, traces, truth) = measure_night(*simulated()[:2]), still()
    found = measure_night(field, traces, earlier)
    assert found.carried.mean() > 0.8
    np.testing.assert_allclose(found.mass_flow_kg_s, truth.flow_kg_s, rtol=0.025)
    assert (found.mass_flow_u95_kg_s > 2 * earlier.mass_flow_u95_kg_s).all()
    for refused in (measure_night(field, traces), measure_night(field, traces, earlier, days_since=30)):
        assert (refused.usable, np.bincount(refused.cause).argmax()) == (False, Cause.NOTHING_TO_TIME)
    assert not measure_night(*still(meters=False)[:2], earlier).usable


def test_a_share_is_not_carried_into_a_loop_that_has_been_shut_since():
    earlier = measure_night(*simulated()[:2])
    found = measure_night(*still(prepare=lambda source: source.flow_share.put(1, 0))[:2], earlier)
    assert (found.status[1], np.isnan(found.mass_flow_kg_s[1])) == (TimingStatus.LOCKED, True)


def spoil(cause, traces):
    if cause == Cause.SUN:
        traces.dark[10:] = False
    elif cause == Cause.GAP:
        traces.temperature_c[..., 15:] = np.nan
    elif cause == Cause.FEW_SENSORS:
        traces.temperature_c[:, 1:] = np.nan
    elif cause == Cause.PUMPS_STOPPED:
        traces.subfield_flow_kg_s[:] = 0
        traces.temperature_c[:] = standing_c(traces.temperature_c, traces.step_s)
    elif cause == Cause.HEAT_GAIN:
        traces.temperature_c[:] += 4 * np.arange(5)[:, None]
    else:
        traces.temperature_c[:, 1:] = (
            200 + np.random.default_rng(0).normal(0, 0.4, traces.temperature_c[:, 1:].shape).cumsum(2) - 60
        )


@pytest.mark.parametrize(
    ("cause", "status"),
    [
        (Cause.SUN, TimingStatus.DAYLIGHT),
        (Cause.HEAT_GAIN, TimingStatus.DAYLIGHT),
        (Cause.GAP, TimingStatus.BAD_DATA),
        (Cause.FEW_SENSORS, TimingStatus.BAD_DATA),
        (Cause.PUMPS_STOPPED, TimingStatus.LOCKED),
        (Cause.MISFIT, TimingStatus.UNSTEADY_FLOW),
    ],
)
def test_each_refusal_gives_its_true_cause_and_no_number(cause, status):
    field, traces, _ = simulated()
    spoil(cause, traces)
    found = measure_night(field, traces)
    assert (set(found.cause), set(found.status)) == ({cause}, {status})
    assert np.isnan([found.mass_flow_kg_s, found.heat_loss_w, found.peak[:, 0]]).all()


@pytest.mark.parametrize("sensors", [2, 5])
def test_a_run_that_begins_just_after_defocusing_is_not_swapped(sensors):
    """The outlet starts 40 K above the inlet and falls first; then a change at the inlet passes through."""
    oil, time_s, positions_m = fluid_named("therminol-vp1"), np.arange(0, 3600.0, 5), np.linspace(0, 100, sensors)
    field = Field((Loop("L", "S", PIPE, tuple(Sensor(str(x), str(x), x) for x in positions_m)),), oil)
    pace_s_m = float(field.front_kg_m(np.array([200.0]))[0]) / 1.5
    entered_s = time_s - positions_m[:, None] * pace_s_m
    inlet_c = 200 - 4 * np.tanh((entered_s - 1500) / 150) - entered_s / 600
    traces_c = inlet_c + 40 * np.maximum(-entered_s, 0) / (100 * pace_s_m) - positions_m[:, None] / 100
    traces_c += np.random.default_rng(0).normal(0, 0.03, traces_c.shape)
    none = time_s * np.nan
    found = measure_night(field, NightTraces(5, traces_c[None], time_s >= 0, none[None], none, none))
    assert not found.sensor_faults.any()
    assert found.mass_flow_kg_s[0] == pytest.approx(1.5, rel=0.03)
    assert time_of_flight(time_s, traces_c[0], traces_c[-1]).delay_s == pytest.approx(100 * pace_s_m, rel=0.02)


def test_a_meter_that_dips_during_the_warm_step_is_no_reason_to_refuse():
    field, traces, truth = simulated(kind="test")
    traces.subfield_flow_kg_s[:, round(truth.night.truth.event_s / 60) :][:, :15] *= 0.96
    found = measure_night(field, traces)
    assert np.isfinite(found.peak).all()
    np.testing.assert_allclose(found.mass_flow_kg_s, truth.flow_kg_s, rtol=0.04)


def test_heat_loss_is_the_simulators_within_its_interval():
    field, traces, truth = simulated(kind="quiet")
    found = measure_night(field, traces)
    balance, cells = found.balance, truth.night.cells[:, :, None]
    hourly_w = thermal.steady_loss_w(
        cells,
        *(np.nan_to_num(x, nan=15)[..., None] for x in (balance.parcel_c.mean(2), balance.ambient_c, balance.wind_m_s)),
    )
    true_w = np.average(hourly_w[..., 18:153].sum(axis=2), weights=balance.duration_s, axis=1)
    assert found.heat_loss_w.mean() == pytest.approx(true_w.mean(), rel=0.03)
    assert (np.abs(found.heat_loss_w - true_w) < found.heat_loss_u95_w).mean() > 0.85
    np.testing.assert_allclose(found.span_loss_w.sum(axis=1), found.heat_loss_w)


def test_the_fitted_night_follows_the_measured_one_in_the_hours_used():
    field, traces, truth = simulated(kind="stopped_pumps")
    fits = fitted_traces(field, 3, measure_night(field, traces), traces.temperature_c[3], traces.step_s)
    assert [fit.sensor for fit in fits] == [1, 2, 3, 4]
    for fit in fits:
        assert np.nanstd(fit.measured_c - fit.fitted_c) < 0.1
        assert not (np.abs(fit.time_s - truth.night.truth.event_s - 3600) < 3500).any()


@pytest.mark.parametrize("sensors", [(0, 4), (1, 2), (0, 2, 3)])
def test_any_number_of_sensors(sensors):
    field, traces, truth = simulated(sensors=sensors)
    np.testing.assert_allclose(measure_night(field, traces).mass_flow_kg_s, truth.flow_kg_s, rtol=0.05)


@pytest.mark.parametrize("case", ["Ordinary, 5 min samples", "Ordinary, swinging door 0.1 K"])
def test_a_slice_of_the_validation(case):
    nights, loops = flow.run(case, seed=77, nights=2, loops_per_subfield=8)
    error, _, interval, _ = np.abs(loops).T
    assert nights[:, 0].all()
    assert (error <= interval).mean() > 0.85


@pytest.mark.parametrize("sensor", range(5))
@pytest.mark.parametrize("fault", ["frozen", "missing", "spikes", "swapped", "noise", "another loop's"])
def test_a_loop_with_one_bad_sensor_is_still_measured(fault, sensor):
    named = fault in ("frozen", "missing", "spikes", "swapped")
    sensor = min(sensor, 3) if fault == "swapped" else sensor
    field, traces, truth = simulated(
        prepare=lambda source: source.sensor_faults.extend([PlantedSensorFault(3, sensor, fault)] * named)
    )
    if fault == "noise":
        traces.temperature_c[3, sensor] = 160 + np.random.default_rng(0).normal(0, 0.6, len(traces.dark)).cumsum()
    elif not named:
        traces.temperature_c[3, sensor] = np.roll(traces.temperature_c[3, sensor], 30)
    found = measure_night(field, traces)
    assert found.mass_flow_kg_s[3] == pytest.approx(truth.flow_kg_s[3], rel=0.025)
    three_sigma_w = 1.5 * found.heat_loss_u95_w[3]
    assert found.heat_loss_w[3] == pytest.approx(np.median(found.heat_loss_w), abs=three_sigma_w)
    if named:
        kind = ("missing", "frozen", "swapped", "spikes").index(fault)
        assert np.argwhere(found.sensor_faults).tolist() == [
            [3, sensor + at, kind] for at in range(1 + (fault == "swapped"))
        ]


@pytest.mark.parametrize("sensor", [0, 2, 4])
def test_in_half_an_hour_a_still_sensor_is_neither_believed_nor_accused(sensor):
    field, traces, _ = simulated(
        prepare=lambda source: source.sensor_faults.append(PlantedSensorFault(3, sensor, "frozen"))
    )
    whole = measure_night(field, traces)
    traces.temperature_c[..., np.abs(np.arange(len(traces.dark)) * traces.step_s - 10_000) > 900] = np.nan
    found = measure_night(field, traces, whole)
    assert found.usable
    assert np.isnan(found.balance.parcel_c[3, :, sensor]).all()
    assert not found.sensor_faults.any()


def test_a_wrong_length_of_one_span_does_not_move_the_flow():
    field, traces, truth = simulated()
    moved = [(a, replace(b, position_m=b.position_m + 12), *rest) for a, b, *rest in (x.sensors for x in field.loops)]
    field = replace(field, loops=tuple(replace(x, sensors=s) for x, s in zip(field.loops, moved, strict=True)))
    np.testing.assert_allclose(measure_night(field, traces).mass_flow_kg_s, truth.flow_kg_s, rtol=0.02)


def test_locked_and_throttled_loops():
    field, traces, truth = simulated(prepare=lambda source: source.flow_share.put([1, 2], [0, 0.4]))
    found = measure_night(field, traces)
    assert found.status[1] == TimingStatus.LOCKED
    assert found.mass_flow_kg_s[2] == pytest.approx(truth.flow_kg_s[2], rel=0.02)


def test_a_meter_in_the_wrong_unit_is_not_used():
    field, traces, truth = simulated()
    found = measure_night(field, replace(traces, subfield_flow_kg_s=3.6 * traces.subfield_flow_kg_s))
    np.testing.assert_allclose(found.mass_flow_kg_s, truth.flow_kg_s, rtol=0.05)
    assert {one.check for one in found.removed} == {"meter_scale"}


def test_peak_method_is_the_papers_two_formulas():
    """Kraft et al.: ṁ = Δl/Δt · π/4 d² · ρ̄ and Q = ṁ c̄p ΔT, here with Δl = 150 m, Δt = 200 s and ΔT = 4 K."""
    oil, time_s = fluid_named("therminol-vp1"), np.arange(0, 4000.0, 5)
    pulses = [150 + height * np.exp(-(((time_s - at_s) / 120) ** 2)) for height, at_s in ((40, 2000), (36, 2200))]
    field = Field((Loop("L", "S", PIPE, (Sensor("A", "a", 0), Sensor("B", "b", 150))),), oil)
    none = time_s * np.nan
    found = measure_night(field, NightTraces(5, np.array([pulses]), time_s >= 0, none[None], none, none))
    flow_kg_s = 150 / 200 * pi / 4 * 0.066**2 * oil.density_kg_m3(188)
    np.testing.assert_allclose(found.peak[0], [flow_kg_s, 4, flow_kg_s * oil.heat_capacity_j_kg_k(188) * 4], rtol=1e-3)


def test_the_peak_method_scales_a_loop_with_a_dead_end_sensor_to_the_others_length():
    """Kraft et al. demand equal geometry. Here the pulse loses 4 K in every 150 m."""
    time_s, sensors = np.arange(0, 4000.0, 5), tuple(Sensor(name, name, 150 * at) for at, name in enumerate("ABC"))
    pulses = [150 + (40 - 4 * at) * np.exp(-(((time_s - 2000 - 200 * at) / 120) ** 2)) for at in range(3)]
    loops = [Loop(name, "S", PIPE, tuple(replace(s, tag=name + s.tag) for s in sensors)) for name in "LM"]
    none = time_s * np.nan
    traces = NightTraces(5, np.array([pulses, [*pulses[:2], none]]), time_s >= 0, none[None], none, none)
    whole, shorter = measure_night(Field(tuple(loops), fluid_named("therminol-vp1")), traces).peak
    np.testing.assert_allclose(shorter, whole, rtol=0.01)


def test_the_flagged_loops_are_ranked_by_their_loss():
    assert flagged_ranks(np.array([[1, 0, 30], [5, 0, 40], [1, 0, 35], [1, 0, 1.0]])) == {2: 1, 0: 2}


def test_quadrants():
    figures = np.array([[1, 0, 30], [3, 0, 30], [1, 0, 10], [3, 0, 10], [np.nan] * 3])
    assert quadrants(figures) == [
        "high_loss_low_flow",
        "high_loss_high_flow",
        "low_loss_low_flow",
        "low_loss_high_flow",
        None,
    ]


def test_sensors_that_lack_one_early_hour_raise_no_alarm(small):
    diagnoser, kinds = Diagnoser(small.plant.field), ["preheat", "waves", "preheat"]
    for day, (_, night) in enumerate(measured_nights(small.field, Recording(20), kinds)):
        if day == 2:
            night.measurement.balance.parcel_c[[0, 2, 13, 4, 8, 11, 14], 0, [0, 0, 0, 1, 1, 1, 1]] = np.nan
        diagnoser.add_night(night.result.date, night.measurement)
    assert [row.loop for row in diagnoser.diagnosis().ranking if row.verdict != "ok"] == ["NE02"]


def test_without_meter_or_bends_no_wild_flow_is_given():
    _, loops = run_flow_case("Nothing to time, no meter", seed=3000, nights=1)
    assert not (np.abs(loops[:, 0]) > 0.3).any()


def test_a_door_that_leaves_a_few_lines_is_not_taken_for_a_deadband():
    nights, loops = run_flow_case("Ordinary, swinging door 0.5 K", seed=3000, nights=3, loops_per_subfield=8)
    error, _, interval, _ = np.abs(loops[np.isfinite(loops[:, 0])]).T
    assert nights[:, 0].all()
    assert (error <= interval).mean() > 0.85


def test_five_minute_means_are_timed_within_their_interval():
    _, loops = run_flow_case("Ordinary, 5 min means", seed=5, nights=2, loops_per_subfield=6)
    assert (np.abs(loops[:, 0]) <= loops[:, 2]).mean() >= 0.9
