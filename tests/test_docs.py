"""Run every example in the README, the docs and examples/.

A page's blocks run in order in an empty folder: Python blocks in one namespace, and the `qsim`
lines of shell blocks. `<!-- file: NAME -->` before a block writes it to that file instead, and
`<!-- not run: why -->` skips it.
"""

import re
import runpy
import shlex
import sys
import types
from pathlib import Path

import pytest

import qsim
import validation
from qsim import examples
from qsim.core import limits
from qsim.methods import registry

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- (.*?) -->\n+)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)


def name(path):
    return path.name


@pytest.mark.filterwarnings("ignore::qsim.QsimWarning")
@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_examples_on_a_page_run(page, command, tmp_path, monkeypatch):
    monkeypatch.setenv("QSIM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "page", module := types.ModuleType("page"))
    monkeypatch.setattr(registry, "_registered", {})
    for note, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if note.startswith("file: "):
            Path(note.removeprefix("file: ")).write_text(code, encoding="utf-8")
        elif note.startswith("not run: "):
            continue
        elif language == "python":
            exec(compile(code, page.name, "exec"), vars(module))
        elif language == "sh":
            for line in re.findall(r"^qsim (.*)", code.replace("\\\n", " "), re.MULTILINE):
                with monkeypatch.context() as fresh_process:
                    fresh_process.setattr(registry, "_registered", {})
                    done = command(*shlex.split(line, comments=True))
                assert done.returncode == 0, f"qsim {line}\n{done.stdout}{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_on_a_page_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [p for p in PAGES[1:] if p.relative_to(ROOT).as_posix() not in readme] == []


def test_the_reference_names_every_limit_and_public_name():
    page = (ROOT / "docs/reference/limits.md").read_text(encoding="utf-8")
    for limit, default in limits.DEFAULTS.items():
        assert f"`QSIM_MAX_{limit.upper()}` | {default:,.0f} |" in page
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    for module in (qsim, qsim.kit, qsim.terminal, validation):
        assert [n for n in module.__all__ if not re.search(rf"[`.]{n}\b", page)] == []


SCRIPTS = [*sorted((ROOT / "examples").glob("*.py")), examples.paths()["epidemic"]]


@pytest.mark.parametrize("script", SCRIPTS, ids=name)
def test_an_example_script_prints_its_answer(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)
