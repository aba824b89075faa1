"""Solves P′(λ) = z on every edge at once, for families with no closed form."""

from collections.abc import Callable

import numpy as np

from priceflow.validation.arrays import Array

_MAGNITUDE = np.int64(2**63 - 1)
_EPSILON = np.finfo(float).eps


def _halfway(low: Array, high: Array) -> Array:
    """The float midway between two by rank, so that 64 bisections close any bracket, even an infinite one."""
    ranks = [np.where(bits < 0, -(bits & _MAGNITUDE), bits) for bits in (low.view(np.int64), high.view(np.int64))]
    middle = (ranks[0] >> 1) + (ranks[1] >> 1) + (ranks[0] & ranks[1] & 1)
    return np.copysign(np.abs(middle).view(np.float64), middle)


def invert(
    gradient: Callable[[Array], Array],
    curvature: Callable[[Array], Array],
    target: Array,
    start: Array,
    bounds: tuple[Array, Array],
) -> Array:
    """Newton's method inside a shrinking bracket. The result is strictly inside `bounds`."""
    flow, low, high = (np.broadcast_to(a, target.shape).copy() for a in (start, *bounds))
    active = np.isfinite(target)
    last = np.full(target.shape, np.inf)
    with np.errstate(all="ignore"):
        for iteration in range(200):
            excess, slope = gradient(flow) - target, curvature(flow)
            # An overflow far out, which may show as NaN or as zero, is past the root.
            excess = np.where(np.isnan(excess) | ~(slope > 0), np.copysign(np.inf, flow - start), excess)
            high, low = np.where(excess > 0, flow, high), np.where(excess < 0, flow, low)
            step = np.where(np.isfinite(slope), excess / slope, np.nan)
            size, trial = np.abs(step), flow - step
            # Near a pole Newton's steps are tiny although the root is far: the excess must be small too.
            room = np.minimum(flow - bounds[0], bounds[1] - flow)
            settled = (size <= 4 * _EPSILON * np.abs(flow)) & (size < 0.25 * room)
            active &= ~(settled | (np.abs(excess) <= 2 * _EPSILON * np.abs(target)))
            inside = (low < trial) & (trial < high)
            bisect = active & ~(inside & ((size <= 0.5 * last) | np.isinf(high - low)))
            if bisect.any():
                # Halving by value is quicker on a modest bracket. What is left by then spans many decades.
                by_value = np.isfinite(high - low) & (iteration < 10)
                middle = np.where(by_value, 0.5 * low + 0.5 * high, _halfway(low, high))
                trial = np.where(bisect, middle, trial)
                active &= (low < trial) & (trial < high)
            if not active.any():
                break
            last = np.where(bisect, np.inf, size)
            flow = np.where(active, trial, flow)
    return np.where(np.isfinite(target) & ~active, flow, np.nan)
