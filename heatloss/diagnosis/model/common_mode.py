"""What many loops share in one hour, and so says nothing of any one: the level, and the header.

Each is a robust regression on the innovations, so faults that are already known do not move it, however many there are.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.model.intact import FEWEST_LOOPS, IntactField
from heatloss.origin import Assumed, Measured
from tof.arrays import Floats, Ints, location, mean, median, spread


@dataclass(frozen=True)
class Constants:
    fewest_spans: Assumed = 4  # for a level; with fewer, the receiver model stands alone
    fewest_spans_in_subfield: Assumed = 24
    header_sigma: Assumed = 0.15  # of the header's loss and delay in one hour, against their usual values
    header_k: Assumed = 0.03  # of one loop against those
    outlier_sigmas: Measured = 4.685  # Tukey's biweight, at 95% efficiency


C = Constants()


def hourly_level(intact: IntactField, drop_k: Floats, model_k: Floats, unmetered: bool) -> Floats:
    """The typical span's drop over the model's, (loops, windows, spans), from the spans between a loop's own sensors.

    Each span's own mean over the night is taken out first, or the level would move as loops come and go.
    """
    level = _pooled(intact, drop_k / model_k, unmetered)
    own_k = median(drop_k - level * model_k, axis=1)[:, None]
    hourly = _pooled(intact, (drop_k - own_k) / model_k, unmetered)
    nightly = mean(drop_k / model_k - hourly, axis=1)[:, None]
    level = hourly + _pooled(intact, nightly, unmetered, otherwise=0.0)
    level[..., 0] = level[..., 1]
    return np.asarray(level)


def _pooled(intact: IntactField, values: Floats, unmetered: bool, otherwise: float = 1.0) -> Floats:
    """What a span shares with all, with the same span of like loops, and with its subfield.

    Without a meter a subfield's flow is wrong in its own way at each place and hour, so each place has a level there.
    """

    def over_all(loops: Ints | slice, fewest: float, none: float) -> Floats:
        flat = (values - level)[loops].swapaxes(1, 2).reshape(-1, values.shape[1])
        return np.where(np.isfinite(flat).sum(axis=0) >= fewest, location(flat), none)[:, None]

    def by_place(loops: Ints) -> Floats:
        rest = (values - level)[loops]
        return np.where(np.isfinite(rest).sum(axis=0) >= FEWEST_LOOPS, location(rest), 0)

    level, subfield = np.zeros_like(values), intact.field.subfield_index
    level += over_all(slice(None), C.fewest_spans, otherwise)
    for loops in intact.comparable:
        level[loops] += by_place(loops)
    for loops in intact.subfields if len(intact.subfields) > 1 else ():
        level[loops] += over_all(loops, C.fewest_spans if unmetered else C.fewest_spans_in_subfield, 0.0)
        for alike in intact.comparable if unmetered else ():
            if len(both := alike[subfield[alike] == subfield[loops[0]]]) >= FEWEST_LOOPS:
                level[both] += by_place(both)
    return level


def header_mode_k(intact: IntactField, innovation_k: Floats, loss_k: Floats, delay_k: Floats) -> Floats:
    """The header's temperature in each hour, and how much more than usual it cooled and delayed the oil.

    All are (loops, windows), of the span that begins in the header. NaN where too few loops were measured.
    """
    mode_k, loss_k, delay_k = np.zeros_like(innovation_k), _smoothed(intact, loss_k), _smoothed(intact, delay_k)
    for loops in (loops for loops in intact.subfields if len(loops) >= FEWEST_LOOPS):
        shapes = np.stack(np.broadcast_arrays(1.0, loss_k[loops], delay_k[loops]), axis=2)
        shapes[..., 1:] -= np.nan_to_num(median(shapes[..., 1:]))
        centre_k = median(innovation_k[loops])
        scale_k = np.hypot(C.header_k, C.header_sigma * np.linalg.norm(shapes[..., 1:], axis=2))  # far loops move most
        prior_sigma = np.array([1.0, C.header_sigma, C.header_sigma])
        fitted = robust_fit(shapes / scale_k[..., None], (innovation_k[loops] - centre_k) / scale_k, prior_sigma)
        enough = np.isfinite(innovation_k[loops]).sum(axis=0) >= FEWEST_LOOPS
        mode_k[loops] = np.where(enough, centre_k + (shapes * fitted).sum(axis=2), np.nan)
    return mode_k


def _smoothed(intact: IntactField, values_k: Floats) -> Floats:
    """Along each header whose order is stated. One loop's own value has its first sensor's errors in it."""
    smooth_k = values_k.copy()
    for header in intact.field.headers:
        if len(header.loops) >= 2 * FEWEST_LOOPS and header.places.max():
            curves, own_k = np.vander(header.places / header.places.max(), 4), values_k[header.loops]
            filled_k = np.where(own_k != 0, own_k, np.nan)
            fitted = robust_fit(np.repeat(curves[:, None], own_k.shape[1], 1), filled_k, np.full(4, 100.0), gently=True)
            smooth_k[header.loops] = curves @ fitted.T
    return smooth_k


def robust_fit(design: Floats, values: Floats, prior_sigma: Floats, gently: bool = False) -> Floats:
    """Ridge regression for each window, of (rows, windows) on (rows, windows, coefficients), with Tukey's weights.

    It starts from zero, so a block of outliers cannot draw the fit. `gently` uses Cauchy's weights, which drop no row.
    """
    known = np.isfinite(values) & np.isfinite(design).all(axis=2)
    design, fitted = np.where(known[..., None], design, 0), np.zeros(design.shape[1:])
    for _ in range(4):
        residual = np.where(known, values - (design * fitted).sum(axis=2), np.nan)
        sigma = np.fmax(spread(residual), 1e-3)
        far = np.nan_to_num(residual / (C.outlier_sigmas * sigma)) ** 2
        weighted = (
            design * (known * (1 / (1 + 4 * far) if gently else np.clip(1 - far, 0, 1) ** 2) / sigma**2)[..., None]
        )
        normal = np.einsum("rwa,rwb->wab", weighted, design) + np.diag(prior_sigma**-2.0)
        fitted = np.linalg.solve(normal, np.einsum("rwa,rw->wa", weighted, np.nan_to_num(values))[..., None])[..., 0]
    return fitted
