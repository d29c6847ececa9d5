"""The kernels of directional and line sampling: every root on a block of rays, and their mass.

A ray is base + t * direction. With no `axis`, rays leave the origin in random directions and t has
a chi distribution. With one, they are lines along it through random points, and t is normal.
"""

import math

import numpy as np

from relbench.kernels.boundary import DIM, block_size, evaluate
from relbench.kernels.jit import kernel
from relbench.kernels.maths import normal_cdf
from relbench.kernels.streams import fill_normal, fill_uniform

TOLERANCE = 1e-4  # the width, in standard deviations, to which a root is bracketed
_MAX_ROUNDS = 60  # a bracket at least halves in three rounds

# The sums that `scan` keeps. TOTAL and SAFE each begin three: the rays' failing or safe mass, to the
# powers 1, 2 and 4. CROWDED is the mass of the short stretches that lie close together.
RAYS, ROOTS, CROWDED, TOTAL, SAFE, SUMS = 0, 1, 2, 3, 6, 9

# The rows of a table of brackets: its ends and their g; the Illinois factors on those g; the width
# two rounds ago.
_LOW, _HIGH, _G_LOW, _G_HIGH, _DAMP_LOW, _DAMP_HIGH, _WIDTH = range(7)


@kernel
def chi_tail(dim: int, radius: float) -> float:
    """P(|U| > radius) in `dim` dimensions, as a finite sum that starts from its largest power."""
    x = radius * radius / 2
    if x <= 0:
        return 1.0
    total = math.erfc(math.sqrt(x)) if dim % 2 else 0.0
    power = dim / 2 - 1
    if power < 0:
        return total
    log_term = power * math.log(x) - x - math.lgamma(power + 1)
    if log_term < -700 and x < power:
        return 1.0
    term = math.exp(log_term)
    while power >= 0:
        total += term
        term *= power / x
        power -= 1
    return min(total, 1.0)


@kernel
def _interpolate(low: float, high: float, g_low: float, g_high: float) -> float:
    part = g_low / (g_low - g_high)
    return low + (high - low) * (part if 0 <= part <= 1 else 0.5)


@kernel
def _narrow(
    gate: np.ndarray,
    base: np.ndarray,
    direction: np.ndarray,
    owners: np.ndarray,
    table: np.ndarray,
    brackets: int,
    budget: int,
) -> int:
    """Close all brackets together, by the Illinois rule with bisection where it is slow.

    Only the width ends a search, so a jump or a badly scaled g cannot fake convergence.
    Returns the evaluations used, or -1 after a fault.
    """
    dim, width = base.shape
    block, values, trials = np.empty((dim, width)), np.empty(width), np.empty(width)
    active = np.empty(width, np.int64)
    spent = 0
    for first in range(0, brackets, width):
        count = min(width, brackets - first)
        for i in range(count):
            active[i] = first + i
        for turn in range(_MAX_ROUNDS):
            count = min(count, budget - spent)
            if count == 0:
                break
            for i in range(count):
                row = table[active[i]]
                low, high = row[_LOW], row[_HIGH]
                t = _interpolate(
                    low, high, row[_G_LOW] * row[_DAMP_LOW], row[_G_HIGH] * row[_DAMP_HIGH]
                )
                if turn % 3 == 0:
                    if turn and high - low > row[_WIDTH] / 4:
                        t = (low + high) / 2
                    row[_WIDTH] = high - low
                t = min(max(t, low + TOLERANCE / 2), high - TOLERANCE / 2)
                trials[i], ray = t, owners[active[i]]
                for j in range(dim):
                    block[j, i] = base[j, ray] + t * direction[j, ray]
            if not evaluate(gate, block, count, values):
                return -1
            spent += count
            still = 0
            for i in range(count):
                row = table[active[i]]
                end = np.int64((values[i] <= 0) != (row[_G_LOW] <= 0))
                # Anderson and Bjorck's factor makes the next step land on the other side.
                factor = 1 - values[i] / row[_G_LOW + end]
                row[_DAMP_HIGH - end] *= factor if 0 < factor <= 1 else 0.5
                row[_LOW + end], row[_G_LOW + end], row[_DAMP_LOW + end] = trials[i], values[i], 1.0
                active[still] = active[i]
                still += row[_HIGH] - row[_LOW] > TOLERANCE
            count = still
    return spent


@kernel
def _add_ray(
    dim: int, failing: bool, roots: np.ndarray, count: int, step: float, sums: np.ndarray
) -> None:
    """Add the probability of a ray's stretches to the sums; `dim` is 0 for a line.

    The shifted grid meets a stretch of length w < step with probability w / step, so one that it
    does meet stands for step / w of them. That is exact unless short stretches lie side by side.
    """
    failed, safe = 0.0, 0.0
    start, below, above = -math.inf, 0.0, 1.0  # the probabilities on either side of `start`
    for k in range(count + 1):
        stop, under, over = math.inf, 1.0, 0.0
        if k < count:
            stop = roots[k]
            tail = chi_tail(dim, stop) if dim else normal_cdf(-abs(stop))
            under, over = (tail, 1 - tail) if stop < 0 else (1 - tail, tail)
        mass = under - below if under < 0.5 else above - over
        unseen = 0.0
        if stop - start < step:
            unseen = mass * (step / max(stop - start, TOLERANCE) - 1)
            before = k > 1 and start - roots[k - 2] < 2 * step
            if before or (k + 1 < count and roots[k + 1] - stop < 2 * step):
                sums[CROWDED] += mass + unseen
        failed += mass + unseen if failing else -unseen
        safe += -unseen if failing else mass + unseen
        start, below, above, failing = stop, under, over, not failing
    for first, total in ((TOTAL, failed), (SAFE, safe)):
        sums[first] += total
        sums[first + 1] += total * total
        sums[first + 2] += (total * total) ** 2


@kernel
def _aim(state: np.ndarray, axis: np.ndarray, base: np.ndarray, direction: np.ndarray) -> None:
    """Draw a block of rays."""
    dim, width = base.shape
    drawn = base if axis.size else direction
    fill_normal(state, drawn.reshape(dim * width))
    along = np.zeros(width)
    for j in range(dim):
        row, other = drawn[j], direction[j]
        for i in range(width):
            along[i] += row[i] * other[i]
    if not axis.size:
        for i in range(width):
            along[i] = 1 / math.sqrt(along[i])
    for j in range(dim):
        row = drawn[j]
        if axis.size:
            for i in range(width):
                row[i] -= along[i] * axis[j]
        else:
            for i in range(width):
                row[i] *= along[i]


@kernel
def scan(
    state: np.ndarray,
    gate: np.ndarray,
    axis: np.ndarray,
    g_origin: float,
    near: float,
    far: float,
    step: float,
    budget: int,
    sums: np.ndarray,
) -> bool:
    """Spend up to `budget` evaluations on rays searched from `near` to `far`. False after a fault.

    Each ray has its own randomly shifted grid. Beyond the grid's ends nothing is taken to change.
    """
    dim = gate[DIM]
    first = 1 if axis.size else 0  # node 0 is the origin, which lines do not pass through
    width, cells = block_size(dim), math.ceil((far - near) / step) + 1 + first
    base, direction = np.zeros((dim, width)), np.zeros((dim, width))
    for j in range(axis.size):
        for i in range(width):
            direction[j, i] = axis[j]
    block, shifts, roots = np.empty((dim, width)), np.empty(width), np.empty(cells)
    t, g = np.zeros((cells + 1, width)), np.empty((cells + 1, width))
    table, owners = np.empty((cells * width, 7)), np.empty(cells * width, np.int64)
    changes = np.empty(width, np.int64)
    for i in range(width):
        g[0, i] = g_origin
    left, rays = budget, 0
    while True:
        # Keep back twice what the roots of a ray have cost so far.
        on_roots = (budget - left - cells * rays + 8) / (rays + 1)
        count = min(width, int(left / (cells + 2 * on_roots)))
        if count == 0:
            return True
        _aim(state, axis, base, direction)
        fill_uniform(state, shifts)
        for node in range(1, cells + 1):
            here = t[node]
            for i in range(count):
                here[i] = min(max(near + (node - 1 - first + shifts[i]) * step, near), far)
            for j in range(dim):
                row, start, heading = block[j], base[j], direction[j]
                for i in range(count):
                    row[i] = start[i] + here[i] * heading[i]
            if not evaluate(gate, block, count, g[node]):
                return False
        left -= count * cells

        for i in range(count):
            changes[i] = 0
        for node in range(first, cells):
            before, after = g[node], g[node + 1]
            for i in range(count):
                changes[i] += (before[i] <= 0) != (after[i] <= 0)
        brackets = 0
        for i in range(count):
            for node in range(first, cells if changes[i] else 0):
                if (g[node, i] <= 0) != (g[node + 1, i] <= 0):
                    row, owners[brackets] = table[brackets], i
                    row[_LOW], row[_HIGH] = t[node, i], t[node + 1, i]
                    row[_G_LOW], row[_G_HIGH] = g[node, i], g[node + 1, i]
                    row[_DAMP_LOW] = row[_DAMP_HIGH] = 1.0
                    brackets += 1
        spent = _narrow(gate, base, direction, owners, table, brackets, left)
        if spent < 0:
            return False
        left -= spent

        done = 0
        for i in range(count):
            for k in range(changes[i]):
                row = table[done + k]
                roots[k] = _interpolate(row[_LOW], row[_HIGH], row[_G_LOW], row[_G_HIGH])
            done += changes[i]
            if changes[i]:
                _add_ray(0 if first else dim, g[first, i] <= 0, roots, changes[i], step, sums)
            else:
                whole = TOTAL if g[first, i] <= 0 else SAFE
                for k in range(3):
                    sums[whole + k] += 1
        rays += count
        sums[RAYS] += count
        sums[ROOTS] += brackets
