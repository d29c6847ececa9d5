"""Time for each evaluation of g, on one core, beside OpenTURNS' version of the same method.

OpenTURNS gets a symbolic function, and moves all the chains of a level as one block.
"""

import math

import openturns as ot
import pytest

from relbench import load_case
from relbench.estimators.registry import resolve_method
from relbench.kernels.streams import Stream, cell_key

BETAS = {"affine-4d": 3, "affine-1e-9": 5.9978}


def trials(case, method, n, count):
    """A function that runs whole trials, pilots and intervals included, and their evaluations."""
    problem = load_case(case).problem
    prepared = resolve_method(method).prepare(problem)

    def run():
        return [prepared.run(problem, n, Stream(cell_key(1), trial)) for trial in range(count)]

    return run, run()


def openturns(case, build):
    """A function that runs `build(event)` with a fixed seed, and its evaluations."""
    ot.TBB.Disable()
    formula = f"{BETAS[case] * math.sqrt(103)} - 10*a - b - c - d"
    g = ot.SymbolicFunction(list("abcd"), [formula])
    output = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(4)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)

    def run():
        ot.RandomGenerator.SetSeed(1)
        algorithm = build(event)
        algorithm.run()
        return algorithm.getResult()

    assert run().getProbabilityEstimate() > 0
    return run, g.getEvaluationCallsNumber()


@pytest.mark.parametrize("n", [20_000, 200_000])
def test_subset_on_affine_1e_9(side_by_side, n):
    def build(event):
        algorithm = ot.SubsetSampling(event)
        algorithm.setMaximumOuterSampling(10)
        algorithm.setBlockSize(n // 100)
        return algorithm

    ours, results = trials("affine-1e-9", "subset", n, 2_000_000 // n)
    work = sum(result.evaluations for result in results)
    side_by_side(ours, work, {"OpenTURNS": (*openturns("affine-1e-9", build), 30)})


@pytest.mark.parametrize("case", BETAS)
def test_directional(side_by_side, case):
    def build(event):
        algorithm = ot.DirectionalSampling(event)  # every root, in steps of 1, as ours
        algorithm.setMaximumOuterSampling(1000)
        algorithm.setMaximumCoefficientOfVariation(-1.0)
        return algorithm

    ours, results = trials(case, "directional", 20_000, 100)
    work = sum(result.evaluations for result in results)
    side_by_side(ours, work, {"OpenTURNS": (*openturns(case, build), 30)})
