import numpy as np
import pytest
from scipy import stats

from relbench.estimators.intervals import clopper_pearson, weighted_estimate


@pytest.mark.parametrize(
    ("failures", "n", "low", "high"),
    [
        (0, 1000, 0, 3.6820839e-3),
        (1, 1000, 2.5317487e-5, 5.5589243e-3),
        (0, 1e12, 0, 3.6888795e-12),
        (1000, 1000, 1 - 3.6820839e-3, 1),
    ],
)
def test_clopper_pearson_with_few_or_no_failures(failures, n, low, high):
    assert clopper_pearson(failures, n) == pytest.approx((low, high), rel=1e-7, abs=0)


def test_clopper_pearson_ends_leave_exactly_the_binomial_tails():
    failures = np.arange(1, 50)
    low, high = clopper_pearson(failures, 50)
    np.testing.assert_allclose(stats.binom.sf(failures - 1, 50, low), 0.025)
    np.testing.assert_allclose(stats.binom.cdf(failures, 50, high), 0.025)


def test_weights_give_the_usual_interval_when_many_count_and_warn_when_few_do():
    weights = np.random.default_rng(1).exponential(1e-6, 100_000)
    many = weighted_estimate(weights.sum(), weights @ weights, weights.size)
    assert (many.high - many.low) / 2 == pytest.approx(1.96 * stats.sem(weights), rel=1e-3)
    assert weighted_estimate(3e-6, 3e-12, 1000).status == "unsure"
    none = weighted_estimate(0, 0, 1000)
    assert none.status == "no-failures" and np.isnan(none.high)
