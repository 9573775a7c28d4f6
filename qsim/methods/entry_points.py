"""Loading what an installed package offers through an entry point."""

import importlib.machinery
import importlib.metadata
import importlib.util
from typing import Any

from qsim.core.errors import InputError


def load(point: importlib.metadata.EntryPoint) -> Any:
    """The object that `point` names. Raises InputError if another file hides its package.

    Python looks in a script's own folder first, so a user's `closures.py` is found in place of the
    installed package `closures`. That file is not run.
    """
    package, _, inside = point.module.partition(".")
    spec = importlib.util.find_spec(package) if inside else None
    if spec is not None and spec.has_location:
        folders = list(spec.submodule_search_locations or ())
        if not importlib.machinery.PathFinder.find_spec(inside.partition(".")[0], folders):
            hiding = folders[0] if folders else spec.origin
            if not _is_installed(point, str(spec.origin)):
                raise InputError(
                    f"{hiding} hides the installed package {package!r}; rename or move it"
                )
    return point.load()


def _is_installed(point: importlib.metadata.EntryPoint, origin: str) -> bool:
    """Whether the file belongs to the entry point's own distribution, which is then at fault."""
    files = (point.dist.files if point.dist else None) or ()
    return any(str(file.locate()) == origin for file in files)
