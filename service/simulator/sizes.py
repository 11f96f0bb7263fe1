"""How large each flaw of a simulated plant is. All are assumptions, and none is taken from the estimator."""

from dataclasses import dataclass, fields

import numpy as np

WIDEST = 3.0  # a drawn size lies between this many times less and this many times more than the usual one


@dataclass(frozen=True)
class Sizes:
    """Standard deviations from one sensor, span or loop to the next, unless a comment says otherwise."""

    offset_k: float = 0.2
    gain: float = 0.0008
    pull: float = 0.001  # the median share of the difference by which a sensor reads toward the air
    far_pulled_share: float = 0.02  # of the sensors, which are pulled five times as far
    draught: float = 0.1  # how much more the wind pulls
    per_air_k: float = 0.008  # of a transmitter
    lag_s: float = 8.0  # the mean
    misplaced_m: float = 0.6
    noise_k: float = 0.03  # of a scan
    wander_k: float = 0.012  # within a night
    nightly_k: float = 0.008
    seasonal_k: float = 0.03
    sensor_faults: float = 1.0  # how often sensors jump and drift, against the usual
    coating: float = 0.03  # of a span's emittance
    coating_ageing: float = 0.05  # the share by which all emit more than new ones
    fittings: float = 0.04  # of a loop's
    span_fittings: float = 0.06  # and of a span's
    fittings_w_m_k: float = 0.055  # the mean, along the receivers
    joints_steel: float = 0.08  # the share by which the steel exceeds the tube's
    share: float = 0.06
    nightly_share: float = 0.02
    meter: float = 0.005
    header_delay: float = 1.0  # against the usual
    header_loss: float = 1.0
    header_lumps: float = 0.35
    local_wind: float = 0.15
    shelter: float = 0.54  # the inner rows have the mast's wind over one more than this
    wet_lagging: float = 0.4  # the mean share by which wet lagging loses more
    air_tubes: float = 1.0  # how many have failed, against the field's age
    broken_tubes: float = 1.0
    hydrogen_tubes: float = 1.0
    new_faults: float = 1.0
    spill: float = 0.004  # the mean share of its light that a collector out of focus still gives its tubes
    getter_c: float = 290.0  # where a getter has given back half of its hydrogen
    getter_width_k: float = 20.0

    @classmethod
    def drawn(cls, seed: int) -> "Sizes":
        """Each on its own, evenly in its logarithm. The getter's law is not known, so its range is wide too."""
        random, usual = np.random.default_rng([seed, 13]), cls()
        sizes = {part.name: getattr(usual, part.name) * WIDEST ** random.uniform(-1, 1) for part in fields(cls)}
        return cls(**sizes | {"getter_c": random.uniform(250, 340)})
