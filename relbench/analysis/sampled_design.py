"""The design problem on one fixed sample, and its local solution.

Harajli, Rockafellar and Royset minimise C(x) over x, z_0 and z_1 ... z_n subject to

    z_0 + sum(w_j z_j) / (n (1 - alpha)) <= 0,    z_j >= L(x, v_j) - z_0,    z_j >= 0.

For given x the best z_0 is a weighted quantile and z_j = (L_j - z_0)+. Putting those in leaves the
same problem in x alone, with one constraint: the sample's superquantile is at most 0. So the work
grows linearly with n, and a gradient needs only the points of the tail.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from relbench.analysis.design_space import DesignSpace, describe
from relbench.analysis.mixture import Mixture
from relbench.analysis.superquantile import upper_quantile
from relbench.errors import InputError, ModelError
from relbench.kernels.streams import Stream

_STEP = 1e-6  # of a variable's size, for differences
_ROUNDS, _ITERATIONS, _REPAIRS = 4, 40, 8


@dataclass(frozen=True)
class Candidate:
    x: np.ndarray
    cost: float
    superquantile: float

    @property
    def rank(self) -> tuple[float, float]:
        """Feasible designs come first, by cost; then the others, by how far they miss."""
        return max(self.superquantile, 0.0), self.cost


class SampledDesign:
    """The constraint on `count` points from `density`, which serve every design."""

    def __init__(
        self,
        space: DesignSpace,
        density: Mixture,
        alpha: float,
        count: int,
        stream: Stream,
        *,
        sobol: bool,
    ) -> None:
        u, log_weights = density.points(count, stream, sobol=sobol)
        self.space, self.mass = space, (1 - alpha) * count
        self.points, self.weights = space.problem.to_physical(u), np.exp(log_weights)
        if self.weights.sum() < self.mass:
            raise InputError(
                f"the weights are degenerate: their mean, {self.weights.mean():.3g}, is below the "
                f"allowed probability {1 - alpha:.3g}, so the sampled constraint would accept every "
                "design; move the sampling density towards the original one"
            )
        self._last: tuple[bytes, Candidate, np.ndarray, float] | None = None

    def losses(self, x: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        try:
            return -self.space.at(x).g_physical(self.points if points is None else points)
        except ModelError as error:
            raise ModelError(f"at the design {describe(self.space.names, x)}: {error}") from error

    def candidate(self, x: np.ndarray) -> Candidate:
        return self._state(x)[0]

    def _state(self, x: np.ndarray) -> tuple[Candidate, np.ndarray, float]:
        if self._last is None or self._last[0] != x.tobytes():
            losses = self.losses(x)
            threshold = upper_quantile(losses, self.weights, self.mass)
            value = threshold
            if math.isfinite(threshold):
                value += float(self.weights @ np.maximum(losses - threshold, 0)) / self.mass
            self._last = (
                x.tobytes(),
                Candidate(x, float(self.space.cost(x)), value),
                losses,
                threshold,
            )
        return self._last[1:]

    def _neighbours(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A step up and a step down each variable, inside the bounds, and the distances between."""
        steps = np.diag(_STEP * self._sizes(x))
        up, down = np.minimum(x + steps, self.space.upper), np.maximum(x - steps, self.space.lower)
        return up, down, np.diag(up - down)

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        span = self.space.upper - self.space.lower
        return np.minimum(np.maximum(np.abs(x), 1e-4 * span), span)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Of the superquantile: the tail's mean slope of the loss."""
        _, losses, threshold = self._state(x)
        tail = np.flatnonzero(losses >= threshold)
        shares, level = self.weights[tail] / self.mass, losses[tail] == threshold
        shares[level] = (1 - shares[~level].sum()) / level.sum()
        points, (up, down, distances) = self.points.T[:, tail].T, self._neighbours(x)
        with np.errstate(invalid="ignore"):
            rises = [
                shares @ (self.losses(a, points) - self.losses(b, points))
                for a, b in zip(up, down, strict=True)
            ]
        return np.nan_to_num(rises / distances, posinf=0, neginf=0)

    def _cost_slope(self, x: np.ndarray) -> np.ndarray:
        up, down, distances = self._neighbours(x)
        return (self.space.cost(up) - self.space.cost(down)) / distances

    def solve(self, start: np.ndarray) -> Candidate:
        """The best design met by sequential quadratic programming, restarted while that pays."""
        best = self.candidate(start)
        for _ in range(_ROUNDS):
            if not math.isfinite(best.superquantile):
                break
            before, best = best, self._descend(best)
            if np.abs((best.x - before.x) / self._sizes(best.x)).max() < 1e-4:
                break
        return best

    def _descend(self, start: Candidate) -> Candidate:
        """One run of SLSQP, in units in which the variables and both gradients are of size 1."""
        lower, upper, sizes, seen = (
            self.space.lower,
            self.space.upper,
            self._sizes(start.x),
            [start],
        )
        money = float(np.linalg.norm(self._cost_slope(start.x) * sizes)) or abs(start.cost) or 1.0
        loss = float(np.linalg.norm(self.slope(start.x) * sizes)) or abs(start.superquantile) or 1.0

        def design(y: np.ndarray) -> np.ndarray:
            return np.clip(start.x + np.nan_to_num(y) * sizes, lower, upper)

        def margin(y: np.ndarray) -> float:
            seen.append(self.candidate(design(y)))
            return float(np.clip(-seen[-1].superquantile / loss, -1e12, 1e12))

        end = optimize.minimize(
            lambda y: (float(self.space.cost(design(y))) - start.cost) / money,
            np.zeros(len(sizes)),
            jac=lambda y: self._cost_slope(design(y)) * sizes / money,
            method="SLSQP",
            bounds=optimize.Bounds((lower - start.x) / sizes, (upper - start.x) / sizes),
            constraints={
                "type": "ineq",
                "fun": margin,
                "jac": lambda y: -self.slope(design(y)) * sizes / loss,
            },
            options={"maxiter": _ITERATIONS, "ftol": 1e-10},
        )
        seen.append(self._repair(design(end.x), 1e-11 * loss))
        return min(seen, key=lambda each: each.rank)

    def _repair(self, x: np.ndarray, room: float) -> Candidate:
        """Newton steps to the safe side of the constraint, which SLSQP meets only to a tolerance."""
        for attempt in range(_REPAIRS):
            excess = self.candidate(x).superquantile
            if not 0 < excess < math.inf:
                break
            slope = self.slope(x)
            blocked = np.where(slope > 0, x <= self.space.lower, x >= self.space.upper)
            direction = np.where(blocked, 0, slope * self._sizes(x) ** 2)
            if not direction.any():
                break
            step = (excess + room * 10**attempt) * direction / (slope @ direction)
            x = np.clip(x - step, self.space.lower, self.space.upper)
        return self.candidate(x)
