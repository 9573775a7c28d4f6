"""Questions that the data leaves open, each with its possible answers as options of `fit`."""

from __future__ import annotations

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from qsim.core.errors import InputError
from qsim.demand.notes import printable
from qsim.demand.options import Options, flag


class Choice:
    """One answer: what it means, the options that give it, and the `outcome` of trying it."""

    def __init__(self, label: str, **options: Any) -> None:
        self.label, self.options, self.outcome = label, options, ""

    def __str__(self) -> str:
        outcome = f" ({self.outcome})" if self.outcome else ""
        return f"{as_flags(self.options)}: {self.label}{outcome}"

    def applied(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options with this answer. Conditions add to those given already."""
        where = Options(where=options.get("where") or ()).each("where")
        changed = {**options, **self.options}
        return (
            changed | {"where": where + self.options["where"]}
            if "where" in self.options
            else changed
        )


@dataclass(frozen=True)
class Question:
    """A problem and its answers, the likeliest first.

    If `value` names an option, the user must supply it, and the first choice is only an example.
    """

    problem: str
    choices: tuple[Choice, ...]
    value: str | None = None


class Undecided(InputError):
    """Raised where a reading cannot go on without an answer. The caller tries each choice."""

    def __init__(self, problem: str, *choices: Choice, value: str | None = None) -> None:
        super().__init__(problem)
        self.question = Question(problem, choices, value)


class QuestionsError(InputError):
    """The data leaves `questions` open. The message ends in a command that answers them."""

    def __init__(
        self, questions: Sequence[Question], path: str | None, options: Mapping[str, Any]
    ) -> None:
        super().__init__(questions, path, options)
        self.questions, self.path, self.options = questions, path, options

    def __str__(self) -> str:
        many, options = len(self.questions) > 1, dict(self.options)
        lines = [f"{len(self.questions)} things are not clear from the data."] * many
        for number, question in enumerate(self.questions, 1):
            lines.append(f"{number}. " * many + f"{question.problem}:")
            lines += [f"     {choice}" for choice in question.choices]
            options = question.choices[0].applied(options)
        lines[0] = f"{self.path}: " * (self.path is not None) + lines[0]
        lines.append(f"This takes the first answer{' to each' * many}; change what is not right:")
        return "\n".join(map(printable, [*lines, f"  {command(self.path, options)}"]))


def command(path: str | None, options: Mapping[str, Any]) -> str:
    """Write the command that fits a file with these options or, for a DataFrame, the call."""
    if path is None:
        return f"qsim.fit(data, {', '.join(f'{k}={v!r}' for k, v in _given(options).items())})"
    return f"qsim fit {_word(path)} {as_flags(options)}"


def as_flags(options: Mapping[str, Any]) -> str:
    """Write options as they are typed on a command line."""
    words = []
    for key, value in _given(options).items():
        if isinstance(value, bool):
            words.append(flag(key if value else f"no_{key}"))
            continue
        for item in value if isinstance(value, list | tuple) else [value]:
            seconds = getattr(item, "total_seconds", None)
            words += [flag(key), _word(f"{seconds():g} s" if seconds else str(item))]
    return " ".join(words)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {field.name: field.default for field in fields(Options)}
    return {
        key: value
        for key, value in options.items()
        if value is not None and value != [] and value != defaults.get(key)
    }


def _word(text: str) -> str:
    """Quote for a shell: in double quotes, which Windows takes too, unless they would expand it."""
    if re.fullmatch(r"[\w@+=:,./-]+", text):
        return text
    return shlex.quote(text) if re.search(r'["$`!]|\\(\\|$)', text) else f'"{text}"'
