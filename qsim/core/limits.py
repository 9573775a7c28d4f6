"""Limits on the size of the work, each raised by an environment variable `QSIM_MAX_<NAME>`."""

import os

from qsim.core.errors import InputError, LimitError

DEFAULTS: dict[str, float] = {
    "model_bytes": 10_000_000,
    "data_bytes": 500_000_000,
    "result_bytes": 2_000_000_000,
    "expression_length": 10_000,
    "expression_depth": 200,
    "stations": 1_000,
    "points": 100_000,
    "rows": 20_000_000,
    "curve_pieces": 200_000,
    "curve_operations": 200_000_000,
    "curve_values": 20_000_000,
    "states": 5_000_000,
    "state_updates": 1e12,
    "events": 1e12,
    "ode_steps": 1e8,
    "sampled_values": 50_000_000,
    "pilot_seconds": 15,
    "scenarios": 1_000,
}


def limit(name: str) -> float:
    """The limit in force."""
    variable = f"QSIM_MAX_{name.upper()}"
    try:
        return float(os.environ.get(variable, DEFAULTS[name]))
    except ValueError:
        raise InputError(f"{variable} must be a number, not {os.environ[variable]!r}") from None


def check(name: str, amount: float, what: str, advice: str = "") -> None:
    """Refuse `amount` of `what` (a plural noun) over the limit `name`. `advice` says what to do."""
    if not amount <= (most := limit(name)):
        advice = f"{advice}, or raise" if advice else "raise"
        raise LimitError(
            f"{_count(amount)} {what} is over the limit of {_count(most)}; {advice} the limit "
            f"with the environment variable QSIM_MAX_{name.upper()}"
        )


def _count(amount: float) -> str:
    return f"{amount:,.0f}" if amount < 1e12 else f"{min(amount, 1e308):.3g}"
