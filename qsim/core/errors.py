"""The errors and the warning that qsim raises."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class QsimError(Exception):
    """The base of every error that qsim raises on purpose."""


class InputError(QsimError, ValueError):
    """Bad input. The message gives the cause and the fix; the command exits with status 2."""


class ModelError(InputError):
    """A model that cannot be built. `key` is the dotted path of the entry at fault."""

    def __init__(self, problem: str, key: str = "", file: str = "") -> None:
        super().__init__(problem, key, file)
        self.problem, self.key, self.file = problem, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)

    def under(self, parent: str) -> "ModelError":
        """The same error, with its key placed inside the table `parent`."""
        key = ".".join(part for part in (parent, self.key) if part)
        return ModelError(self.problem, key, self.file)


class DoesNotFitError(InputError):
    """A method was asked for a study that it cannot solve."""


class LimitError(InputError):
    """The work would pass a stated limit. The message says how to raise it."""


class MethodError(QsimError):
    """A method took the study but failed on it; the command exits with status 1."""


class QsimWarning(UserWarning):
    """A result holds numbers that may be wrong: truncated, unconverged or out of range."""


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raise Ctrl-C as KeyboardInterrupt; during a kernel, numba wraps it in a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def suggest(word: object, choices: Iterable[str]) -> str:
    """Advice for an unknown name: the nearest choice, or else the list of them."""
    choices = list(choices)
    folded = {choice.casefold(): choice for choice in choices}
    if near := difflib.get_close_matches(str(word)[:200].casefold(), folded, n=1):
        return f"did you mean {folded[near[0]]!r}?"
    more = ", ..." if len(choices) > 20 else ""
    return f"choose from {', '.join(choices[:20])}{more}" if choices else "there are none"


def brief(value: object) -> str:
    """A user's value, cut short enough to quote in a message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # an integer or a nested value too large to print
        return "a very large value"
    return text if len(text) <= 60 else f"{text[:57]}..."
