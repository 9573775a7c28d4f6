"""Running the conformance checks, as a function and as a pytest decorator."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import qsim
from qsim.reports import Page
from validation import defaults
from validation.conformance.checks import Check, CheckError, checks_for
from validation.running import candidates, isolation
from validation.running.candidates import ClosureLike

_REPORTED = "reported"


@dataclass(frozen=True, repr=False)
class Conformance:
    """What `check` found."""

    closure: str
    problems: Mapping[str, str]
    """By the name of each check that was run: what is wrong, or "" if it passed."""
    skipped: tuple[str, ...] = ()
    """The checks that were not run, since an earlier failure would have failed them too."""

    @property
    def failed(self) -> dict[str, str]:
        return {name: problem for name, problem in self.problems.items() if problem}

    @property
    def passed(self) -> bool:
        return not self.failed

    @property
    def summary(self) -> str:
        """The count of checks passed, in a sentence without its full stop."""
        passed, count = len(self.problems) - len(self.failed), len(self.rows())
        skipped = f", and {len(self.skipped)} could not be run" * bool(self.skipped)
        return f"{self.closure} passed {passed} of {count} checks{skipped}"

    def rows(self) -> list[tuple[str, str, str]]:
        """Each check, its result, and what is wrong."""
        run = [(name, "FAILED" if why else "passed", why) for name, why in self.problems.items()]
        return run + [(name, "not run", "") for name in self.skipped]

    def __repr__(self) -> str:
        return f"Conformance({self.summary})"

    def _repr_html_(self) -> str:
        page = Page()
        page.table(["check", "result", ""], self.rows())
        return page.fragment()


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
    tasks = [functools.partial(_attempt, each, built) for each in chosen.values()]
    problems: dict[str, str] = {}
    for name, failure in zip(chosen, isolation.run_isolated(tasks, time_limit), strict=True):
        if name.startswith("exact_for") and any(
            problems[each] for each in problems if not each.startswith("exact_for")
        ):
            break  # an answer that is wrong for a known cause is not exact either
        problems[name] = failure.message if failure else ""
        if failure and (name in ("declaration", "table_shape") or failure.verdict != _REPORTED):
            break  # the same cause would fail the checks that follow
    skipped = tuple(name for name in chosen if name not in problems)
    found = Conformance(candidates.label_of(built), problems, skipped)
    if found.failed and on_fail != "return":
        lines = "".join(f"\n  {name}: {problem}" for name, problem in found.failed.items())
        raise CheckError(f"{found.closure} failed {len(found.failed)} of its checks:{lines}")
    return found


def _attempt(each: Check, closure: qsim.Closure) -> isolation.Failure | None:
    """Tells a failure that the check reports from a crash, an exit or a time-out."""
    try:
        each(closure)
    except CheckError as error:
        return isolation.Failure(_REPORTED, str(error))
    return None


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
