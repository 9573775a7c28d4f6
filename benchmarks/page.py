"""Writes the figures, with the hardware that gave them, into the performance page."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import Figure
from qsim.core import files

PAGE = Path(__file__).parents[1] / "docs" / "background" / "performance.md"
_START, _END = "<!-- figures: start -->", "<!-- figures: end -->"
_LIBRARIES = "numba", "numpy", "simpy", "ciw", "rebop", "cimba"


def hardware() -> str:
    """The processor, the system and the versions that matter."""
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    named = re.search(r"model name\s*: (.*)", text)
    processor = named[1] if named else platform.processor() or platform.machine()
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" if "avx2" in text else ""
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return (
        f"Measured on {os.cpu_count()} cores of {processor}{vectors}, under {platform.system()} "
        f"and Python {platform.python_version()},\nwith {libraries}."
    )


def write(figures: list[Figure]) -> None:
    """Replace what stands between the page's two markers."""
    rows = [
        ("figure", "measured", "from"),
        ("---", "---:", "---"),
        *((figure.what, figure.cells[1], figure.basis) for figure in figures),
    ]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(_START)
    after = rest.partition(_END)[2]
    files.write_text(PAGE, f"{before}{_START}\n{hardware()}\n\n{table}\n{_END}{after}")
