"""What may become of a night's traces."""

import numpy as np


def standing_c(traces_c, step_s):
    """The same sensors in oil that stands: each cools from where it began, at its own pace. Time is last."""
    random, time_s = np.random.default_rng(0), np.arange(traces_c.shape[-1]) * step_s
    cooling = np.exp(-time_s / random.uniform(18_000, 22_000, (*traces_c.shape[:-1], 1)))
    return 15 + (traces_c[..., :1] - 15) * cooling + random.normal(0, 0.03, traces_c.shape)


def replaced(traces_c, rows, start, end, how, size):
    """A copy of (rows, samples), in which a stretch of some rows is a line, a constant, a ramp or another row."""
    spoilt, along = traces_c.copy(), np.linspace(0, 1, end - start)
    for row in rows:
        first, last = traces_c[row, [start, end - 1]]
        spoilt[row, start:end] = {
            "line": first + (last - first) * along,
            "held": first,
            "constant": first + 40 * size,
            "ramp": first + 30 * size * along,
            "other": traces_c[(row + 1 + round(20 * abs(size))) % len(traces_c), start:end],
        }[how]
    return spoilt
