"""Time for each evaluation with a point set, beside SciPy's generator of the same kind."""

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

from relbench import load_case
from relbench.estimators.registry import resolve_method
from relbench.kernels.streams import Stream, cell_key

N, SLOPE = 1 << 18, np.array([10.0, 1, 1, 1])
ENGINES = {
    "sobol": lambda: qmc.Sobol(4).random(N // 16),
    "halton": lambda: qmc.Halton(4).random(N // 16),
    "latin-hypercube": lambda: qmc.LatinHypercube(4).random(N // 16),
    "latin-hypercube:reduce_correlation=true": lambda: qmc.LatinHypercube(4, strength=2).random(
        127**2
    ),
}


@pytest.mark.parametrize("method", ENGINES)
def test_point_set(method, side_by_side):
    problem = load_case("affine-4d").problem
    prepared = resolve_method(method).prepare(problem)

    def ours():
        return prepared.run(problem, N, Stream(cell_key(1)))

    def scipy():
        return np.count_nonzero(ndtri(ENGINES[method]()) @ SLOPE >= 3 * np.linalg.norm(SLOPE))

    side_by_side(
        ours, ours().evaluations, {"SciPy": (scipy, len(ENGINES[method]()), None)}, rounds=5
    )
