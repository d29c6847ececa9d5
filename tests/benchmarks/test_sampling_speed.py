"""Time for each evaluation of g, on one core, beside other ways of doing the same work."""

import math
import subprocess
import sys

import numba
import numpy as np
import openturns as ot
import pytest
from scipy import stats
from scipy.special import ndtr

from relbench import load_case
from relbench.estimators.registry import resolve_method
from relbench.kernels.boundary import aligned_rows
from relbench.kernels.generator import fill_words
from relbench.kernels.streams import Stream, cell_key, fill_normal

OURS, THEIRS, BLOCK = 4_000_000, 400_000, 10_000
SLOPE, LENGTH = np.array([10.0, 1, 1, 1]), math.sqrt(103)
RNG = np.random.default_rng(1)


def ours(case, method):
    problem = load_case(case).problem
    prepared = resolve_method(method).prepare(problem)
    return lambda: prepared.run(problem, OURS, Stream(cell_key(1)))


def openturns(inputs, names, formula, experiment=None):
    """Its simulation of a symbolic function, in blocks of 10,000, on one thread."""
    ot.TBB.Disable()
    output = ot.CompositeRandomVector(
        ot.SymbolicFunction(names, [formula]), ot.RandomVector(inputs)
    )
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)

    def run():
        algorithm = ot.ProbabilitySimulationAlgorithm(
            event, experiment or ot.MonteCarloExperiment()
        )
        algorithm.setBlockSize(BLOCK)
        algorithm.setMaximumOuterSampling(THEIRS // BLOCK)
        algorithm.setMaximumCoefficientOfVariation(-1.0)
        algorithm.run()
        assert algorithm.getResult().getOuterSampling() * BLOCK == THEIRS

    return run


def openturns_affine(beta, experiment=None):
    return openturns(ot.Normal(4), list("abcd"), f"{beta * LENGTH} - 10*a - b - c - d", experiment)


@numba.njit
def plain_loop(rng, count):
    failures = 0
    for _ in range(count):
        total = 10 * rng.standard_normal() + rng.standard_normal()
        failures += total + rng.standard_normal() + rng.standard_normal() >= 3 * LENGTH
    return failures


def test_monte_carlo_on_affine_4d(side_by_side):
    def blocked_numpy():
        blocks = (RNG.standard_normal((BLOCK, 4)) for _ in range(THEIRS // BLOCK))
        return sum(np.count_nonzero(u @ SLOPE >= 3 * LENGTH) for u in blocks)

    rivals = {
        "OpenTURNS": (openturns_affine(3), THEIRS, 30),
        "blocked NumPy": (blocked_numpy, THEIRS, 10),
        "plain Numba loop": (lambda: plain_loop(RNG, OURS // 4), OURS // 4, 3),
    }
    side_by_side(ours("affine-4d", "monte-carlo"), OURS, rivals)


def test_monte_carlo_on_cantilever_beam(side_by_side):
    marginals = [ot.Normal(*pair) for pair in [(700, 180), (500, 5), (50, 2), (100, 2)]]
    marginals += [
        ot.LogNormalMuSigma(*pair).getDistribution() for pair in [(11000, 2230), (22, 4.4)]
    ]
    formula = "min(f - 6*P*L/(b*h^2), 2.5 - 4*P*L^3/(E*b*h^3))"
    rival = openturns(ot.JointDistribution(marginals), list("PLbhEf"), formula)
    side_by_side(ours("cantilever-beam", "monte-carlo"), OURS, {"OpenTURNS": (rival, THEIRS, 25)})


def test_conditional_sphere_on_affine_1e_9(side_by_side):
    psi, count = stats.chi2.sf(5.9978**2, 4), 100_000

    def numpy_with_scipy():
        failures = 0
        for _ in range(count // BLOCK):
            u = RNG.standard_normal((BLOCK, 4))
            radius = np.sqrt(stats.chi2.isf(psi * RNG.random(BLOCK), 4))
            scale = radius / np.linalg.norm(u, axis=1)
            failures += np.count_nonzero(u @ SLOPE * scale >= 5.9978 * LENGTH)
        return failures

    rivals = {"NumPy with SciPy": (numpy_with_scipy, count, 45)}
    side_by_side(ours("affine-1e-9", "conditional-sphere"), OURS, rivals)


def test_importance_on_affine_1e_9(side_by_side):
    density = ot.Normal(list(5.9978 * SLOPE / LENGTH), ot.IdentityMatrix(4))
    rival = openturns_affine(5.9978, ot.ImportanceSamplingExperiment(density))
    side_by_side(ours("affine-1e-9", "importance"), OURS, {"OpenTURNS": (rival, THEIRS, 30)})


@numba.njit
def repeat(fill, state, out, times):
    for _ in range(times):
        fill(state, out)


def test_the_samplers_floor(side_by_side):
    """For each point of four numbers: all of Monte Carlo, its normals, and their raw words."""
    state, out, times = Stream(cell_key(1)).state, aligned_rows(1, 1024)[0], OURS // 256
    parts = {
        "its normals": (lambda: repeat(fill_normal, state, out, times), OURS, None),
        "their raw words": (lambda: repeat(fill_words, state, out, times), OURS, None),
    }
    side_by_side(ours("affine-4d", "monte-carlo"), OURS, parts)


# getrusage would not do: a new process inherits its parent's peak.
PEAK = """
import pathlib, relbench
for n in (10**5, 10**8):
    print(relbench.estimate("affine-4d", "{}", n).pf)
    print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.parametrize("method", ["monte-carlo", "conditional-sphere", "importance"])
def test_memory(method, record):
    ours("affine-4d", method)()  # so that the compiler's own peak does not hide anything
    printed = subprocess.check_output([sys.executable, "-c", PEAK.format(method)], text=True)
    _, small, pf, large = map(float, printed.split())
    assert pf == pytest.approx(ndtr(-3), rel=0.011)  # four of Monte Carlo's standard errors
    record("peak at n = 1e8 over n = 1e5", f"{large / small:.3f}x", "1x")
