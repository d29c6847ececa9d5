"""Digests that change when a case or a method does, so that old trials are never mixed with new."""

import hashlib
import re
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from relbench.estimators.method import BoundMethod
from relbench.model.case import Case
from relbench.model.families import FAMILIES
from relbench.model.family import Family
from relbench.model.marginal import Distribution
from relbench.study.describing import describe

_PACKAGE = Path(__file__).parents[1]
_CORE = ("kernels", "model", "estimators")
_QUANTILES = [(i + 0.37) / 8 for i in range(-48, 48)]  # off 0, where rounding errors would show


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def _variable(variable: Distribution) -> object:
    """Its family and parameters; or, like a histogram that has neither, its quantiles."""
    if isinstance(variable, Family) and variable.family.startswith((*FAMILIES, "scipy.")):
        return variable.family, describe(sorted(variable.parameters.items()))
    return [f"{x + 0.0:.6e}" for x in variable.from_standard(_QUANTILES)]


def _limit_state(source: Any) -> object:
    if isinstance(source, str):
        return re.sub(r"\s+", "", source).replace("**", "^")
    return describe(source)


def case_fingerprint(case: Case) -> str:
    """Of the problem's definition alone: not the machine, a path, the name or the reference.

    Baselines hold it, so it must stay the same from one release to the next.
    """
    problem = case.problem
    correlations = sorted((*sorted((a, b)), value) for a, b, value in problem.correlations if value)
    return _digest(
        [(name, _variable(each)) for name, each in problem.variables.items()],
        describe(sorted(problem.constants.items())),
        describe(correlations),
        [_limit_state(state.source) for state in problem.limit_states.values()],
        problem.system,
        problem.on_nan,
    )


@cache
def code_digest(*packages: str) -> str:
    """Of relbench's own source in these packages, and in those that every estimate runs through."""
    files = [file for name in (*_CORE, *packages) for file in (_PACKAGE / name).glob("*.py")]
    return _digest(sorted(_digest(file.read_bytes().splitlines()) for file in set(files)))


def _peer_version(label: str) -> str:
    try:
        return metadata.version(label.partition(".")[0])
    except metadata.PackageNotFoundError:
        return ""


def method_fingerprint(method: BoundMethod) -> str:
    """Of the user's code or of relbench's, with the options and a peer library's version."""
    prepare = method.method.prepare
    home = getattr(prepare, "func", prepare).__module__.split(".")
    if method.function is not None:
        code = describe(method.function)
    elif home[0] != "relbench":
        code = describe(prepare)
    else:
        version = "" if method.builtin else _peer_version(method.label)
        code = (method.method.name, code_digest(home[1]), version)
    return _digest(code, describe(dict(method.options)), method.deterministic)
