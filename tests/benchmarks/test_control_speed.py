"""The cost of response bands: the missile's, and against the number of parameters."""

import time

import control
import numpy as np
import pytest

from relbench.control import bode_bands, load_system, random_system, stability_margin, step_band


def seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def test_missile_bands(benchmark, record):
    bode_bands("missile", 1), step_band("missile", 1), stability_margin("two-mass-a")
    benchmark.pedantic(bode_bands, ["missile"])
    bode = seconds(lambda: bode_bands("missile"))
    record("Bode band, 50 frequencies", f"{bode:.2f} s", f"5 s {'met' if bode <= 5 else 'MISSED'}")
    record("step band, 50 times", f"{seconds(lambda: step_band('missile')):.2f} s")
    record("margin", f"{seconds(lambda: stability_margin('missile')):.2f} s")


def test_step_response_of_one_system(side_by_side):
    missile = load_system("missile")
    points = missile.nominal * np.random.default_rng(1).uniform(0.5, 1.5, (20_000, 4))
    models = [control.tf(*missile.coefficients(point)) for point in points[:100]]

    def theirs():
        return [control.step_response(model, [0, 1]).outputs[1] for model in models]

    side_by_side(
        lambda: missile.step_response(1, points),
        len(points),
        {"python-control": (theirs, 100, None)},
    )


@pytest.mark.parametrize("parameters", [2, 4, 8, 12, 16, 20])
def test_cost_against_parameters(benchmark, record, parameters):
    system, frequencies = random_system(parameters), np.geomspace(0.1, 10, 20)
    benchmark.pedantic(lambda: (bode_bands(system, 1), step_band(system, 1)))
    bode = seconds(lambda: bode_bands(system, frequencies)) / 40
    step = seconds(lambda: step_band(system, [1, 5, 20])) / 3
    record(
        f"a CDF at order {system.order}: Bode, step", f"{1e3 * bode:.0f} ms, {1e3 * step:.0f} ms"
    )
