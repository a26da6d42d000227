"""Compiled passes over sparse rows.

A border arrives flat, with its pattern in `starts` and `touched`; both are empty for a dense border.
`non_zeros` and `n_effects` are the `extent`s of `values` and `effects`. Indices are cast to unsigned,
which spares numba a check for negative ones.
"""

from collections.abc import Sized

import numpy as np

from spvmp.arrays import Array
from spvmp.linalg.kernels.compiled import Kernel
from spvmp.linalg.kernels.prefetching import prefetch

# A group's numbers are sent for this many rows before they are needed.
_AHEAD = 8


@Kernel
def add_root_products(
    columns: Array, values: Array, non_zeros: Sized, w: Array, h: Array, half: Array, linear: Array
) -> None:
    """Add C'h to `linear`, and to `half` a matrix that sums with its transpose to C'WC."""
    for i in range(len(values)):
        for j in range(len(non_zeros)):
            column, weighted = np.uint32(columns[i, j]), w[i] * values[i, j]
            linear[column] += h[i] * values[i, j]
            half[column, column] += 0.5 * weighted * values[i, j]
            for k in range(j):
                half[column, np.uint32(columns[i, k])] += weighted * values[i, k]


@Kernel
def add_root_sums(columns: Array, values: Array, non_zeros: Sized, h: Array, linear: Array) -> None:
    """Add C'h to `linear`."""
    for i in range(len(values)):
        for j in range(len(non_zeros)):
            linear[np.uint32(columns[i, j])] += h[i] * values[i, j]


@Kernel
def add_level_products(
    columns: Array,
    values: Array,
    non_zeros: Sized,
    n_effects: Sized,
    codes: Array,
    effects: Array,
    ancestral: Array,
    w: Array,
    h: Array,
    low: int,
    high: int,
    starts: Array,
    touched: Array,
    own: Array,
    border: Array,
    linear: Array,
) -> None:
    """Add the rows of groups `low` to `high` to their blocks, borders and linear terms."""
    width, split = len(n_effects), ancestral.shape[1]
    dense_length = len(border) // (len(own) * width)
    # Picked without a branch, which would be mispredicted half the time.
    picked, count = np.empty(len(codes) + 1, np.uint32), 0
    for row in range(len(codes)):
        picked[count] = row
        count += (codes[row] >= low) & (codes[row] < high)
    for turn, i in enumerate(picked[:count]):
        soon = codes[picked[min(turn + _AHEAD, count - 1)]]
        prefetch(linear, soon, width)
        prefetch(own, soon, width * width)
        prefetch(border, soon, width * dense_length)
        g = np.intp(np.uint32(codes[i]))
        length = starts[g + 1] - starts[g] if len(starts) else dense_length
        first = (starts[g] if len(starts) else g * length) * width
        for a in range(width):
            weighted = w[i] * effects[i, a]
            linear[g, a] += h[i] * effects[i, a]
            for b in range(width):
                own[g, a, b] += weighted * effects[i, b]
            for b in range(split):
                border[first + a * length + b] += weighted * ancestral[i, b]
        for j in range(len(non_zeros)):
            slot = split + columns[i, j]
            if len(starts):
                slot = np.searchsorted(touched[starts[g] : starts[g + 1]], columns[i, j])
            weighted = w[i] * values[i, j]
            for a in range(width):
                border[np.uint64(first + a * length + slot)] += weighted * effects[i, a]


@Kernel
def root_moments(
    columns: Array,
    values: Array,
    non_zeros: Sized,
    mean: Array,
    covariance: Array,
    means: Array,
    variances: Array,
) -> None:
    for i in range(len(values)):
        total, spread = 0.0, 0.0
        for j in range(len(non_zeros)):
            column = np.uint32(columns[i, j])
            total += values[i, j] * mean[column]
            inner = 0.5 * covariance[column, column] * values[i, j]
            for k in range(j):
                inner += covariance[column, np.uint32(columns[i, k])] * values[i, k]
            spread += inner * values[i, j]
        means[i], variances[i] = total, 2 * spread


@Kernel
def add_level_moments(
    columns: Array,
    values: Array,
    non_zeros: Sized,
    n_effects: Sized,
    codes: Array,
    effects: Array,
    ancestral: Array,
    starts: Array,
    touched: Array,
    mean: Array,
    own: Array,
    border: Array,
    slopes: Array,
    anchor: Array,
    means: Array,
    variances: Array,
) -> None:
    """Add a level's mean and variance, and twice its covariance with the ancestors and the root."""
    width, split = len(n_effects), ancestral.shape[1]
    dense_length = len(border) // (len(own) * width)
    for i in range(len(codes)):
        g, soon = codes[i], codes[min(i + _AHEAD, len(codes) - 1)]
        prefetch(mean, soon, width)
        prefetch(own, soon, width * width)
        prefetch(border, soon, width * dense_length)
        if g < 0:
            continue
        length = starts[g + 1] - starts[g] if len(starts) else dense_length
        first = (starts[g] if len(starts) else g * length) * width
        cross = 0.0
        for a in range(width):
            means[i] += effects[i, a] * mean[g, a]
            for b in range(width):
                cross += 0.5 * effects[i, a] * own[g, a, b] * effects[i, b]
            for b in range(split):
                cross += effects[i, a] * border[first + a * length + b] * ancestral[i, b]
        for j in range(len(non_zeros)):
            column = columns[i, j]
            slot = split + column
            if len(starts):
                pattern = touched[starts[g] : starts[g + 1]]
                slot = np.searchsorted(pattern, column)
                if slot == length or pattern[slot] != column:
                    # A pair of groups that no fitted row had, so its covariance was not kept.
                    for a in range(width):
                        for k in range(length):
                            covariance = slopes[first + a * length + k] * anchor[column, pattern[k]]
                            cross += effects[i, a] * covariance * values[i, j]
                    continue
            for a in range(width):
                cross += effects[i, a] * border[np.uint64(first + a * length + slot)] * values[i, j]
        variances[i] += 2 * cross
