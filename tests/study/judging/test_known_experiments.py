"""Whole studies whose summaries are known in advance, from Giesy, Crespo and Kenny's problems."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import relbench


def test_a_hundred_trials_at_one_in_a_billion_meet_their_exact_expectations():
    results = relbench.run_study("affine-1e-9", "conditional-sphere", 100_000, 100, workers=1)
    row = next(results.summary.itertuples())
    pf, psi, cov = stats.norm.sf(5.9978), stats.chi2.sf(5.9978**2, 4), 0.05404
    assert abs(row.rel_bias) < 3 * cov / math.sqrt(100)
    assert abs(row.rel_std - cov) < 3 * cov / math.sqrt(2 * 99)
    close = np.count_nonzero(abs(results.trials["pf"] / pf - 1) <= 0.1)
    assert stats.binomtest(int(close), 100, 0.935).pvalue > 0.003
    assert stats.binomtest(round(100 * row.coverage), 100, 0.952).pvalue > 0.003
    # At equal width the "+ 1 / n" of Clopper-Pearson cancels, to a part in a thousand.
    limit = (1 - pf) / (psi - pf)
    assert abs(row.eta_n - limit) < 3 * row.eta_n_se + 0.001 * limit < 0.02 * limit
    assert abs(row.eta_n_mse - limit) < 3 * row.eta_n_mse_se


@pytest.mark.parametrize(
    ("pf", "eta_n", "eta_a"),
    [(0.01, 17.396, 4.474), (0.005, 31.792, 6.313), (stats.norm.sf(3.25), 221.34, 23.44)],
)
def test_conditional_sampling_in_the_plane_has_its_exact_efficiencies(pf, eta_n, eta_a):
    beta = stats.norm.isf(pf)
    psi = math.exp(-(beta**2) / 2)

    def width(n):
        k = n * pf / psi
        return psi * (stats.beta.ppf(0.975, k + 1, n - k) - stats.beta.ppf(0.025, k, n - k + 1))

    budgets = [1000, round(optimize.brentq(lambda n: width(n) - pf / 10, 100, 1e6))]
    case = relbench.affine_case(2, beta)
    study = relbench.run_study(case, "conditional-sphere", budgets, 1000, workers=1)
    short, long = study.summary.itertuples()
    # The exact values take the width at the expected count; the mean width is 0.1 % less.
    assert abs(short.eta_a - eta_a) < 3 * short.eta_a_se + 0.001 * eta_a < 0.006 * eta_a
    assert abs(long.eta_n - eta_n) < 3 * long.eta_n_se + 0.001 * eta_n < 0.006 * eta_n
