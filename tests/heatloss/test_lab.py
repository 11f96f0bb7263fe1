import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from scipy.optimize import fsolve

import troughwatch as hl
from heatloss.diagnosis.intact import losses_of
from heatloss.diagnosis.kinds import Loss, failed_receivers
from heatloss.lab.overprediction import DLR_TABLE
from heatloss.receiver import GASES
from service.simulator.example import simulate_outdoor_test
from tests.support.pricing import price
from tof.errors import InputError

ROOM = hl.Surroundings(24)


@pytest.mark.parametrize(
    ("model", "rms_k", "left_out_k"), [("quadratic", 2.37, 3.03), ("cubic", 0.77, 2.79), ("physical", 0.40, 0.53)]
)
def test_models_on_table_1_of_pernpeintner_and_schiricke_2019(model, rms_k, left_out_k):
    fit = hl.dlr_calibration(model)
    assert (fit.rms_k, fit.leave_one_out_k) == pytest.approx((rms_k, left_out_k), abs=0.005)
    assert hl.correct_overprediction(300, 0, fit)[0].overprediction_k == 0


def test_an_own_bench_is_fitted_and_warned_of_outside_its_points():
    measured_c, loss_w, over_k = np.array(DLR_TABLE).T
    best, *_ = hl.fit_overprediction(measured_c, loss_w, over_k / 2)
    inside, outside = hl.correct_overprediction([301.9, 300], [1024, 1800], best)
    assert best.model == "physical"
    assert inside.overprediction_k == pytest.approx(15.3 / 2, abs=0.4)
    assert (inside.extrapolated, outside.extrapolated) == (False, True)


def test_loss_curve_recovers_its_coefficients():
    absorber_c = np.array([200.0, 300, 400, 500])
    loss_w, measured_c = 1.2 * absorber_c + 2e-8 * absorber_c**4, absorber_c
    for _ in range(8):
        measured_c = absorber_c + [point.overprediction_k for point in hl.correct_overprediction(measured_c, loss_w)]
    curve = hl.fit_loss_curve(hl.correct_overprediction(measured_c, loss_w))
    assert (curve.a_w_c, curve.b_w_c4) == pytest.approx((1.2, 2e-8), rel=1e-4)


def test_budget_of_effertz_pernpeintner_and_schiricke_2017():
    """Their budget takes T1 = 557.8 K as an input, so the correction is already in it."""
    bench = hl.EmittanceBench(correction=(0, 0, 0), unlisted_u95_percent=0)
    (point,) = hl.evaluate_emittance([hl.SteadyPoint(557.8 - 273.15, 100, 298.2 - 273.15, gap_w=4.8)], bench).points
    assert point.emittance == pytest.approx(0.1724, abs=1e-4)
    assert point.emittance_u95 / point.emittance == pytest.approx(0.038, abs=5e-4)
    assert point.budget.monte_carlo_u95 == pytest.approx(point.emittance_u95, rel=0.03)
    assert sum(part.share for part in point.budget.contributions) == pytest.approx(1)
    assert hl.EmittanceBench().thermocouple_error_k(100, 300) == pytest.approx(15.35, abs=0.005)
    (measured,) = hl.evaluate_emittance([hl.SteadyPoint(300, 100, gap_w=4.8)]).points
    assert (round(measured.correction_k, 2), round(measured.emittance, 3)) == (14.67, 0.171)
    assert hl.evaluate_emittance([hl.SteadyPoint(557.8 - 273.15, 100)], bench).points[0].gap_w == pytest.approx(
        2.52, abs=0.01
    )
    assert hl.evaluate_emittance([hl.SteadyPoint(300, 100, gap_w=4.8)]).points[0].emittance == pytest.approx(
        0.172, abs=6e-4
    )


@pytest.mark.parametrize(
    ("emittance", "u95", "absorber_c", "spectrophotometer"),
    [(0.186, 0.012, 284, 0.157), (0.052, 0.004, 295, 0.021), (0.089, 0.008, 291, 0.067)],
)
def test_the_authors_three_samples_agree_and_no_interval_is_narrower_than_theirs(
    emittance, u95, absorber_c, spectrophotometer
):
    def evaluated(bench_reads):
        return hl.evaluate_emittance([hl.SteadyPoint(*bench_reads)], None, (spectrophotometer, 0.02, 300))

    def misses(bench_reads):
        (point,) = evaluated(bench_reads).points
        return point.emittance - emittance, point.absorber_c - absorber_c

    result = evaluated(fsolve(misses, [absorber_c + 8, 520 * emittance]))
    assert round(result.points[0].emittance_u95, 3) >= u95
    assert result.comparison.difference == pytest.approx(emittance - spectrophotometer)
    assert result.comparison.agrees


def test_a_calibration_by_the_papers_correction_gives_its_coefficients_back():
    measured_c, power_w = (grid.ravel() for grid in np.meshgrid([150.0, 300, 450], [20.0, 60, 100, 160]))
    error_k = -1.33e-4 * power_w**2 - 5.54e-4 * measured_c * power_w + 0.333 * power_w
    bench = hl.EmittanceBench(correction=(0, 0, 0)).calibrated(
        hl.fit_thermocouple_correction(measured_c, power_w, error_k)
    )
    assert bench.correction == pytest.approx((-1.33e-4, -5.54e-4, 0.333))


def test_a_series_solves_the_two_emittance_balance_with_wire_and_gas_losses():
    hot = hl.SteadyPoint(400, 226, pressure_mbar=1e-4, homogenising_tube_c=450, counter_heater_c=440)
    result = hl.evaluate_emittance([hot, hl.SteadyPoint(150, 19.5)], spectrophotometer=(0.1, 0.02, 380))
    cold, found = result.points
    terms = [
        k**4 / (1 / e + 0.10996 / 1.335 * 0.25)
        for k, e in ((found.absorber_c + 273.15, found.emittance), (298.15, cold.emittance))
    ]
    assert 0.10996 * 5.670374e-8 * (terms[0] - terms[1]) == pytest.approx(
        226 - found.gap_w - found.wires_w - found.gas_w, rel=1e-4
    )
    assert (found.wires_w, found.gas_w) == pytest.approx((0.1147, 0.461), rel=0.03)
    assert not result.comparison.agrees


def transient(log, name="test"):
    return hl.Transient(name, [values for key, values in log.items() if key.startswith("water")], [log["glass_c"]])


def tau_alpha(log, **more):
    return hl.evaluate_tau_alpha(log["time_s"], log["irradiance_w_m2"], log["air_c"], [transient(log)], **more)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("smoothing_s", [10, 300, 900])
def test_planted_tau_alpha_with_the_heat_capacities_of_kutscher_2011(seed, smoothing_s):
    result = tau_alpha(simulate_outdoor_test(0.931, seed), setup=hl.TauAlphaSetup(smoothing_s=smoothing_s))
    (found,) = result.receivers
    assert found.tau_alpha == pytest.approx(0.931, abs=0.005)
    assert result.heat_capacity_j_k == pytest.approx(65093.5, abs=0.2)
    assert found.budget.monte_carlo_u95 == pytest.approx(found.tau_alpha_u95, rel=0.03)
    assert 0.019 <= round(found.tau_alpha_u95, 3) <= 0.022  # the paper's own inputs, by root sum of squares


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("path", [{"annulus_w_k": 2.9}, {"to_air_w_k": 2.55}])
def test_a_loss_as_large_as_nrels_is_within_the_interval_wherever_it_goes(seed, path):
    """5 K of glass temperature moved their τα by 0.055, which is 2.9 W/K."""
    result = tau_alpha(simulate_outdoor_test(0.95, seed, **path))
    (found,) = result.receivers
    assert found.tau_alpha == pytest.approx(0.95, abs=found.tau_alpha_u95)
    assert (found.loss.to_air_known, "goes to the air" in " ".join(result.warnings)) == (False, True)


@pytest.mark.parametrize(("wind_rises", "annulus_w_k"), [(True, None), (False, 0.35)])
def test_the_loss_to_the_air_is_fitted_where_the_log_or_the_user_can_tell(wind_rises, annulus_w_k):
    log = simulate_outdoor_test(0.95, 1, to_air_w_k=2.55, wind_rises=wind_rises)
    (found,) = tau_alpha(log, setup=hl.TauAlphaSetup(annulus_w_k=annulus_w_k)).receivers
    assert (found.loss.to_air_known, found.tau_alpha) == (True, pytest.approx(0.95, abs=found.tau_alpha_u95))
    assert found.loss.to_air_w_k == pytest.approx(2.55, abs=found.loss.to_air_u95_w_k)


def test_beside_a_reference_a_wrong_pyrheliometer_drops_out():
    logs = [simulate_outdoor_test(value, seed=2) for value in (0.90, 0.95, 0.93)]
    sun_w_m2, receivers = (
        1.05 * np.array(logs[0]["irradiance_w_m2"]),
        [transient(log, str(at)) for at, log in enumerate(logs)],
    )
    setup = hl.TauAlphaSetup(reference_tau_alpha=0.93)
    result = hl.evaluate_tau_alpha(logs[0]["time_s"], sun_w_m2, logs[0]["air_c"], receivers[:2], receivers[2], setup)
    assert [found.by_reference for found in result.receivers[:2]] == pytest.approx([0.90, 0.95], abs=0.003)


def test_tau_alpha_warns_and_refuses():
    log = simulate_outdoor_test(0.93, seed=1)
    warnings = " ".join(tau_alpha(log | {"water_1_c": np.array(log["water_1_c"]) + 2}).warnings)
    assert "unsteady" in warnings
    assert "badly mixed" in warnings
    with pytest.raises(InputError, match="never crosses"):
        tau_alpha(simulate_outdoor_test(0.93, seed=1, start_c=40))


@pytest.mark.parametrize(("absorber_c", "loss_w_m"), [(100, 15), (346, 141), (506, 495)])
def test_ptr70_against_burkholder_and_kutscher_nrel_tp_550_45633(absorber_c, loss_w_m):
    found = hl.receiver_at_temperature(absorber_c, ROOM)
    assert found.heat_loss_w_m == pytest.approx(loss_w_m, abs=found.heat_loss_u95_w_m)


@pytest.mark.parametrize(("absorber_c", "glass_c", "loss_w_m"), [(451, 80.1, 334), (100, 26, 15)])
def test_nrels_sound_tube_reads_as_sound(absorber_c, glass_c, loss_w_m):
    """They give their losses to ±10 W/m."""
    reading, state = hl.receiver_from_glass(glass_c, absorber_c, ROOM), hl.receiver_at_temperature(absorber_c, ROOM)
    assert (reading.possible_states, reading.warnings) == (("vacuum",), ())
    assert reading.heat_loss_w_m == pytest.approx(loss_w_m, abs=np.hypot(reading.heat_loss_u95_w_m, 10))
    assert state.glass_c == pytest.approx(glass_c, abs=state.glass_u95_k)


@pytest.mark.parametrize(
    ("tube", "annulus", "oxidised", "sams_w_m"),
    [
        ("ptr70", "vacuum", None, {200: 37}),
        ("ptr70", "hydrogen", None, {200: 392, 350: 859}),
        ("ptr70", "air", True, {200: 408, 350: 1096}),
        ("ptr70", "broken", None, {200: 1107, 350: 2466}),
        ("uvac3", "vacuum", None, {200: 31}),
        ("uvac3", "air", None, {200: 195}),
        ("uvac3", "hydrogen", None, {200: 419}),
        ("uvac3", "broken", None, {200: 1071}),
    ],
)
def test_the_intervals_hold_sams_fits(tube, annulus, oxidised, sams_w_m):
    receiver = hl.Receiver(hl.tube_named(tube), annulus, oxidised=oxidised)
    for absorber_c, loss_w_m in sams_w_m.items():
        found = hl.receiver_at_temperature(absorber_c, hl.Surroundings.outdoors(15, 2), receiver)
        assert found.heat_loss_w_m == pytest.approx(loss_w_m, abs=found.heat_loss_u95_w_m)


def test_the_count_and_the_price_allow_for_sams_oxidised_tubes(small):
    """Four of SAM's tubes with air lose 4 × (408 − 37) W/m at 200 °C."""
    sound, loss = losses_of(small.plant.tube), Loss("gas", 4 * (408 - 37) * 4.06)
    cost = price(sound, hl.Operation(prices=hl.Prices(100, 900, 4000)), loss, 350, True)
    fewest, most = failed_receivers(sound, loss, 0, 36)
    assert (fewest, cost.fewest_tubes, cost.least_repair_cost) == (4, 4, 4 * 900 + 4000)
    assert min(most, cost.tubes) > 4


def test_at_equal_power_the_glass_is_as_warm_with_air_as_mohamad_and_ferrer_found():
    vacuum, air = (hl.receiver_at_power(200, ROOM, hl.Receiver(annulus=state)) for state in ("vacuum", "air"))
    assert vacuum.glass_c == pytest.approx(air.glass_c, abs=0.01)
    assert vacuum.absorber_c > air.absorber_c + 100


@pytest.mark.parametrize("annulus", ["vacuum", "air", "hydrogen", "argon", "broken"])
def test_the_two_directions_agree(annulus):
    around, receiver = hl.Surroundings(10, 3, -5), hl.Receiver(hl.tube_named("uvac3"), annulus, end_loss_w_k=0.2)
    loss_w_m = hl.receiver_at_temperature(350, around, receiver).heat_loss_w_m
    assert hl.receiver_at_power(loss_w_m, around, receiver).absorber_c == pytest.approx(350, abs=0.01)


def test_loss_rises_with_pressure():
    around, uvac3 = hl.Surroundings.outdoors(15, 2), hl.tube_named("uvac3")
    losses = [
        hl.receiver_at_temperature(200, around, hl.Receiver(uvac3, "air", pa)).heat_loss_w_m
        for pa in (0.01, 1, 100, 1e5)
    ]
    assert losses == sorted(losses)


@pytest.mark.parametrize("annulus", ["vacuum", "air", "hydrogen"])
def test_an_infrared_reading_gives_the_loss_and_the_state(annulus):
    around = hl.Surroundings.outdoors(20, 2)
    true = hl.receiver_at_temperature(350, around, hl.Receiver(annulus=annulus))
    reading = hl.receiver_from_glass(true.glass_c, 350, around)
    assert (reading.likely_state, reading.heat_loss_w_m) == (annulus, pytest.approx(true.heat_loss_w_m))


@pytest.mark.parametrize("gas", GASES)
def test_gases_against_coolprop(gas):
    range_k = np.linspace(280, 750, 9)
    np.testing.assert_allclose(
        GASES[gas].conductivity_w_m_k(range_k), PropsSI("L", "T", range_k, "P", 1e5, gas), rtol=0.02
    )


@pytest.mark.parametrize(
    "impossible",
    [
        lambda: hl.correct_overprediction(300, -5),
        lambda: hl.correct_overprediction(np.nan, 5),
        lambda: hl.correct_overprediction(100, 3000),
        lambda: hl.correct_overprediction(100, 3000, hl.dlr_calibration("quadratic")),
        lambda: hl.correct_overprediction(100, 3000, hl.dlr_calibration("cubic")),
        lambda: hl.correct_overprediction(900, 500, hl.dlr_calibration("quadratic")),
        lambda: hl.fit_overprediction([1, 2], [1, 2], [1, 2]),
        lambda: hl.evaluate_emittance([hl.SteadyPoint(300, 5000)]),
        lambda: hl.evaluate_emittance([hl.SteadyPoint(20, 1)]),
        lambda: hl.EmittanceBench(sample_diameter_m=70),
        lambda: hl.receiver_at_temperature(-300, ROOM),
        lambda: hl.receiver_at_temperature(300, hl.Surroundings(24, -1)),
        lambda: hl.receiver_at_power(1e9, ROOM),
        lambda: hl.receiver_from_glass(400, 300, ROOM),
    ],
)
def test_impossible_input_is_refused(impossible):
    with pytest.raises(InputError):
        impossible()
