"""Studies made of drawn numbers, so that the report is tested without running an estimator."""

import numpy as np
import pandas as pd
import pytest

from relbench.study.results import Results


def drawn_cell(
    case="rod",
    method="sound",
    *,
    n=10_000,
    trials=1000,
    reference=1e-4,
    truth=None,
    cov=0.1,
    bias=0.0,
    width=1.0,
    crashes=0,
    skipped="",
    deterministic=False,
    quantity="pf",
    description="",
    seed=0,
):
    """Normal estimates, with intervals `width` times as wide as they should be."""
    trials = 0 if skipped else 1 if deterministic else trials
    truth = reference if truth is None else truth
    spread = np.nan if deterministic else cov * (abs(truth) or 1)
    noise = np.nan_to_num(spread) * np.random.default_rng(seed).standard_normal(trials)
    values = truth * (1 + bias) + noise
    values[:crashes] = np.nan
    crashed = np.arange(trials) < crashes
    key = {"case": case, "method": method, "n": n}
    rows = pd.DataFrame(
        {
            **key,
            "trial": np.arange(trials),
            "pf": values,
            "low": values - 1.96 * width * spread,
            "high": values + 1.96 * width * spread,
            "evaluations": n,
            "setup_evaluations": 40,
            "seconds": 1e-3,
            "status": np.where(crashed, "error", "ok"),
            "message": np.where(crashed, f"ZeroDivisionError {description}", ""),
        }
    )
    cell = {
        **key,
        "quantity": quantity,
        "reference": reference,
        "reference_se": 0.0,
        "deterministic": deterministic,
        "skipped": skipped,
        "dim": 2,
        "description": description,
        "source": description,
    }
    return rows, cell


def drawn_study(*cells, **meta):
    drawn = [drawn_cell(**{"seed": seed, **cell}) for seed, cell in enumerate(cells)]
    trials = pd.concat([rows for rows, _ in drawn], ignore_index=True)
    meta = {
        "name": "drawn",
        "seed": 4711,
        "versions": {"numpy": "9.8.7"},
        "hardware": {"processor": "Abacus"},
        **meta,
    }
    return Results(trials, pd.DataFrame([cell for _, cell in drawn]), meta)


@pytest.fixture(scope="session")
def study():
    """study(cell, ..., **meta), where each cell is a dict of `drawn_cell`'s arguments."""
    return drawn_study
