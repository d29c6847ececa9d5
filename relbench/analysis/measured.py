"""A sampled value with its interval, and the two intervals that allow for skewed averages."""

import math
from dataclasses import dataclass

from scipy import special

Z95 = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Measured:
    """A value with its 95 % interval. `status` is as an Estimate's, and `message` says why.

    `effective_points` is (sum y)^2 / sum y^2 over the terms y of the average: how many equal
    terms would carry the same information.
    """

    value: float
    low: float = math.nan
    high: float = math.nan
    standard_error: float = math.nan
    effective_points: float = math.nan
    status: str = "ok"
    message: str = ""


def gamma_interval(mean: float, variance: float) -> tuple[float, float]:
    """For a mean of non-negative terms, most of them zero, whose estimate has this variance.

    It is the exact Poisson interval at the count mean^2 / variance (Tiwari, Clegg and Zou, 2006).
    """
    if not (variance > 0 and mean > 0):
        return mean, mean
    step = variance / mean
    count = mean / step
    return (
        step * float(special.gammaincinv(count, 0.025)),
        step * float(special.gammaincinv(count + 1, 0.975)),
    )


def skewed_interval(
    value: float, variance: float, third: float, freedom: float
) -> tuple[float, float]:
    """DiCiccio and Efron's quadratic ABC interval from the estimate's second and third cumulants.

    Student's t replaces the normal quantile, since the variance is itself estimated.
    """
    error = math.sqrt(variance)
    if not error**3 > 0:
        return value - Z95 * error, value + Z95 * error
    acceleration = third / error**3 / 6
    reach = float(special.stdtrit(max(freedom, 2), 0.975))
    low, high = (
        value + error * z / (1 - acceleration * z) ** 2
        for z in (acceleration - reach, acceleration + reach)
    )
    return low, high
