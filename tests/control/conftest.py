from pathlib import Path

import pytest

from relbench import distribution
from relbench.control import UncertainSystem, load_system


@pytest.fixture(scope="session")
def servo():
    return load_system(Path(__file__).parents[1] / "fixtures" / "system-format-1.toml")


@pytest.fixture(scope="session")
def system():
    """system(numerator, denominator, names): each variable is uniform from 0.5 to 1.5."""

    def build(numerator, denominator, names="a", **others):
        variables = dict.fromkeys(names, distribution("uniform", lower=0.5, upper=1.5)) | others
        return UncertainSystem(variables, numerator=numerator, denominator=denominator)

    return build
