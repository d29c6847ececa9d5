import math
from importlib import import_module

import pytest

from relbench.papers.collection import PAPERS
from relbench.papers.findings import compared


@pytest.mark.parametrize(
    ("published", "computed", "exact", "errors", "outcome"),
    [
        ("6", 6.313, 6.313, {}, "agrees"),
        ("6.0", 6.313, 6.313, {}, "differs"),
        ("5.72e-4", 5.77e-4, None, {}, "differs"),
        ("5.72e-4", 5.77e-4, None, {"standard_error": 2e-6}, "agrees"),
        # Our own noise is no excuse for a published value where the exact one is known.
        ("5.72e-4", 5.75e-4, 5.77e-4, {"standard_error": 2e-6}, "differs"),
        ("5.72e-4", 5.77e-4, 5.77e-4, {"published_error": 2e-6}, "agrees"),
        ("1,442,695,000", 1_442_695_000.2, None, {}, "agrees"),
        ("1.0", 1.1, 1.0, {"standard_error": 0.02}, "wrong"),
        ("1.0", math.nan, 1.0, {}, "wrong"),
        ("1.0", math.inf, 1.0, {}, "wrong"),
        ("1.0", math.inf, None, {}, "differs"),
        (None, 1.1, 1.0, {"standard_error": 0.04}, "verified"),
        (None, 1.1, None, {}, "shown"),
    ],
)
def test_outcome_follows_from_rounding_and_errors(published, computed, exact, errors, outcome):
    assert compared("x", published, computed, exact, **errors).outcome == outcome


@pytest.mark.parametrize("paper", PAPERS)
def test_every_paper_has_its_module(paper):
    assert callable(import_module(f"relbench.papers.{paper.replace('-', '_')}").reproduce)
