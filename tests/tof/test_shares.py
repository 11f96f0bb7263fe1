import numpy as np
import pytest

from tof.flow.shares import Share, carried_level


@pytest.mark.parametrize(("sigma", "metered", "level"), [(0.1, True, 1.0), (0.01, True, 0.7), (0.1, False, 0.7)])
def test_loose_timings_do_not_overrule_a_meter(sigma, metered, level):
    assert carried_level(Share(np.full(8, 0.7), np.full(8, sigma)), np.ones(8), metered) == pytest.approx(level)
