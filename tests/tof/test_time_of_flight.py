import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from tof.errors import InputError
from tof.fluids import Fluid, fluid_named
from tof.signal.cleaning import clean
from tof.signal.delay import correlate, time_of_flight

TIME_S = np.arange(0, 3600.0, 5)


def step(time_s):
    return 150 + 15 * (1 + np.tanh((time_s - 1500) / 40))


SHAPES = {
    "step": step,
    "falling step": lambda time_s: 330 - step(time_s),
    "pulse": lambda time_s: 150 + 30 * np.exp(-(((time_s - 1500) / 150) ** 2)),
    "slow ramp": lambda time_s: np.interp(time_s, [1000, 2400], [150, 170]),
    "step on 1 K/min": lambda time_s: step(time_s) + time_s / 60,
}


def pair(shape, delay_s=120.0, time_s=TIME_S):
    noise = np.random.default_rng(1).normal(0, 0.03, (2, len(time_s)))
    return shape(time_s) + noise[0], shape(time_s - delay_s) - 2 + noise[1]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("delay_s", [120, 122.3])
def test_delay_is_found_finer_than_a_sample(shape, delay_s):
    assert time_of_flight(TIME_S, *pair(SHAPES[shape], delay_s)).delay_s == pytest.approx(delay_s, abs=1)


@pytest.mark.parametrize("sensor", [0, 1])
@pytest.mark.parametrize("start_s", [600, 1440, 1470, 1590, 1620])
def test_a_missing_minute_does_not_move_the_delay(sensor, start_s):
    traces = pair(step)
    traces[sensor][(start_s <= TIME_S) & (start_s + 60 > TIME_S)] = np.nan
    found = time_of_flight(TIME_S, *traces)
    assert abs(found.delay_s - 120) < min(found.delay_u95_s, 4)


@pytest.mark.parametrize("value", [np.nan, np.inf, 850, 0])
@pytest.mark.parametrize("at", [0, 100, 324, 719])
def test_a_nan_or_a_spike_does_not_move_the_delay(value, at):
    upstream, downstream = pair(step)
    downstream[at] = value
    assert time_of_flight(TIME_S, upstream, downstream).delay_s == pytest.approx(120, abs=1)


def test_uneven_samples_with_a_hole_and_a_drifting_sensor():
    time_s = np.cumsum(np.random.default_rng(2).uniform(3, 7, 700))
    time_s = time_s[(time_s < 1200) | (time_s > 1260)]
    upstream, downstream = pair(step, time_s=time_s)
    assert time_of_flight(time_s, upstream, downstream + time_s / 1800).delay_s == pytest.approx(120, abs=1)


@pytest.mark.parametrize("shape", [lambda time_s: 150 + 0 * time_s, lambda time_s: 150 + time_s / 60])
def test_a_flat_or_straight_trace_gives_no_estimate(shape):
    assert time_of_flight(TIME_S, *pair(shape)) is None
    assert time_of_flight(TIME_S, shape(TIME_S), shape(TIME_S)) is None


def test_a_step_that_runs_backwards_gives_no_estimate():
    assert time_of_flight(TIME_S, *pair(step, -120)) is None


def test_the_interval_allows_for_misfit_and_correlated_noise():
    """Another stream mixes in downstream, with slow changes of its own."""
    time_s, held = np.arange(0, 9000.0, 60), []
    for seed in range(60):
        waves = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(0, 20, (2, 400)), 5)
        upstream, delayed = (np.interp(time_s - delay_s, np.arange(-100, 300) * 60, waves[0]) for delay_s in (0, 700))
        if found := time_of_flight(time_s, 50 + upstream, 50 + 0.8 * delayed + 0.25 * waves[1, :150]):
            held.append(abs(found.delay_s - 700) < found.delay_u95_s < 100)
    assert len(held) > 50
    assert np.mean(held) > 0.88


def test_the_top_of_a_sharp_pulse_in_minute_samples_is_no_spike():
    pulse_c = 25 + np.array([0.0] * 20 + [9, 27, 44, 29, 8] + [0.0] * 20)
    assert (clean(pulse_c, 60).spikes, clean(np.where(pulse_c > 60, 69.0, 25.0), 60).spikes) == (0, 1)


def test_unsorted_times_are_refused():
    with pytest.raises(InputError, match="Sort the samples"):
        time_of_flight(TIME_S[::-1], *pair(step))


@given(st.integers(1, 200), st.integers(-250, 250), st.integers(1, 150))
def test_correlation_equals_scipys(samples, first_lag, lags):
    upstream, downstream = np.random.default_rng(samples).normal(size=(2, 3, samples))
    full = np.pad(
        [signal.correlate(late, early) for early, late in zip(upstream, downstream, strict=True)], ((0, 0), (400, 400))
    )
    expected = full[:, 400 + samples - 1 + first_lag :][:, :lags]
    np.testing.assert_allclose(correlate(upstream, downstream, first_lag, lags), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "reference", "low_c", "high_c"),
    [
        ("therminol-vp1", "TVP1", 13, 396),
        ("dowtherm-a", "TVP1", 13, 396),
        ("syltherm-800", "S800", -39, 397),
        ("solar-salt", "NaK", 301, 599),
        ("water", "Water", 2, 198),
        ("therminol-66", "T66", 1, 345),
    ],
)
def test_fluids_against_coolprop(name, reference, low_c, high_c):
    fluid, range_c = fluid_named(name), np.linspace(low_c, high_c, 57)
    for ours, key in ((fluid.density_kg_m3, "D"), (fluid.heat_capacity_j_kg_k, "C")):
        np.testing.assert_allclose(
            ours(range_c), PropsSI(key, "T", range_c + 273.15, "P", 20e5, f"INCOMP::{reference}"), rtol=0.005
        )


def test_own_fluid_table():
    assert Fluid("own", (100, 200), (1000, 900), (1700, 2000)).density_kg_m3(125) == 975
    with pytest.raises(InputError, match="J/"):
        Fluid("own", (100, 200), (1000, 900), (1.7, 2.0))
