"""Simulate, approximate and staff queues whose demand changes over time.

The names in `__all__`, and those of `qsim.kit`, `qsim.reports` and `qsim.terminal`, are the public
interface. Each is imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING

from qsim.core.version import __version__

if TYPE_CHECKING:
    from qsim import kit, reports, terminal
    from qsim.core.errors import (
        DoesNotFitError,
        InputError,
        LimitError,
        MethodError,
        ModelError,
        QsimError,
        QsimWarning,
    )
    from qsim.custom.model import CustomModel
    from qsim.custom.run import Run
    from qsim.demand import Fit, fit
    from qsim.diagram import show
    from qsim.examples import example
    from qsim.methods.base import Closure
    from qsim.methods.moment_closure import MomentClosure
    from qsim.methods.registry import load_plugin, register
    from qsim.model.distribution import Distribution
    from qsim.model.process import Jump, JumpProcess
    from qsim.model.spec import CustomerClass, Pool, Station
    from qsim.model.study import Study, load
    from qsim.results.estimates import Estimates
    from qsim.results.metrics import Metric
    from qsim.results.result import Result, load_result
    from qsim.results.sweep import Sweep
    from qsim.staffing import Schedule, staff
    from qsim.studies.running import run
    from qsim.studies.sweeping import sweep

__all__ = [
    "Closure",
    "CustomModel",
    "CustomerClass",
    "Distribution",
    "DoesNotFitError",
    "Estimates",
    "Fit",
    "InputError",
    "Jump",
    "JumpProcess",
    "LimitError",
    "MethodError",
    "Metric",
    "ModelError",
    "MomentClosure",
    "Pool",
    "QsimError",
    "QsimWarning",
    "Result",
    "Run",
    "Schedule",
    "Station",
    "Study",
    "Sweep",
    "__version__",
    "example",
    "fit",
    "kit",
    "load",
    "load_plugin",
    "load_result",
    "register",
    "reports",
    "run",
    "show",
    "staff",
    "sweep",
    "terminal",
]

_HOMES = {
    "core.errors": "DoesNotFitError InputError LimitError MethodError ModelError QsimError "
    "QsimWarning",
    "custom.model": "CustomModel",
    "custom.run": "Run",
    "demand": "Fit fit",
    "diagram": "show",
    "examples": "example",
    "methods.base": "Closure",
    "methods.moment_closure": "MomentClosure",
    "methods.registry": "load_plugin register",
    "model.distribution": "Distribution",
    "model.process": "Jump JumpProcess",
    "model.spec": "CustomerClass Pool Station",
    "model.study": "Study load",
    "results.estimates": "Estimates",
    "results.metrics": "Metric",
    "results.result": "Result load_result",
    "results.sweep": "Sweep",
    "staffing": "Schedule staff",
    "studies.running": "run",
    "studies.sweeping": "sweep",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'qsim' has no attribute {name!r}")
        for module, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"qsim.{module}"), name)
                return globals()[name]
        return importlib.import_module(f"qsim.{name}")


def __dir__() -> list[str]:
    return __all__
