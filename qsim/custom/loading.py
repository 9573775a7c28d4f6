"""Reading FILE.py:NAME, as a command's model."""

import inspect
import runpy
import sys
import traceback
from pathlib import Path

from qsim.core.errors import InputError, QsimError, brief, suggest
from qsim.custom.model import CustomModel
from qsim.model.study import Study


def load_model(path: Path, name: str) -> CustomModel | Study:
    """Run a Python file, and take the model or function of this name, or else its only model."""
    if not path.is_file():
        raise InputError(f"there is no Python file {path}; check the path")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # for its neighbours; last, so that none hides a library
    # The module is never importable, so worker processes receive its functions by value.
    module = f"qsim model {path.stem.replace('.', ' ')}"
    try:
        found = runpy.run_path(str(path), run_name=module)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" at line {f.lineno} ({f.line})" for f in frames if f.filename == str(path)]
        cause = error if isinstance(error, QsimError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path} failed to load{''.join(lines[-1:])}: {cause}") from error
    models = [key for key, value in found.items() if isinstance(value, CustomModel | Study)]
    functions = [k for k, v in found.items() if inspect.isfunction(v) and v.__module__ == module]
    if not name and len(models or functions) == 1:
        (name,) = models or functions
    if not name:
        advice = suggest("", models + functions)
        raise InputError(f"name a CustomModel or a function, as in {path}:NAME; {advice}")
    if name not in found:
        raise InputError(f"{path} defines no {brief(name)}; {suggest(name, models + functions)}")
    if name not in models and not callable(found[name]):
        raise InputError(f"{name} in {path} is not a CustomModel or a function; name one that is")
    return found[name] if name in models else CustomModel(found[name])  # type: ignore[no-any-return]
