"""The day's numerics on made-up gains."""

from datetime import date, timedelta

import numpy as np
import pytest

from heatloss.day.collectors import weak_collectors
from heatloss.day.dirt import dirt_of
from heatloss.day.gains import NightShares
from service.pipeline.traces import sun_at
from service.plant.loading import load_plant

LOOPS, DAYS = 16, 30


def sawtooth(rate, round_d):
    """Loop 0 is never washed."""
    random = np.random.default_rng(5)
    age_d = (np.arange(DAYS)[:, None] + random.permutation(LOOPS)) % round_d + 0.5
    age_d[:, 0] = 25 + np.arange(DAYS)
    dirt = 1 - np.exp(-rate * age_d)
    level = (1 - dirt) * random.normal(1, 0.015, LOOPS) * random.normal(1, 0.006, dirt.shape)
    return dirt, level / np.median(level, axis=1, keepdims=True)


@pytest.mark.parametrize(("rate", "round_d", "every"), [(0.003, 12, 1), (0.008, 7, 1), (0.005, 14, 2)])
def test_the_dirt_that_all_loops_have_on_average_follows_from_their_washes(small, rate, round_d, every):
    true, level = sawtooth(rate, round_d)
    sunny = np.arange(0, DAYS, every)
    found = dirt_of(small.plant.field, sunny, level[sunny], np.zeros((sunny[-1] + 1, LOOPS), bool))
    assert found.loss.mean() == pytest.approx(true[sunny].mean(), rel=0.2)
    assert np.flatnonzero(found.missed).tolist() == [0]


def test_a_recorded_wash_counts_although_the_gains_hardly_show_it(small):
    level, washed = sawtooth(0.001, 40)[1], np.zeros((DAYS, LOOPS), bool)
    washed[DAYS - 2, 3] = True
    found = dirt_of(small.plant.field, np.arange(DAYS), level, washed)
    assert (found.last_wash[3], found.loss[-1, 3] < 0.005) == (DAYS - 2, True)


def test_one_day_gives_a_figure_for_every_loop(small):
    found = dirt_of(small.plant.field, np.zeros(1, int), sawtooth(0.005, 9)[1][:1], np.zeros((1, LOOPS), bool))
    assert (found.loss.argmax(), bool(np.isfinite(found.loss).all())) == (0, True)


def test_no_night_before_a_recorded_trim_speaks_for_a_day_after_it():
    shares = np.ones((6, 2))
    shares[5] = 1.2
    known = NightShares(np.arange(6), shares, [(4, 0)])
    assert known.settings_on(np.array([3, 5])).tolist() == [[1, 1], [1.2, 1]]


@pytest.mark.parametrize("lasts", [0, 1])
def test_the_days_show_whether_a_nights_own_share_lasts(lasts):
    shares = np.random.default_rng(2).normal(1, 0.03, (DAYS + 1, LOOPS))
    by_day = 1 + lasts * (shares[:-1] - 1)
    found = NightShares(np.arange(DAYS + 1), shares, []).on(np.arange(DAYS), 1 / by_day)
    assert np.std(found / by_day) < 0.012


@pytest.mark.parametrize(
    ("gains", "named"), [((0.95, 1.06, 0.89, 1.05), []), ((1, 1.01, 0.85, 1), [2]), ((0.7, 1, 0.7, 1), [0, 2])]
)
def test_the_zigzag_of_a_sensors_error_is_no_weak_collector(gains, named):
    whole = np.random.default_rng(1).normal(1, 0.005, (10, LOOPS, 4))
    whole[:, 0] *= gains
    assert (
        sorted(one.collector for one in weak_collectors(whole, np.stack([whole] * 2, axis=3), 0 * whole[0] + 0.01))
        == named
    )


def test_an_east_west_axis_follows_the_suns_height_at_noon(small, tmp_path):
    """At an equinox the sun stands the latitude's angle from straight up, and all day as seen along such an axis."""
    noon_ns = np.datetime64(date(2025, 3, 20), "ns").astype(np.int64) + (12 * 3600 + 450) * 10**9
    times_ns = noon_ns + np.array([-2, 0, 2]) * int(timedelta(hours=1).total_seconds()) * 10**9
    times_ns += 737 * 10**9  # the plant lies 3.07° west
    (path := tmp_path / "plant.toml").write_text('axis = "east-west"\n' + small.path.read_text("utf-8"), "utf-8")
    assert sun_at(load_plant(path), times_ns).tracking_deg == pytest.approx([37.23] * 3, abs=0.3)
    assert np.sign(sun_at(small.plant, times_ns).tracking_deg.round()).tolist() == [-1, 0, 1]
