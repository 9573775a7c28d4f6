"""Writing a new plug-in package from the templates in this folder."""

import os
import re
import secrets
import shutil
import string
from importlib import resources
from pathlib import Path

from qsim.core.errors import InputError, brief
from qsim.methods import registry

_FILES = {
    "pyproject.toml": "pyproject.toml.in",
    "README.md": "README.md.in",
    "src/$module/__init__.py": "closure.py.in",
    "tests/test_$module.py": "test.py.in",
}


def write_package(name: str) -> Path:
    """Write the folder `name`, whole or not at all. Returns the path of the closure's module."""
    _check(name)
    words = re.split("[-_]", name)
    # The prefix keeps a name such as "numpy" or "queues" from replacing an installed package.
    module = "_".join(["qsim", "closure", *words]).lower()
    title = "".join(word[0].upper() + word[1:] for word in words).removesuffix("Closure")
    fields = {"name": name, "module": module, "title": f"{title}Closure"}
    fields["distribution"] = module.replace("_", "-")
    scratch = Path(f".qsim-{secrets.token_hex(6)}.part")
    try:
        for place, template in _FILES.items():
            path = scratch / string.Template(place).substitute(fields)
            text = (resources.files(__name__) / template).read_text(encoding="utf-8")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(string.Template(text).substitute(fields), encoding="utf-8")
        scratch.rename(name)
    except OSError as error:
        raise InputError(
            f"cannot write the folder {name}: {error.strerror}; fix that or work in another folder"
        ) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return Path(name, "src", module, "__init__.py")


def _check(name: str) -> None:
    if len(name) > 50 or not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise InputError(
            f"{brief(name)} cannot name a closure; use up to 50 letters, digits and single "
            "hyphens, with a letter first, as in my-closure"
        )
    if _plain(name) in map(_plain, [registry.AUTO, *registry.method_names()]):
        raise InputError(f"the name {name!r} is already in use; give the closure another")
    if os.path.lexists(name):
        raise InputError(f"{name} already exists here; move it, or give the closure another name")


def _plain(name: str) -> str:
    """Package installers take names that differ only in case or separator to be the same."""
    return name.lower().replace("_", "-")
