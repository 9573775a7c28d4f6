"""What only a new process can show: imports, compiling, memory, and other processors."""

import math
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import qsim
from benchmarks.measure import Figure, within_noise
from benchmarks.models import REFERENCE

_PACKAGES = "qsim", "closures", "validation"
_KERNELS = """
import sys, qsim
from benchmarks.models import reference, ring
from qsim.engines.uniformization import dense, pair, single, sparse
studies = *map(reference, ("erlang_a", "priority", "loss_network")), ring(30)
for module, study in zip((single, pair, dense, sparse), studies):
    result = qsim.run(study, method="uniformization", replications=256, seed=1)
    name = f"{sys.argv[1]}/{module.__name__.rpartition('.')[2]}"
    result.table.query("metric == 'mean'").to_csv(name + ".csv")
    with open(name + ".s", "w") as file:
        file.writelines(module._advance.inspect_asm().values())
"""
# A division of packed doubles, on x86 or ARM. Every step of a kernel's clock makes two.
_VECTOR_DIVISION = re.compile(r"divpd\s.*?%([xyz]mm)|fdiv(?:\.2d\s+v|\s+v\d+\.2d)")
_PEAK_MEMORY = """
import resource, sys, qsim
sampling = {"replications": int(sys.argv[3]), "seed": 1} if sys.argv[3:] else {}
table = qsim.run(qsim.load(sys.argv[1]), sys.argv[2], **sampling).table
if sys.platform == "linux":  # where ru_maxrss starts from the parent's
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak, table.query("metric == 'mean'").value.mean())
"""


def _python(*arguments: object, **variables: object) -> subprocess.CompletedProcess:
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def vector_instructions() -> Iterator[Figure]:
    """The kernels' machine code, here and as compiled for processors without AVX-512."""
    processors = {"this processor": {}}
    if platform.machine().lower() in ("x86_64", "amd64"):
        processors["AVX2 alone"] = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
        processors["SSE2 alone"] = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    native = None
    for name, variables in processors.items():
        with tempfile.TemporaryDirectory() as folder:
            _python("-c", _KERNELS, folder, NUMBA_CACHE_DIR=folder, **variables)
            found = [_VECTOR_DIVISION.findall(p.read_text()) for p in Path(folder).glob("*.s")]
            means = pd.concat(map(pd.read_csv, sorted(Path(folder).glob("*.csv"))))
        native = means if native is None else native
        widest = max((register for registers in found for register in registers), default="")
        yield Figure(
            f"Kernels that use vector instructions, {name}",
            sum(map(bool, found)),
            f"{widest or 'vector'} registers; the same means from the same seed",
            within_noise(means.value.to_numpy(), native.value.to_numpy(), 0.0),
            at_least=4,
            at_most=4,
        )


def start_up() -> Iterator[Figure]:
    """What `qsim --help` imports, and what a second run from a read-only install compiles."""
    shown = _python("-X", "importtime", "-m", "qsim", "--help")
    heavy = re.findall(r"\| +(numba|pandas|matplotlib)$", shown.stderr, re.MULTILINE)
    yield Figure(
        "Of numba, pandas and matplotlib, imported by `qsim --help`",
        len(heavy),
        ", ".join(heavy) or "by `python -X importtime`",
        "compare" in shown.stdout,
        at_most=0,
    )
    commands = [
        ("run", REFERENCE / f"{model}.toml", "--replications", 200, "--seed", 1)
        for model in ("jackson", "gi_g_3", "ward")
    ]
    commands.append(("compare", REFERENCE / "erlang_a.toml", "--replications", 200, "--seed", 1))
    with tempfile.TemporaryDirectory() as folder:
        install, cache = _read_only_install(Path(folder)), Path(folder, "cache")
        variables = {"PYTHONPATH": install, "XDG_CACHE_HOME": cache, "NUMBA_DEBUG_CACHE": 1}
        first, second = (
            [_python("-P", "-m", "qsim", *command, **variables) for command in commands]
            for _ in range(2)
        )
    saved = [sum(run.stdout.count("data saved") for run in runs) for runs in (first, second)]
    yield Figure(
        "Commands that compile on a second run, from a read-only install",
        sum("compiling" in run.stderr or "data saved" in run.stdout for run in second),
        f"the first runs of {len(commands)} compiled {saved[0]} kernels, and said so",
        saved[0] > 0 and all("compiling" in r.stderr for r in first if "data saved" in r.stdout),
        at_most=0,
    )


def waiting() -> Iterator[Figure]:
    """What a person waits for, as multiples of importing numba, pandas and scipy.linalg."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": Path(folder, "kernels"), "QSIM_CACHE_DIR": folder}

        def seconds(*arguments: object, rounds: int = 3) -> float:
            times = timeit.repeat(lambda: _python(*arguments, **caches), number=1, repeat=rounds)
            return min(times)

        compare = "-m", "qsim", "compare", "network", "--report", Path(folder, "report.html")
        imports = "-c", "import numba, pandas, scipy.linalg"
        unit = seconds(*imports)
        waits = {
            "the README's `compare --report`, empty cache": (seconds(*compare, rounds=1), 20),
            "the same again": (seconds(*compare), 3.5),
            "`qsim run erlang-a -m gva`": (
                seconds("-m", "qsim", "run", "erlang-a", "-m", "gva"),
                1.6,
            ),
            "`qsim compile` after those": (seconds("-m", "qsim", "compile", rounds=1), math.inf),
        }
        unit = min(unit, seconds(*imports))
    for what, (wait, most) in waits.items():
        basis = f"{wait:.2f} s and {unit:.2f} s"
        yield Figure(
            f"Time over that of the imports: {what}", wait / unit, basis, True, at_most=most
        )


def _read_only_install(folder: Path) -> Path:
    """A copy of the packages in which no cache can be written, even by the superuser."""
    install = folder / "install"
    for package in _PACKAGES:
        source = Path(qsim.__file__).parents[1] / package
        shutil.copytree(source, install / package, ignore=shutil.ignore_patterns("__pycache__"))
    for directory in [path for path in install.rglob("*") if path.is_dir()]:
        (directory / "__pycache__").touch()
    return install


def memory() -> Iterator[Figure]:
    """The peak memory of `exact` on `hospital`, and of `events` as replications grow."""

    def measure(model: str, *how: object) -> list[float]:
        printed = _python("-c", _PEAK_MEMORY, REFERENCE / f"{model}.toml", *how).stdout
        return list(map(float, printed.split()))

    peak, mean = measure("hospital", "exact")
    expected = pd.read_csv(REFERENCE / "hospital.csv").query("metric == 'mean'").value.item()
    yield Figure(
        "Peak memory of `exact` on `hospital`, MB",
        peak / 1e6,
        "the whole process",
        abs(mean / expected - 1) < 1e-5,
        at_most=1000,
    )
    few, many = (measure("general/large", "events", count) for count in (10_000, 100_000))
    yield Figure(
        "Peak memory for ten times the replications, `events`",
        many[0] / few[0],
        f"{many[0] / 1e6:.0f} and {few[0] / 1e6:.0f} MB",
        abs(many[1] / few[1] - 1) < 0.01,
        at_most=1.1,
    )
