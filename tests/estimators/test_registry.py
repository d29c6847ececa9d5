import math

import pytest

from relbench import Estimate, InputError, ModelError, estimate
from relbench.estimators.registry import resolve_method


def crude(problem, n, rng, share=1.0):
    return float((problem.g(rng.standard_normal((int(share * n), problem.dim))) <= 0).mean())


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("monte-carl", "did you mean 'monte-carlo'"),
        ("subset:p1=0.2", "did you mean 'p0'"),
        ("subset:0.2", "name=value"),
        ("subset:p0=much", "must be a number"),
        ("form:starts=1.5", "whole number"),
        ("monte-carlo:target_cov=5", "between 0 and 1"),
        ("mine.py", "name the function"),
        ("missing.py:f", "no file"),
        (lambda problem: 0, r"\(problem, n, rng\)"),
        (3, "a name or a function"),
    ],
)
def test_bad_methods(spec, cause):
    with pytest.raises(InputError, match=cause):
        resolve_method(spec)


def test_spellings_of_one_method_share_a_label_and_so_a_stream():
    spellings = [
        "conditional-box:space=physical,starts=3",
        "Conditional_Box: starts = 3.0, space=PHYSICAL",
    ]
    assert {resolve_method(spec).label for spec in spellings} == {spellings[0]}


def test_a_function_is_counted_by_the_bench_and_takes_options():
    boastful = estimate("affine-2d", lambda *given: Estimate(crude(*given), evaluations=1), 500)
    assert boastful.evaluations == 500 and math.isnan(boastful.low)
    assert estimate("affine-2d", f"{__file__}:crude:share=0.5", 500).evaluations == 250


def test_a_function_that_misbehaves():
    with pytest.raises(InputError, match="must return pf"):
        estimate("affine-2d", lambda problem, n, rng: (1, 2))
    with pytest.raises(ModelError, match="ZeroDivisionError"):
        estimate("affine-2d", lambda problem, n, rng: 1 / 0)


def test_an_entry_point_is_a_method(tmp_path, monkeypatch):
    (tmp_path / "their_library.py").write_text("def guess(problem, n, rng):\n    return n / 1000\n")
    record = tmp_path / "their_library-1.0.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: their-library\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[relbench.methods]\ntheirs = their_library:guess\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert estimate("affine-2d", "theirs", 250).pf == 0.25
