"""Models with no value far out, where wide samples and long rays go but the variables never do."""

import math
from functools import wraps
from typing import Any

import numpy as np

from relbench.errors import ModelError
from relbench.model.limit_states import Model
from relbench.model.problem import Problem

NEGLIGIBLE = 1e-4  # of P_F: NaN on less probability than this is no error
UNKNOWN = 1e-9  # stands in for P_F until there is a better guess


def forgiving(problem: Problem) -> Problem:
    """The problem with NaN where a one-point Python model raises an error such as math.sqrt's.

    That lets it stray as far as a formula can. A declared meaning of NaN does not cover errors.
    """

    def guarded(function: Any) -> Model:
        @wraps(function)
        def call(*point: Any, **named: Any) -> Any:
            try:
                return function(*point, **named)
            except (ValueError, ArithmeticError):
                return math.nan

        return Model(call, vectorized=False)

    states = problem.limit_states
    plain = [name for name, state in states.items() if not (state.vectorized or state.address)]
    if not plain or problem.on_nan != "error":
        return problem
    return problem.with_limit_states({**states, **{n: guarded(states[n].source) for n in plain}})


def refuse_nan(problem: Problem, point: np.ndarray) -> None:
    """Raise the error that shows a point with no value, in the problem's own words."""
    problem.g(point)
    raise ModelError(f"the limit state was NaN, but not again, at {problem.to_physical(point)}")
