"""Score closures against simulation or the exact solver, and check that they conform.

Each name is imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from validation.cases import load_suite
    from validation.comparing import compare
    from validation.comparison import Comparison
    from validation.conformance import CheckError, Conformance, check, parametrize_with_checks
    from validation.scoreboard import Scoreboard
    from validation.validating import validate

__all__ = [
    "CheckError",
    "Comparison",
    "Conformance",
    "Scoreboard",
    "check",
    "compare",
    "load_suite",
    "parametrize_with_checks",
    "validate",
]

_HOMES = {
    "CheckError": "conformance",
    "Comparison": "comparison",
    "Conformance": "conformance",
    "Scoreboard": "scoreboard",
    "check": "conformance",
    "compare": "comparing",
    "load_suite": "cases",
    "parametrize_with_checks": "conformance",
    "validate": "validating",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'validation' has no attribute {name!r}")
        return getattr(importlib.import_module(f"validation.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
