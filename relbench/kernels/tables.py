"""Any smooth function of a standard normal variable, as piecewise polynomials for kernels.

A table is one flat array: lower, upper, cells per unit, the number of cells; for each cell the
offset of its first piece; then the pieces, each its right end, centre, scale and coefficients.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from relbench.kernels.jit import kernel
from relbench.kernels.pointers import doubles_at, integers_at

_TERMS = 8
_PIECE = 3 + _TERMS
_HEAD = 4
_CELLS_PER_UNIT = 16
_MOST_HALVINGS = 40
_MOST_PIECES = 20_000

_NODES = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_CHECKS = np.cos(np.pi * np.array([0, 1, 3, 4, 5, 7, 8]) / _TERMS)
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_AT_CHECKS = np.vander(_CHECKS, _TERMS, increasing=True)


def tabulate(
    function: Callable[[np.ndarray], np.ndarray],
    *,
    lower: float = -12.0,
    upper: float = 12.0,
    tolerance: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Tabulate `function` of a 1-D array on [lower, upper]; the table is constant beyond.

    A piece is halved until its error is within `tolerance(values)`, by default 1e-13 of the value
    plus 1e-13 of the piece's own range. Halving stops at a jump, and at 20,000 pieces where the
    function is noisier than the tolerance.
    """
    cells = max(1, round((upper - lower) * _CELLS_PER_UNIT))
    edges = np.linspace(lower, upper, cells + 1)
    left, right = edges[:-1], edges[1:]
    done: list[np.ndarray] = []
    for halvings in range(_MOST_HALVINGS + 1):
        centre, half = (left + right) / 2, (right - left) / 2
        u = centre[:, None] + half[:, None] * np.concatenate([_NODES, _CHECKS])
        values = np.asarray(function(u.ravel()), float).reshape(u.shape)
        base, exact = values[:, _TERMS // 2, None], values[:, _TERMS:]
        fitted = (values[:, :_TERMS] - base) @ _FIT.T
        fitted[:, :1] += base
        if tolerance is None:
            allowed = 1e-13 * (np.abs(exact) + np.ptp(values, axis=1, keepdims=True)) + 1e-300
        else:
            allowed = tolerance(exact)
        split = (np.abs(fitted @ _AT_CHECKS.T - exact) > allowed).any(axis=1)
        pieces = sum(map(len, done)) + len(left) + split.sum()
        if halvings == _MOST_HALVINGS or pieces > _MOST_PIECES:
            split[:] = False
        done.append(np.column_stack([right, centre, 1 / half, fitted])[~split])
        if not split.any():
            break
        left = np.concatenate([left[split], centre[split]])
        right = np.concatenate([centre[split], right[split]])
    rows = np.concatenate(done)
    rows = rows[np.argsort(rows[:, 0])]
    rows[-1, 0] = np.inf
    first = np.searchsorted(rows[:, 0], edges, side="right")
    head = [lower, upper, cells / (upper - lower), cells]
    return np.concatenate([head, _HEAD + cells + 1 + _PIECE * first, rows.ravel()])


@kernel
def _piece(table: Any, at: Any, u: float) -> float:
    """By Estrin's scheme, whose short chains let the processor overlap successive points."""
    t = (u - table[at + np.uint64(1)]) * table[at + np.uint64(2)]
    square = t * t
    a = table[at + np.uint64(3)] + t * table[at + np.uint64(4)]
    b = table[at + np.uint64(5)] + t * table[at + np.uint64(6)]
    c = table[at + np.uint64(7)] + t * table[at + np.uint64(8)]
    d = table[at + np.uint64(9)] + t * table[at + np.uint64(10)]
    return a + square * b + square * square * (c + square * d)


@kernel
def lookup_row(address: int, source: int, count: int, target: int) -> None:
    """The tabulated function at `count` numbers, all by address. Three passes beat one loop."""
    table, u, x, starts = (
        doubles_at(address),
        doubles_at(source),
        doubles_at(target),
        integers_at(target),
    )
    lower, upper, per_unit = table[0], table[1], table[2]
    for i in range(count):
        within = min(u[i], upper) if u[i] > lower else lower
        starts[i] = np.int32(_HEAD + (within - lower) * per_unit)
    for i in range(count):
        at = np.int64(table[starts[i]])
        while u[i] > table[at]:
            at += _PIECE
        starts[i] = at
    for i in range(count):
        value = u[i]
        value = lower if value < lower else value
        x[i] = _piece(table, np.uint64(starts[i]), upper if value > upper else value)
