import numpy as np
import pytest
from scipy import linalg

import relbench
from relbench.analysis.pounding import peak_closing

G, TIMES = 386.09, 0.02 * np.arange(1000)


def closing_by_floors(record, k1, k2, damping):
    """The same scheme in physical coordinates, with no modes."""
    paths = []
    for storeys, k in ((5, k1), (3, k2)):
        eye = np.eye(storeys)
        stiffness = k * (2 * eye - np.eye(storeys, k=1) - np.eye(storeys, k=-1)) / 0.25
        stiffness[-1, -1] /= 2
        drag = damping * linalg.sqrtm(stiffness).real * 0.02
        inverse = np.linalg.inv(eye + drag)
        now, before, path = np.zeros(storeys), np.full(storeys, -record[0] * 0.02**2 / 2), []
        for ground in record:
            push = 2 * now - (eye - drag) @ before - 0.02**2 * (stiffness @ now + ground)
            now, before = inverse @ push, now
            path.append(now[:3])
        paths.append(np.array(path))
    return max((paths[0] - paths[1]).max(), 0)


@pytest.mark.parametrize(
    ("record", "damping", "excess", "step"),
    [
        (0.4 * G * np.sin(2 * np.pi * TIMES), 0.05, -1.10295507937, 60),
        (0.4 * G * np.sin(2 * np.pi * TIMES), 0.0, 3.90845319962, 711),
        (np.full(1000, -0.4 * G), 0.05, -5.67245266896, 35),
        (np.full(1000, -0.4 * G), 0.0, -3.88191908957, 35),
    ],
)
def test_deterministic_checks_of_a_40_digit_solver(record, damping, excess, step):
    peak, when = peak_closing(record, 57.44, 105.93, damping)
    assert (peak - 20, when) == (pytest.approx(excess, abs=1e-10), step)


def test_the_step_load_in_either_direction():
    problem = relbench.load_case("pounding").problem.with_constants({"k1": 90, "damping": 0.02})
    expected = [20 - closing_by_floors(np.full(1000, -a * G), 90, 105.93, 0.02) for a in (0.5, -1)]
    assert problem.compiled
    np.testing.assert_allclose(problem.g_physical([[0.5], [-1]]), expected, rtol=1e-10)


def test_white_noise_records():
    problem = relbench.load_case("pounding-white-noise").problem
    x = problem.sample(3, np.random.default_rng(1))
    expected = [20 - closing_by_floors(G * row[0] * row[1:], 57.44, 105.93, 0.05) for row in x]
    assert problem.compiled and problem.dim == 1001
    np.testing.assert_allclose(problem.g_physical(x), expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["pounding", "pounding-white-noise"])
def test_an_unstable_time_step_is_an_error(name):
    problem = relbench.load_case(name).problem.with_constants({"k1": 700})
    with pytest.raises(relbench.ModelError, match="NaN"):
        problem.g(np.zeros(problem.dim))
