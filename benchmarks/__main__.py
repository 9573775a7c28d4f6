"""Time qsim and its peers on the same work, check that they agree, and print the ratios."""

import argparse
import os
import sys
import traceback

# One core means one core for the linear algebra too. This must precede NumPy's import.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from benchmarks import general_service, page
from benchmarks.speed import (
    approximation,
    custom_model,
    events,
    processes,
    reading,
    rosters,
    simulation,
)

PARTS = {
    # cimba cannot compile a model if numba has run before it is imported, so it goes first.
    "cimba": simulation.against_cimba,
    "events-cimba": events.against_cimba,
    "events-simpy": events.against_simpy,
    "events-network": events.network_size,
    "rebop": simulation.against_rebop,
    "python": simulation.against_python,
    "network": simulation.network_size,
    "jobs": simulation.two_jobs,
    "scaling": simulation.scaling,
    "closures": approximation.moment_closures,
    "marginal": approximation.marginal,
    "general-service": general_service.speed,
    "general-errors": general_service.accuracy,
    "flow-times": approximation.glassey_seshadri,
    "own-model": custom_model.overhead,
    "reading": reading.reading,
    "rosters": rosters.week_against_day,
    "waiting": processes.waiting,
    "vectors": processes.vector_instructions,
    "start-up": processes.start_up,
    "memory": processes.memory,
}


def main() -> int:
    """Exit with 0 if every target is met, and with 1 if one is missed or answers differ."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:16}{part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to run (default: all)")
    parser.add_argument("--write", action="store_true", help="refresh the performance page")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if arguments.write and arguments.parts:
        parser.error("--write replaces the whole table, so name no parts with it")

    figures, failed = [], False
    for name in [name for name in PARTS if name in (arguments.parts or PARTS)]:
        try:
            for figure in PARTS[name]():
                what, value, target, verdict, basis = (c.replace("`", "") for c in figure.cells)
                print(f"{what:64} {value:>6} {target:>8}  {verdict:7} {basis}", flush=True)
                figures.append(figure)
        except ModuleNotFoundError as missing:
            parser.error(f"{name} needs {missing.name}; run: pip install -e '.[benchmarks]'")
        except Exception:  # the other parts can still be measured
            traceback.print_exc()
            failed = True
    if arguments.write and not failed:
        page.write(figures)
    return int(failed or any(figure.verdict != "met" for figure in figures))


if __name__ == "__main__":
    sys.exit(main())
