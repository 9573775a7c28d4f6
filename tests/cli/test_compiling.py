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
