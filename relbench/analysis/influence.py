"""Which inputs drive a response, from a polynomial fitted to the sample itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

MOST_ROWS = 10_000
_MOST_TERMS = 1_200
_MOST_INTERACTIONS = 400


@dataclass(frozen=True)
class Importance:
    """Shares of the response's variance: explained by the input `alone`, and lost without it.

    For independent inputs they estimate Sobol's first-order and total indices, as far as the
    polynomial explains the response. Correlated inputs stand in for each other, which raises
    `alone` and lowers `total`.
    """

    input: str
    total: float
    alone: float
    rank_correlation: float


@dataclass(frozen=True)
class Influence:
    """`explained` is the share of variance that the `model` predicts at points left out of its fit."""

    explained: float
    model: str
    inputs: list[Importance]


def influence(inputs: np.ndarray, names: Sequence[str], response: np.ndarray) -> Influence:
    """Rank the inputs (one point a row), using the polynomial that predicts best."""
    count = len(response)
    varying = np.flatnonzero((inputs != inputs[:1]).any(axis=0))
    if count < 8 or not len(varying) or np.ptp(response) == 0:
        return Influence(math.nan, "none", [])
    x, y = _standardised(inputs[:, varying]), _standardised(response)
    candidates = [(_regress(x, y, terms), name) for name, terms in _bases(len(varying), count)]
    (explained, totals), model = max(
        candidates,
        key=lambda each: round(each[0][0], 6),
        default=((math.nan, np.full(len(varying), math.nan)), "none"),
    )
    ranks = _standardised(stats.rankdata(y))
    rows = {name: Importance(name, 0.0, 0.0, math.nan) for name in names}
    for j, column in enumerate(varying):
        alone = max(_regress(x[:, [j]], y, [(0,) * p for p in range(1, d + 1)])[0] for d in (1, 3))
        correlation = float(_standardised(stats.rankdata(x[:, j])) @ ranks) / count
        rows[names[column]] = Importance(names[column], float(totals[j]), alone, correlation)
    ordered = sorted(rows.values(), key=lambda row: -np.nan_to_num(row.total) - row.alone)
    return Influence(explained, model, ordered)


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    return centred / centred.std(axis=0)


def _bases(dim: int, count: int) -> list[tuple[str, list[tuple[int, ...]]]]:
    """Each model that the sample can carry, as products of inputs."""
    linear: list[tuple[int, ...]] = [(j,) for j in range(dim)]
    squares = linear + [(j, j) for j in range(dim)]
    bases = [("linear", linear), ("quadratic without interactions", squares)]
    if math.comb(dim, 2) <= _MOST_INTERACTIONS:
        quadratic = squares + list(combinations(range(dim), 2))
        cubes = quadratic + [(j, j, j) for j in range(dim)]
        bases += [("quadratic", quadratic), ("quadratic with cubes", cubes)]
    return [(name, terms) for name, terms in bases if len(terms) < min(count / 1.5, _MOST_TERMS)]


def _regress(
    x: np.ndarray, y: np.ndarray, terms: list[tuple[int, ...]]
) -> tuple[float, np.ndarray]:
    """The leave-one-out R^2, and the share of variance lost without each input's terms."""
    count = len(y)
    basis = np.column_stack([np.ones(count), *(x[:, term].prod(axis=1) for term in terms)])
    # A slight ridge makes an input that repeats another add nothing, instead of failing.
    inverse = np.linalg.inv(basis.T @ basis + 1e-9 * count * np.eye(len(terms) + 1))
    coefficients = inverse @ (basis.T @ y)
    residuals = y - basis @ coefficients
    leverage = np.minimum(((basis @ inverse) * basis).sum(axis=1), 1 - 1e-6)
    explained = 1 - float(np.mean((residuals / (1 - leverage)) ** 2))
    noise = float(residuals @ residuals) / (count - len(terms) - 1)
    totals = np.empty(x.shape[1])
    for j in range(x.shape[1]):
        own = [k + 1 for k, term in enumerate(terms) if j in term]
        gain = coefficients[own] @ np.linalg.solve(inverse[np.ix_(own, own)], coefficients[own])
        totals[j] = (gain - len(own) * noise) / max(count - len(terms) + len(own), 1)
    return max(explained, 0.0), np.clip(totals, 0, 1)
