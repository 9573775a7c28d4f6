import subprocess
import sys

CALLER = """
from qsim.core.compile import kernel
from mine.callee import value

@kernel
def doubled():
    return 2 * value()

print(doubled())
"""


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
