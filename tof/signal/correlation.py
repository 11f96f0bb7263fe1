"""Cross-correlation of many pairs of traces over a limited range of lags."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tof.arrays import Floats, Ints
from tof.signal.compiler import CPU_FEATURES, helper, kernel

_LANES = 8 if "+avx512f" in CPU_FEATURES else 4  # lags in one vector
_VECTORS = 8  # vectors of running sums, which all stay in registers
_REUSE = 4  # samples, one vector apart, that share each load of the downstream trace
_LAGS = _LANES * _VECTORS
_SAMPLES = _LANES * _REUSE


def _emit_lag_block(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    upstream, downstream, sums = (
        context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args, arguments, strict=True)
    )
    vector = ir.VectorType(ir.DoubleType(), _LANES)
    zeros, index = ir.Constant(vector, None), upstream.nitems.type
    lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)

    def address(array: Any, start: Any, vectors: int) -> Any:
        return builder.gep(array.data, [builder.add(start, index(vectors * _LANES))])

    def as_vector(pointer: Any) -> Any:
        return builder.bitcast(pointer, vector.as_pointer())

    running = [cgutils.alloca_once_value(builder, zeros) for _ in range(_VECTORS)]
    with (
        cgutils.for_range(builder, builder.sdiv(upstream.nitems, index(_SAMPLES))) as block,
        cgutils.for_range(builder, index(_LANES)) as lane,
    ):
        at = builder.add(builder.mul(block.index, index(_SAMPLES)), lane.index)
        later = [builder.load(as_vector(address(downstream, at, k)), align=8) for k in range(_VECTORS + _REUSE - 1)]
        for step in range(_REUSE):
            sample = builder.insert_element(zeros, builder.load(address(upstream, at, step)), ir.IntType(32)(0))
            sample = builder.shuffle_vector(sample, zeros, lane_zero)
            for k, total in enumerate(running):
                product = builder.fmul(sample, later[k + step], flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    for k, total in enumerate(running):
        builder.store(builder.load(total), as_vector(address(sums, index(0), k)), align=8)
    return context.get_dummy_value()


def _type_lag_block(context: Any, upstream: Any, downstream: Any, sums: Any) -> Any:
    """sums[k] = Σ upstream[i] · downstream[i + k] for `_LAGS` lags, on contiguous float64 arrays.

    Written as vector instructions because the compiler, left alone, loads two numbers for every product.
    """
    return types.void(upstream, downstream, sums), _emit_lag_block


_lag_block = intrinsic(_type_lag_block)


@helper
def _copy_known(source: Floats, target: Floats) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = 0.0 if np.isnan(source[i]) else source[i]


@kernel
def _correlate(pairs: Ints, upstream: Floats, downstream: Floats, first_lag: int, sums: Floats) -> None:
    padded = -(-upstream.shape[1] // _SAMPLES) * _SAMPLES
    for pair in pairs:
        early, late = np.zeros(padded), np.zeros(padded + sums.shape[1])
        _copy_known(upstream[pair], early)
        _copy_known(downstream[pair, max(first_lag, 0) :], late[max(-first_lag, 0) :])
        for lag in range(0, sums.shape[1], _LAGS):
            _lag_block(early, late[lag:], sums[pair, lag:])


def correlate(upstream: Floats, downstream: Floats, first_lag: int, lags: int) -> Floats:
    """For each row, Σ upstream[i] · downstream[i + lag] at `lags` lags from `first_lag`. NaN counts as zero."""
    sums = np.empty((len(upstream), -(-lags // _LAGS) * _LAGS))
    early, late = np.ascontiguousarray(upstream, float), np.ascontiguousarray(downstream, float)
    _correlate(len(early), early, late, first_lag, sums)
    return sums[:, :lags]


def peak_position(scores: Floats, near: Ints) -> Floats:
    """Where each row peaks, finer than one column, from the parabola through the three values around `near`."""
    top = np.clip(near, 1, scores.shape[1] - 2)
    left, middle, right = (scores[np.arange(len(scores)), top + side] for side in (-1, 0, 1))
    curvature = np.minimum(left - 2 * middle + right, -1e-30)
    return np.asarray(top + np.clip((left - right) / (2 * curvature), -1, 1))


def overlap_correlation(upstream: Floats, downstream: Floats, lags: int) -> tuple[Floats, Floats]:
    """For each row and each lag from zero: Pearson's r over the values that both have, and how many those are."""
    early_known, late_known = (np.isfinite(values).astype(float) for values in (upstream, downstream))
    count = correlate(early_known, late_known, 0, lags)
    early, late = correlate(upstream, late_known, 0, lags), correlate(early_known, downstream, 0, lags)
    per_value = 1 / np.maximum(count, 1)
    covariance = correlate(upstream, downstream, 0, lags) - early * late * per_value
    early_squares = correlate(upstream**2, late_known, 0, lags) - early**2 * per_value
    late_squares = correlate(early_known, downstream**2, 0, lags) - late**2 * per_value
    return covariance / np.sqrt(np.maximum(early_squares * late_squares, 0) + 1e-20), count
