"""What directional and line sampling share: how far to search a ray, and the interval."""

import math

import numpy as np
from scipy.special import chdtri, ndtri

from relbench.errors import InputError
from relbench.estimators import ray_kernels as rk
from relbench.estimators.intervals import complement, weighted_estimate
from relbench.estimators.result import Estimate
from relbench.kernels.streams import Stream
from relbench.model.problem import Problem

RADIAL = np.empty(0)  # in place of an axis: rays from the origin
_CHUNK = 1 << 22  # evaluations in one kernel call, after which Python can see a Ctrl-C
_FEWEST_RAYS = 20


def check_step(method: str, step: float) -> None:
    if not 0.01 <= step <= 4:
        raise InputError(f"{method}: step must be between 0.01 and 4, not {step:g}")


def _span(dim: int, axis: np.ndarray, tail: float) -> tuple[float, float]:
    """The part of a ray that leaves out the probability `tail`."""
    if axis.size:
        return float(ndtri(tail / 2)), float(-ndtri(tail / 2))
    # In many dimensions nearly nothing lies close to the origin, so the first step can be long.
    near = max(math.sqrt(dim) - math.sqrt(-2 * math.log(tail / 2)), 0.0)
    return near, math.sqrt(chdtri(dim, tail / 2))


def _scan(
    problem: Problem,
    n: int,
    stream: Stream,
    axis: np.ndarray,
    g_origin: float,
    step: float,
    tail: float,
) -> np.ndarray:
    near, far = _span(problem.dim, axis, tail)
    sums = np.zeros(rk.SUMS)
    for done in range(0, n, _CHUNK):
        budget = min(_CHUNK, n - done)
        rk.scan(stream.state, problem.gate, axis, g_origin, near, far, step, budget, sums)
        problem.check()
    return sums


def sample_rays(
    problem: Problem, n: int, stream: Stream, axis: np.ndarray, g_origin: float, step: float
) -> Estimate:
    """The mean failing mass of as many rays as n allows: lines along `axis`, or `RADIAL`.

    Short pilots find the size of the answer, and so how far out the rest must look.
    """
    end = problem.evaluations + n
    tail = 1e-25
    for reach in (1e-9, 1e-25):
        pilot = _scan(problem, min(n // 25, 4000), stream, axis, g_origin, step, reach)
        rays = max(pilot[rk.RAYS], 1)
        rarer = min(abs(pilot[rk.TOTAL]), abs(pilot[rk.SAFE])) / rays
        if rarer > 100 * reach:
            tail = rarer * min(1e-4, 0.03 / math.sqrt(n))
            break
    sums = _scan(problem, end - problem.evaluations, stream, axis, g_origin, step, tail)
    return _conclude(sums, tail, _span(problem.dim, axis, tail)[1], step)


def _conclude(sums: np.ndarray, tail: float, far: float, step: float) -> Estimate:
    rays = int(sums[rk.RAYS])
    if rays == 0:
        return Estimate(math.nan, status="unsure", message="n is too small for one ray; raise n")
    mirrored = sums[rk.SAFE] < sums[rk.TOTAL]  # then the safe set is the rare one
    total, squares, fourths = sums[rk.SAFE if mirrored else rk.TOTAL :][:3].tolist()
    details = {"rays": rays, "roots": int(sums[rk.ROOTS])}
    if total <= 0:
        sought = "safe point" if mirrored else "failure"
        message = (
            f"no {sought} was seen on {rays:,} rays out to {far:.1f} standard deviations; there "
            "may be none, or it lies in a narrow range of directions"
        )
        status = "unsure" if mirrored else "no-failures"
        return Estimate(float(mirrored), status=status, message=message, details=details)
    estimate = weighted_estimate(total, squares, rays, fourths=fourths)
    # Rays can all agree, so the interval also allows for the search's own limits.
    slack = estimate.pf * rk.TOLERANCE * far / 2 + tail
    estimate = estimate.updated(
        low=max(estimate.low - slack, 0.0),
        high=min(estimate.high + slack, 1.0),
        details={**estimate.details, **details},
    )
    if sums[rk.CROWDED] / rays > (estimate.high - estimate.low) / 4:
        estimate = estimate.noting(
            f"g changes sign faster than steps of {step:g} can follow; use a smaller step", "unsure"
        )
    if rays < _FEWEST_RAYS:
        estimate = estimate.noting(f"{rays} rays are too few to judge the error", "unsure")
    return complement(estimate) if mirrored else estimate
