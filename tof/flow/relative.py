"""Times each loop against the typical loop of its subfield, where the archive is too coarse to time bends.

A loop with the share s of the typical flow shows at x what the typical loop shows at x / s: both the delay and the loss
go with 1 / s. So the gradient along it is the typical gradient times 1 / s. A loss and an offset also change that
gradient, but slowly; only the flow changes it in step with the rate of cooling.
"""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, location, mean, median, spread

FEWEST_LOOPS = 5
BLOCK_S = 900.0
FEWEST_BLOCKS = 8
LEAST_KNOWN = 0.9
MODEL_SIGMA = 0.012  # sensor lags and uneven steel, which do not average out
CURVATURE = 0.3  # the relation is exact only for s near 1: its error, over (1 / s − 1)²
LONGEST_MEMORY = 0.85  # of the residuals, from block to block


@dataclass(frozen=True)
class RelativeShares:
    """Of the typical loop's flow; NaN where a loop could not be compared."""

    share: Floats
    sigma: Floats  # relative


def relative_shares(
    positions_m: Floats, temperature_c: Floats, known: Floats, alike: Bools, cell_s: float
) -> RelativeShares:
    """`temperature_c` and `known` are (loops, sensors, cells). Only the loops `alike` are compared."""
    found = RelativeShares(np.full(len(alike), np.nan), np.full(len(alike), np.nan))
    if alike.sum() < FEWEST_LOOPS:
        return found
    blocks_c = _blocks(temperature_c[alike], known[alike], max(1, round(BLOCK_S / cell_s)))
    typical_c = location(blocks_c)
    used = np.isfinite(blocks_c).mean(axis=2, keepdims=True) > 0.5
    lever_m = np.where(used[..., 0], positions_m[alike], np.nan)
    lever_m = np.nan_to_num(lever_m - mean(lever_m, axis=1)[:, None])
    lever_m /= np.maximum(np.linalg.norm(lever_m, axis=1, keepdims=True), 1e-9)

    def gradient_k(values_c: Floats) -> Floats:
        return np.asarray(np.where(lever_m[..., None] != 0, lever_m[..., None] * values_c, 0).sum(axis=1))

    def middle_c(values_c: Floats) -> Floats:
        return np.asarray(np.where(used, values_c, 0).sum(axis=1) / np.maximum(used.sum(axis=1), 1))

    # The header, and the share itself, make the oil reach a loop's middle later. That moves its gradient in time.
    level, change_k = mean(typical_c) / 100, _change_by_block(typical_c)
    level -= mean(level)
    late_blocks, _ = _regress(middle_c(blocks_c - typical_c), -middle_c(change_k), level)
    typical_k = gradient_k(typical_c) - late_blocks[:, None] * gradient_k(change_k)
    slowness, sigma = _regress(gradient_k(blocks_c) - typical_k, typical_k, level)
    found.share[alike] = 1 / np.where(slowness > -0.7, 1 + slowness, np.nan)
    found.sigma[alike] = np.sqrt(sigma**2 + MODEL_SIGMA**2 + (CURVATURE * slowness**2) ** 2) * found.share[alike]
    return found


def _blocks(temperature_c: Floats, known: Floats, cells: int) -> Floats:
    """Means over triangles, so that a front which straddles two does no harm. NaN where too little was recorded."""
    middles = np.arange(cells // 2, known.shape[2], cells)
    weight = np.clip(1 - np.abs(np.arange(known.shape[2])[:, None] - middles) / cells, 0, None)
    weight /= weight.sum(axis=0)
    return np.where(known @ weight >= LEAST_KNOWN, np.nan_to_num(temperature_c) @ weight, np.nan)


def _change_by_block(typical_c: Floats) -> Floats:
    """Beside a gap, from the other side alone."""
    steps_k = np.diff(typical_c, prepend=np.nan, append=np.nan)
    return mean(np.stack([steps_k[:, 1:], steps_k[:, :-1]]))


def _regress(apart_k: Floats, typical_k: Floats, level: Floats) -> tuple[Floats, Floats]:
    """Each loop's `apart_k` on `typical_k`, beside an offset and a loss: the coefficient and its deviation.

    Generalised least squares. All loops share the noise of each block, and its memory from one block to the next.
    """
    design = np.stack(np.broadcast_arrays(typical_k, 1.0, level), axis=2)
    used = np.isfinite(apart_k) & np.isfinite(design).all(axis=2)
    enough = used.sum(axis=1) >= FEWEST_BLOCKS
    if not enough.any():
        return np.full(len(used), np.nan), np.full(len(used), np.nan)
    both = np.where(used[..., None], np.concatenate([design, apart_k[..., None]], axis=2), 0)
    noise_k, memory = np.ones(len(level)), 0.0
    for _ in range(3):
        scaled = both / noise_k[:, None]
        follows = np.pad(used[:, 1:] & used[:, :-1], ((0, 0), (1, 0)))[..., None]
        white = np.where(follows, (scaled - memory * np.roll(scaled, 1, axis=1)) / np.sqrt(1 - memory**2), scaled)
        gram = white.swapaxes(1, 2) @ white
        covariance = np.linalg.inv(gram[:, :3, :3] + 1e-9 * np.eye(3))
        fitted = covariance @ gram[:, :3, 3:]
        residual_k = np.where(used & enough[:, None], both[..., 3] - (both[..., :3] @ fitted)[..., 0], np.nan)
        usual_k = max(float(spread(residual_k.ravel())), 1e-4)
        noise_k = np.fmax(spread(residual_k), usual_k)
        pairs = mean((residual_k[:, 1:] * residual_k[:, :-1]).clip(-9 * usual_k**2, 9 * usual_k**2).ravel())
        memory = float(np.clip(np.nan_to_num(pairs) / usual_k**2, 0, LONGEST_MEMORY))
    scatter2 = (gram[:, 3, 3] - (fitted * gram[:, :3, 3:]).sum(axis=(1, 2))) / np.maximum(used.sum(axis=1) - 3, 1)
    sigma = np.sqrt(covariance[:, 0, 0] * np.maximum(scatter2, max(float(median(scatter2[enough])), 1)))
    return np.where(enough, fitted[:, 0, 0], np.nan), sigma
