"""Running the conformance checks, as a function and as a pytest decorator."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from validation import defaults
from validation.conformance.checks import CheckError, checks_for
from validation.display import html
from validation.display.formats import Cell, Grid, words
from validation.running import candidates, isolation
from validation.running.candidates import ClosureLike


@dataclass(frozen=True, repr=False)
class Conformance:
    """What `check` found."""

    closure: str
    problems: Mapping[str, str]
    """By the name of each check that was run: what is wrong, or "" if it passed."""

    @property
    def failed(self) -> dict[str, str]:
        return {name: problem for name, problem in self.problems.items() if problem}

    @property
    def passed(self) -> bool:
        return not self.failed

    def grid(self) -> Grid:
        rows = [
            [words(name), Cell("FAILED" if problem else "passed", "words"), words(problem)]
            for name, problem in self.problems.items()
        ]
        return Grid(["check", "result", ""], rows)

    def __repr__(self) -> str:
        count = len(self.problems)
        return f"Conformance({self.closure} passed {count - len(self.failed)} of {count} checks)"

    def _repr_html_(self) -> str:
        return html.render("notebook.html", grids=[self.grid()], lines=[])


def check(
    closure: ClosureLike,
    *,
    on_fail: Literal["raise", "return"] = "raise",
    time_limit: float = defaults.TIME_LIMIT,
) -> Conformance:
    """Run every check that applies to a closure, in another process and each within `time_limit`.

    Raises CheckError, which lists every failure, unless `on_fail` is "return".
    """
    isolation.check_time_limit(time_limit)
    built = candidates.build_closure(closure)
    chosen = checks_for(built)
    tasks = [functools.partial(each, built) for each in chosen.values()]
    problems = {
        name: failure.message if failure else ""
        for name, failure in zip(chosen, isolation.run_isolated(tasks, time_limit), strict=True)
    }
    found = Conformance(candidates.label_of(built), problems)
    if found.failed and on_fail != "return":
        lines = "".join(f"\n  {name}: {problem}" for name, problem in found.failed.items())
        raise CheckError(f"{found.closure} failed {len(found.failed)} of its checks:{lines}")
    return found


def parametrize_with_checks(closures: Iterable[ClosureLike]) -> Any:
    """A pytest decorator that makes one test of each closure and check.

    ```
    @validation.parametrize_with_checks([Mine(), Mine(order=4)])
    def test_conforms(closure, check):
        check(closure)
    ```
    """
    import pytest

    cases = [
        pytest.param(built, each, id=f"{candidates.label_of(built)}-{name}")
        for built in map(candidates.build_closure, closures)
        for name, each in checks_for(built).items()
    ]
    return pytest.mark.parametrize(("closure", "check"), cases)
