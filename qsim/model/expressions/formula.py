"""Expressions in `t`, parsed against a list of allowed names and never handed to `eval`.

An expression is evaluated at points, and also over intervals, where it gives bounds that hold
throughout. The bounds are what finds a surge that is narrower than any grid of points.
"""

import ast
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qsim.core import limits
from qsim.core.arrays import Floats
from qsim.core.errors import ModelError, brief, suggest
from qsim.model.expressions import intervals
from qsim.model.units import number


class _Operation(NamedTuple):
    arity: int
    at_points: Callable[..., Any]
    over_intervals: Callable[..., intervals.Bounds]


def _rising(function: Callable[..., Any], arity: int = 1) -> _Operation:
    return _Operation(arity, function, functools.partial(intervals.rising, function))


def _test(function: Callable[..., Any], bounds: Callable[..., intervals.Bounds]) -> _Operation:
    return _Operation(2, lambda a, b: function(a, b) * 1.0, bounds)


_WHERE = _Operation(3, lambda test, a, b: np.where(test != 0, a, b), intervals.where)
_FUNCTIONS = {
    "sin": _Operation(1, np.sin, intervals.sine),
    "cos": _Operation(1, np.cos, intervals.cosine),
    "abs": _Operation(1, np.abs, intervals.absolute),
    "exp": _rising(np.exp),
    "log": _rising(np.log),
    "sqrt": _rising(np.sqrt),
    "tanh": _rising(np.tanh),
    "floor": _rising(np.floor),
    "ceil": _rising(np.ceil),
    "round": _rising(lambda x: np.floor(x + 0.5)),
    "min": _rising(np.minimum, 2),
    "max": _rising(np.maximum, 2),
    "mod": _Operation(2, np.mod, intervals.modulo),
    "where": _WHERE,
}
_OPERATORS: dict[type, _Operation] = {
    ast.UAdd: _rising(np.positive),
    ast.USub: _Operation(1, np.negative, intervals.negative),
    ast.Add: _rising(np.add, 2),
    ast.Sub: _Operation(2, np.subtract, intervals.subtract),
    ast.Mult: _Operation(2, np.multiply, intervals.multiply),
    ast.Div: _Operation(2, np.divide, intervals.divide),
    ast.FloorDiv: _Operation(2, np.floor_divide, intervals.floor_divide),
    ast.Mod: _FUNCTIONS["mod"],
    ast.Pow: _Operation(2, np.power, intervals.power),
    ast.Lt: _test(np.less, functools.partial(intervals.below, np.less)),
    ast.LtE: _test(np.less_equal, functools.partial(intervals.below, np.less_equal)),
    ast.Gt: _test(np.greater, lambda a, b: intervals.below(np.less, b, a)),
    ast.GtE: _test(np.greater_equal, lambda a, b: intervals.below(np.less_equal, b, a)),
    ast.Eq: _test(np.equal, intervals.equal),
    ast.And: _test(np.logical_and, intervals.both),
    ast.Or: _test(np.logical_or, intervals.either),
}
_CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
_TIME = "t"
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"})

_Step = _Operation | float | str


class Formula:
    """A parsed expression, held as a list of steps for a stack machine."""

    def __init__(self, text: str) -> None:
        self.text = text
        limits.check("expression_length", len(text), "characters in an expression")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(text.translate(_SPELLINGS).split()), mode="eval")
            self._steps = _steps(tree.body, 1)
        except ModelError:
            raise
        except (RecursionError, MemoryError):
            raise ModelError("the expression is nested too deeply to parse; simplify it") from None
        except SyntaxError:
            raise ModelError(
                f'{brief(text)} is not an expression in t; write one like "10 + 5*sin(t)"'
            ) from None
        except UnicodeError:
            raise ModelError(f"{brief(text)} holds a character that is not text") from None

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Formula, (self.text,)

    @property
    def uses_time(self) -> bool:
        return _TIME in self._steps

    @property
    def operations(self) -> int:
        return len(self._steps)

    def __call__(self, t: Floats) -> Floats:
        value = self._run(t, np.float64, lambda operation: operation.at_points)
        return np.broadcast_to(value, np.shape(t)).astype(float)

    def bounds(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Bounds that hold over each interval; NaN where none are known."""
        low, high = self._run(
            (start, end), lambda x: (np.float64(x),) * 2, lambda operation: operation.over_intervals
        )
        return np.broadcast_to(low, start.shape), np.broadcast_to(high, start.shape)

    def _run(
        self, t: Any, constant: Callable[[float], Any], pick: Callable[[_Operation], Any]
    ) -> Any:
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, _Operation):
                    stack[-step.arity :] = [pick(step)(*stack[-step.arity :])]
                else:
                    stack.append(t if isinstance(step, str) else constant(step))
        return stack[0]


def _steps(node: ast.expr, depth: int) -> list[_Step]:
    """The steps that leave the value of `node` on the stack."""
    limits.check("expression_depth", depth, "levels in an expression")

    def apply(operation: _Operation, *operands: ast.expr) -> list[_Step]:
        steps: list[_Step] = []
        for count, operand in enumerate(operands, 1):
            steps += _steps(operand, depth + 1)
            if count >= operation.arity:  # min, max, `and` and `or` fold over further operands
                steps.append(operation)
        return steps

    match node:
        case ast.Constant(value):
            return [number(value, infinite=True)]
        case ast.Name(name) if name == _TIME or name in _CONSTANTS:
            return [_CONSTANTS.get(name, _TIME)]
        case ast.Name(name):
            raise ModelError(f"unknown name {brief(name)}; {suggest(name, [_TIME, *_CONSTANTS])}")
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], operand)
        case ast.UnaryOp(ast.Not(), operand):
            return apply(_OPERATORS[ast.Eq], operand, ast.Constant(0))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return apply(_OPERATORS[type(op)], left, right)
        case ast.BoolOp(op, values):
            return apply(_OPERATORS[type(op)], *values)
        case ast.IfExp(test, body, orelse):
            return apply(_WHERE, test, body, orelse)
        case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
            steps = apply(_OPERATORS[type(ops[0])], left, rights[0])
            for link, a, b in zip(ops[1:], rights, rights[1:], strict=False):
                steps += [*apply(_OPERATORS[type(link)], a, b), _OPERATORS[ast.And]]
                # A chain repeats its middle terms, so nested chains could grow without bound.
                limits.check("expression_length", len(steps), "operations in an expression")
            return steps
        case ast.Call(ast.Name(name), arguments, []):
            if (function := _FUNCTIONS.get(name)) is None:
                raise ModelError(f"unknown function {brief(name)}; {suggest(name, _FUNCTIONS)}")
            folds = name in ("min", "max") and len(arguments) > function.arity
            if len(arguments) != function.arity and not folds:
                raise ModelError(f"{name} takes {function.arity} argument(s), not {len(arguments)}")
            return apply(function, *arguments)
    raise ModelError(
        f"{brief(ast.unparse(node))} is not allowed in an expression; use numbers, t, arithmetic, "
        f"comparisons and {', '.join(_FUNCTIONS)}"
    )
