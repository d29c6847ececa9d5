"""Uncertain SISO systems: response bands, step metrics, stability margins and probabilities.

The names in `__all__` are public, and load on first use. No module here shares a name with one
of them, since importing that module would hide the function.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "UncertainSystem": "system",
    "bode_bands": "bands",
    "instability_probability": "instability",
    "load_system": "system_files",
    "performance_metrics": "metrics",
    "random_system": "examples",
    "stability_margin": "margins",
    "step_band": "bands",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
