"""Reliability sensitivities: whose scatter the failure probability comes from."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import solve_triangular

from relbench.estimators.design_points import STARTS, DesignPoint, design_points
from relbench.estimators.differences import value_and_gradient
from relbench.estimators.form import first_order
from relbench.estimators.least_distance import least_distance
from relbench.estimators.point_sets import normal_blocks
from relbench.kernels.streams import Stream, cell_key
from relbench.model.catalogue import load_case
from relbench.model.problem import Problem

if TYPE_CHECKING:
    from pathlib import Path

    from relbench.model.case import Case

_NODES = 1 << 14


@dataclass(frozen=True)
class RegionSensitivities:
    """One failure region alone, at its design point `x`.

    `pf` is its first-order probability. `directions` is a unit vector: positive for a variable
    that drives failure by rising, like a load, and negative for a resistance.
    """

    limit_state: str
    beta: float
    pf: float
    x: dict[str, float]
    directions: dict[str, float]
    shares: dict[str, float]


@dataclass(frozen=True)
class Sensitivities:
    """`shares` by variable sum to 1, over all `regions` together. `pf` is FORM's."""

    shares: dict[str, float]
    regions: tuple[RegionSensitivities, ...]
    pf: float
    evaluations: int
    status: str = "ok"
    message: str = ""


def sensitivities(case: "str | Path | Case | Problem", *, starts: int = STARTS) -> Sensitivities:
    """Each variable's share of dP_F / dV, for V its variance in standard normal terms (Most, 2023).

    The limit state is linearised at every design point, as FORM does. For one region and
    independent variables the shares are alpha^2. For several, overlaps count once. With
    correlation, the coefficients stay fixed while one variance changes; the shares do not depend
    on the variables' order, and one is negative where more scatter would lower P_F. A variable
    that g does not use has a share of 0, correlated or not.

    They are as good as FORM is, and carry its status. With no design point they are NaN.
    """
    problem = load_case(case).problem.fork()
    found = design_points(problem, starts=starts)
    estimate = first_order(problem, found)
    regions, planes = [], []
    for point in found.points:
        normals, offsets = _planes(problem, point, found.origin_fails)
        planes.append((normals, offsets))
        direction = _by_variable(problem, point.alpha)
        regions.append(
            RegionSensitivities(
                point.limit_state,
                point.beta,
                1 - point.probability if found.origin_fails else point.probability,
                _named(problem, point.x),
                _named(problem, direction / np.linalg.norm(direction)),
                _named(problem, _shares(problem, [(normals, offsets)])),
            )
        )
    shares = _shares(problem, planes) if planes else np.full(problem.dim, math.nan)
    return Sensitivities(
        _named(problem, shares),
        tuple(regions),
        estimate.pf,
        problem.evaluations,
        estimate.status,
        estimate.message,
    )


def _named(problem: Problem, values: np.ndarray) -> dict[str, float]:
    return dict(zip(problem.names, (values + 0.0).tolist(), strict=True))


def _by_variable(problem: Problem, normal: np.ndarray) -> np.ndarray:
    """A gradient in u, as one in the correlated normals z = L u, which belong to the variables."""
    if problem.cholesky is not None:
        normal = solve_triangular(problem.cholesky, normal, lower=True, trans="T")
    return np.where(np.abs(normal) < 1e-6 * np.abs(normal).max(), 0.0, normal)  # the search's noise


def _planes(
    problem: Problem, point: DesignPoint, origin_fails: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The region beyond a design point, as normals @ u >= offsets."""
    sign = -1.0 if origin_fails else 1.0
    normals, offsets = sign * point.alpha[None], np.array([abs(point.beta)])
    if point.smooth and (problem.system == "parallel") != origin_fails:
        values, gradients = value_and_gradient(problem.probe, point.u)
        slopes = np.linalg.norm(gradients, axis=0)
        if (usable := np.isfinite(values + slopes) & (slopes > 0)).any():
            normals = -sign * (gradients[:, usable] / slopes[usable]).T
            offsets = normals @ point.u + sign * values[usable] / slopes[usable]
    return normals, offsets


def _shares(problem: Problem, regions: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """dP / dV_i is half the integral of n_i z_i phi over the union's boundary, with n its normal.

    Each plane is integrated over the part that bounds its own region and lies in no other. The
    nodes are symmetric, so a plane that is wholly exposed comes out exactly.
    """
    normals, offsets = (np.concatenate(part) for part in zip(*regions, strict=True))
    owners = np.repeat(np.arange(len(regions)), [len(region[1]) for region in regions])
    members = owners[:, None] == np.arange(len(regions))
    basis = np.linalg.svd(normals, full_matrices=False)[2]
    reduced = normals @ basis.T
    nodes = np.hstack(list(normal_blocks("sobol", len(basis), _NODES, Stream(cell_key(0))))).T
    nodes = np.vstack([nodes, -nodes])
    factor = np.eye(problem.dim) if problem.cholesky is None else problem.cholesky
    logs, terms = np.empty(len(offsets)), np.empty_like(normals)
    for k, (normal, offset) in enumerate(zip(reduced, offsets, strict=True)):
        own = (owners == owners[k]) & (np.arange(len(owners)) != k)
        # Where the plane is cut by others of its region, the nodes move to the part that is left.
        shift = _nearest_on_plane(normal, offset, reduced[own], offsets[own])
        across = nodes - np.outer(nodes @ normal, normal)
        points = across + shift
        # Of two planes that coincide, the earlier one counts.
        slack = np.where((np.arange(len(owners)) <= k) | own, -1e-6, 1e-6)
        inside = (points @ reduced.T - offsets < slack) @ members.astype(np.float32) == 0
        exposed = inside[:, owners[k]] & (inside.sum(axis=1) == 1)
        weights = exposed * np.exp(-across @ shift)
        logs[k] = -shift @ shift / 2
        terms[k] = _by_variable(problem, normals[k]) * (factor @ (weights @ points @ basis))
    total = np.exp(logs - logs.max()) @ terms
    if abs(total.sum()) < 1e-6 * _NODES:  # at beta = 0 no variance moves P_F: take the limit
        total = _by_variable(problem, normals[0]) * (factor @ normals[0])
    return total / total.sum()


def _nearest_on_plane(
    normal: np.ndarray, offset: float, others: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The point of a plane nearest the origin with others @ u >= bounds, if there is one."""
    foot = offset * normal
    if not len(others):
        return foot
    step = least_distance(others - np.outer(others @ normal, normal), bounds - others @ foot)
    return foot + step if np.linalg.norm(step) < 20 else foot
