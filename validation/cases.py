"""The suite, and users' own models, as cases named `family/case`."""

import fnmatch
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import qsim
from qsim import kit

Part: TypeAlias = str | PathLike[str]
Parts: TypeAlias = Part | Iterable[Part] | Mapping[str, qsim.Study] | None

FOLDER = Path(__file__).parent / "suite"

_NOT_MODELS = ("pyproject.toml", "ruff.toml", "uv.toml")


def load_suite(parts: Parts = None) -> dict[str, qsim.Study]:
    """The studies of some parts of the suite, or of all, by `family/case`.

    A part is a family ("grid"), a case ("stress/surge"), a pattern ("grid/*servers-20_*"), or the
    path of a model file or of a folder of them. A family is a folder's name.
    """
    if isinstance(parts, Mapping):
        if not (parts and all(isinstance(study, qsim.Study) for study in parts.values())):
            raise qsim.InputError("give at least one case, and a Study for each name")
        return {name if "/" in name else f"own/{name}": study for name, study in parts.items()}
    wanted = [parts] if isinstance(parts, str | PathLike) else list(parts or ())
    files: dict[str, Path] = {} if wanted else _bundled()
    for part in wanted:
        for name, path in _find(part).items():
            if files.setdefault(name, path).resolve() != path.resolve():
                raise qsim.InputError(f"{files[name]} and {path} are both {name}; rename one")
    return {name: qsim.load(path) for name, path in files.items()}


def family(case: str) -> str:
    return case.rpartition("/")[0]


def _bundled() -> dict[str, Path]:
    return _models(FOLDER, FOLDER)


def _find(part: Part) -> dict[str, Path]:
    if not isinstance(part, str | PathLike):
        raise qsim.InputError('give parts as names or paths, or studies as {"name": study}')
    path, bundled = Path(part), _bundled()
    if path.is_file():
        return {f"{path.absolute().parent.name}/{path.stem}": path}
    if path.is_dir() and (own := _models(path, path.resolve().parent)):
        return own
    pattern = str(part).rstrip("/")
    if matched := {
        name: file
        for name, file in bundled.items()
        if any(fnmatch.fnmatchcase(text, pattern) for text in (name, *name.split("/")))
    }:
        return matched
    if path.is_dir():
        raise qsim.InputError(f"the folder {part} holds no model files; add some, ending in .toml")
    remedy = kit.suggest(part, bundled if "/" in pattern else dict.fromkeys(map(family, bundled)))
    raise qsim.InputError(f"{part} is not a part of the suite, a folder or a model file; {remedy}")


def _models(folder: Path, root: Path) -> dict[str, Path]:
    """The model files under a folder, named from `root`, with numbers in their natural order."""
    prefix, found = folder.resolve().relative_to(root.resolve()), {}
    for path in folder.rglob("*"):
        inner = path.relative_to(folder)
        hidden = any(name.startswith(".") for name in inner.parts)
        if path.suffix.lower() == ".toml" and not (hidden or path.name in _NOT_MODELS):
            found[(prefix / inner.with_suffix("")).as_posix()] = path
    order = sorted(found, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(12), name))
    return {name: found[name] for name in order}
