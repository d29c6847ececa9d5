"""The vector maths against SciPy, and against mpmath where SciPy is the less accurate."""

import mpmath
import numpy as np
import pytest
from scipy import special

from relbench.kernels.jit import kernel
from relbench.kernels.maths import exp, log, normal_cdf, normal_quantile
from relbench.kernels.tables import lookup_row, tabulate

EPS = np.finfo(float).eps
RNG = np.random.default_rng(1)
ODD = [0.0, -0.0, 1.0, -1.0, 0.5, 5e-324, 1e-310, 1e308, -1e308, np.inf, -np.inf, np.nan]


@kernel
def _apply(which, x):
    out = np.empty_like(x)
    for i in range(x.size):
        if which == 0:
            out[i] = exp(x[i])
        elif which == 1:
            out[i] = log(x[i])
        elif which == 2:
            out[i] = normal_cdf(x[i])
        else:
            out[i] = normal_quantile(x[i])
    return out


@pytest.mark.parametrize(
    ("which", "reference", "x", "ulps"),
    [
        (0, np.exp, RNG.uniform(-750, 712, 50_000), 2),
        (0, np.exp, RNG.normal(size=50_000), 2),
        (1, np.log, np.exp(RNG.uniform(-744, 709, 50_000)), 2),
        (1, np.log, 1 + RNG.normal(size=50_000) * 1e-3, 3),
        # SciPy rounds x / sqrt(2) before squaring it, which costs it up to x^2 units.
        (2, special.ndtr, RNG.uniform(-6, 9, 50_000), 50),
        (3, special.ndtri, RNG.uniform(0, 1, 50_000), 8),
        (3, special.ndtri, np.exp(RNG.uniform(-700, 0, 50_000)), 8),
    ],
)
def test_matches_scipy_also_at_the_edges(which, reference, x, ulps):
    x = np.concatenate([x, ODD])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(_apply(which, x), reference(x), rtol=ulps * EPS, atol=1e-323)


def test_normal_cdf_keeps_its_relative_accuracy_in_the_far_tail():
    x = -np.linspace(0.01, 37.4, 400)
    with mpmath.workdps(40):
        exact = [float(mpmath.ncdf(mpmath.mpf(value))) for value in x]
    np.testing.assert_allclose(_apply(2, x), exact, rtol=6 * EPS)


@pytest.mark.parametrize(
    "function", [np.sinh, lambda u: np.exp(u * abs(u)), lambda u: abs(u - 0.3) + 1]
)
def test_tables_meet_their_tolerance_at_kinks_and_over_many_decades(function):
    table, u = tabulate(function), np.append(RNG.uniform(-12, 12, 3000), [-12, 12, 0.3])
    u = np.append(u, [99, -np.inf, np.nan])
    x = np.empty_like(u)
    lookup_row(table.ctypes.data, u.ctypes.data, u.size, x.ctypes.data)
    np.testing.assert_allclose(x, function(np.clip(u, -12, 12)), rtol=1e-12, atol=1e-14)
