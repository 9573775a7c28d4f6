import os
import subprocess
import sys

import pytest

CALLER = """
from qsim.core.compile import kernel
from mine.callee import value

@kernel
def doubled():
    return 2 * value()

print(doubled())
"""


@pytest.mark.usefixtures("imports_beside_it")
def test_a_kernel_compiles_once_and_again_only_when_what_it_calls_has_changed(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "caller.py").write_text(CALLER)
    seen = []
    for number in (1, None, 20):
        callee = f"from qsim.core.compile import kernel\nvalue = kernel(lambda: {number})\n"
        if number:
            (tmp_path / "mine" / "callee.py").write_text(callee)
        words = [sys.executable, "-c", "import mine.caller"]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
        seen.append((int(done.stdout), "compiling" in done.stderr))
    assert seen == [(2, True), (2, False), (40, True)]


NESTED = """
import gc
import numpy as np
from qsim.core.compile import kernel

@kernel(inner=True)
def squares(n):
    return np.arange(n) ** 2

@kernel(inner=True)
def total(n):
    return squares(n).sum()

@kernel
def doubled(n):
    return 2 * total(n)

print(doubled(4), len(total.signatures), total(4), gc.isenabled())
"""


def test_an_inner_kernel_is_cached_in_its_caller_and_python_can_still_call_it(tmp_path):
    (tmp_path / "nested.py").write_text(NESTED)
    for first in (True, False):
        words = [sys.executable, "-W", "error", "nested.py"]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
        assert done.stdout.split() == ["28", "0", "14", "True"]
        assert ("compiling" in done.stderr) == first


def python(folder, *words, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | variables
    words = [sys.executable, *words]
    done = subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split(), "compiling" in done.stderr


SQUARES = """
from qsim.core.compile import kernel

@kernel
def first(n):
    return n * n

@kernel
def second(n):
    return n * n

@kernel
def third(n):
    return n * n

kernels = first, second, third
print(*(f(3) for f in kernels), sum(len(f.stats.cache_hits) for f in kernels))
"""


def test_a_damaged_cache_is_compiled_again_and_repaired(tmp_path):
    (tmp_path / "squares.py").write_text(SQUARES)
    python(tmp_path, "squares.py")
    index, cut, garbled = (
        next(tmp_path.rglob(pattern)) for pattern in ("*first*.nbi", "*second*.nbc", "*third*.nbc")
    )
    index.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:500])
    content = garbled.read_bytes()
    garbled.write_bytes(content[:300] + bytes(1000) + content[1300:])
    assert python(tmp_path, "squares.py") == (["9", "9", "9", "0"], True)
    assert python(tmp_path, "squares.py") == (["9", "9", "9", "3"], False)


@pytest.mark.usefixtures("imports_beside_it")
def test_a_cache_that_fills_up_never_brings_back_an_older_kernel(tmp_path):
    pytest.importorskip("resource")
    (tmp_path / "squares.py").write_text(SQUARES)
    python(tmp_path, "-c", "import squares")
    (tmp_path / "squares.py").write_text(SQUARES.replace("n * n", "n * n * n"))
    room_for_the_index = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (4000, 4000)); "
    for prefix in (room_for_the_index, ""):
        assert python(tmp_path, "-c", f"{prefix}import squares")[0] == ["27", "27", "27", "0"]


def test_a_file_that_cannot_be_imported_compiles_its_kernels_every_time(tmp_path):
    (tmp_path / "plugin.py").write_text(NESTED.rpartition("print")[0])
    load = "import runpy; print(runpy.run_path('plugin.py', run_name='a plug-in')['doubled'](4))"
    assert [python(tmp_path, "-c", load)[0] for _ in range(2)] == [["28"], ["28"]]


def test_kernels_run_as_python_with_the_jit_disabled(tmp_path):
    (tmp_path / "run.py").write_text(NESTED.rpartition("print")[0] + "print(doubled(4))")
    assert python(tmp_path, "run.py", NUMBA_DISABLE_JIT="1") == (["28"], False)
