"""Array types, and statistics that pass over NaN without a warning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

Z95 = 1.96
MAD_TO_SIGMA = 1.4826


def median(values: Floats, axis: int = 0) -> Floats:
    """Median of the values that are not NaN; NaN where there is none."""
    if values.shape[axis] == 0:
        return np.full(values.sum(axis).shape, np.nan)
    axis %= values.ndim
    ordered = values.transpose(*range(axis), *range(axis + 1, values.ndim), axis).copy()
    ordered.sort()
    size = ordered.shape[-1]
    shape = ordered.shape[:-1]
    flat = ordered.reshape(-1, size)
    count = size - np.isnan(flat).sum(axis=1)
    rows = np.arange(len(flat))
    return np.asarray((flat[rows, (count - 1) // 2] + flat[rows, count // 2]) / 2).reshape(shape)


def spread(values: Floats, axis: int = 0) -> Floats:
    """Standard deviation judged from the median absolute deviation, so that outliers do not count."""
    return MAD_TO_SIGMA * median(np.abs(values - np.expand_dims(median(values, axis), axis)), axis)


def mean(values: Floats, weights: Floats | float = 1.0, axis: int = 0) -> Floats:
    """Weighted mean of the values that are not NaN; NaN where there is none."""
    missing = np.isnan(weighted := values * weights)
    total = np.where(missing, 0.0, weights).sum(axis)
    return np.asarray(np.where(missing, 0.0, weighted).sum(axis) / np.where(total > 0, total, np.nan))


def runs(mask: Bools) -> list[tuple[int, int]]:
    """Start and end (exclusive) of each stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def location(values: Floats, axis: int = 0) -> Floats:
    """Tukey's biweight: as steady as a mean on clean data, and blind to outliers."""
    centre = median(values, axis)
    reach = np.expand_dims(4.7 * spread(values, axis), axis) + 1e-12
    for _ in range(3):
        distance = (values - np.expand_dims(centre, axis)) / reach
        centre = mean(values, np.clip(1 - distance**2, 0, None) ** 2, axis)
    return centre
