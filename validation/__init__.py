"""Score closures against simulation or the exact solver, and check the plug-in interface.

Each name is imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from validation.api import compare, validate
    from validation.cases import load_suite
    from validation.comparison import Comparison
    from validation.conformance.checks import CheckError
    from validation.conformance.runner import Conformance, check, parametrize_with_checks
    from validation.scoreboard import Scoreboard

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
    **dict.fromkeys(("compare", "validate"), "api"),
    "Comparison": "comparison",
    "Scoreboard": "scoreboard",
    "load_suite": "cases",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'validation' has no attribute {name!r}")
        home = _HOMES.get(name, "conformance.runner")
        return getattr(importlib.import_module(f"validation.{home}"), name)


def __dir__() -> list[str]:
    return __all__
