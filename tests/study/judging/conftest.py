"""Studies made of drawn numbers, whose true bias, spread and coverage are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from relbench.study.results import Results


class Drawn:
    """Each method gives the trial columns of one cell; `study` and `row` judge them."""

    def __init__(self):
        self.rng = np.random.default_rng(1)

    def normal(self, trials=1000, *, truth=1e-3, cov=0.1, bias=0.0, width=1.0):
        std = cov * abs(truth) if truth else cov
        pf = truth * (1 + bias) + std * self.rng.standard_normal(trials)
        half = width * stats.norm.isf(0.025) * std
        return {"pf": pf, "low": pf - half, "high": pf + half}

    def counts(self, truth, trials=1000, n=10_000):
        k = self.rng.binomial(n, truth, trials)
        low = np.where(k > 0, stats.beta.ppf(0.025, k, n - k + 1), 0)
        high = np.where(k < n, stats.beta.isf(0.025, k + 1, n - k), 1)
        return {"pf": k / n, "low": low, "high": high}

    def study(self, *cells, meta=None, **facts):
        blank = {"low": np.nan, "high": np.nan, "evaluations": 10_000, "setup_evaluations": 0}
        blank |= {"seconds": 1e-3, "status": "ok", "message": ""}
        known = {"quantity": "pf", "reference": 1e-3, "reference_se": 0.0, "deterministic": False}
        known |= {"skipped": "", "case_fingerprint": "f"}
        keys = [{"case": f"c{i}", "method": "m", "n": 10_000} for i in range(len(cells))]
        trials = [
            pd.DataFrame(key | {"trial": np.arange(len(cell["pf"]))} | blank | cell)
            for key, cell in zip(keys, cells, strict=True)
        ]
        table = pd.DataFrame([key | known | facts for key in keys])
        return Results(pd.concat(trials, ignore_index=True), table, meta or {})

    def row(self, cell, **facts):
        return next(self.study(cell, **facts).summary.itertuples())


@pytest.fixture
def drawn():
    return Drawn()
