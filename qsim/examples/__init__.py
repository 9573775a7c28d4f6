"""The bundled examples: model files, a demand file and a script, found by name."""

from pathlib import Path
from typing import TYPE_CHECKING

from qsim.core.errors import InputError, brief, suggest

if TYPE_CHECKING:
    from qsim.model.study import Study


def paths() -> dict[str, Path]:
    """Every example's file, by name."""
    found = sorted(Path(__file__).parent.glob("[a-z]*.*"), key=lambda p: (p.suffix != ".toml", p))
    return {path.stem: path for path in found}


def model_names() -> list[str]:
    return [name for name, path in paths().items() if path.suffix == ".toml"]


def example(name: str) -> "Study":
    """A bundled model, such as "call-centre". `qsim examples list` names them all."""
    from qsim.model.study import load

    if name not in model_names():
        raise InputError(f"there is no example model {brief(name)}; {suggest(name, model_names())}")
    return load(paths()[name])
