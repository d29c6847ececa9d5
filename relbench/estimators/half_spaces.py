"""Normal probabilities of intersections and unions of half-spaces, accurate in the tail."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

_NODES = 1 << 14


@lru_cache(maxsize=8)
def _rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Fixed nodes and weights for a standard normal expectation."""
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    if dim == 1:
        nodes = np.linspace(-9, 9, _NODES)[:, None]
        weights = np.exp(-(nodes[:, 0] ** 2) / 2)
        return nodes, weights / weights.sum()
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dim, rng=0).random(_NODES) + 2.0**-31), np.full(_NODES, 1 / _NODES)


def intersection_probability(normals: np.ndarray, offsets: np.ndarray, axis: np.ndarray) -> float:
    """P[normals @ u >= offsets], for unit normals and a unit `axis` that points into the region.

    Each line along the axis crosses the region in an interval, whose probability is exact. The
    lines are summed by quadrature across the few other directions that the normals span.
    """
    along = normals @ axis
    left, sizes, _ = np.linalg.svd(normals - np.outer(along, axis), full_matrices=False)
    across = (left * sizes)[:, sizes > 1e-9]
    nodes, weights = _rule(across.shape[1])
    needed = offsets - nodes @ across.T
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = needed / np.where(along == 0, 0.0, along)
    start = np.nanmax(ends[:, along >= 0], axis=1, initial=-np.inf)
    stop = ends[:, along < 0].min(axis=1, initial=np.inf)
    mass = np.where(start > 0, ndtr(-start) - ndtr(-stop), ndtr(stop) - ndtr(start))
    return float(weights @ np.maximum(mass, 0))


def union_probability(alphas: ArrayLike, betas: ArrayLike) -> float:
    """P[any alpha @ u >= beta]: the sum of what each half-space adds to the likelier ones."""
    order = np.argsort(betas)
    normals, offsets = np.asarray(alphas, float)[order], np.asarray(betas, float)[order]
    total = 0.0
    for i in range(len(order)):
        signs = np.append(-np.ones(i), 1.0)
        total += intersection_probability(
            signs[:, None] * normals[: i + 1], signs * offsets[: i + 1], normals[i]
        )
    return min(total, 1.0)
