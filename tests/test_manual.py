"""The manual's commands and code run, in a copy of `data`, and print what it says."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest

from dgcycle.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)(.*?)^```(\S*)[^\n]*\n(.*?)^```$")
EXTRAS = ("biotite", "cyipopt", "distributed", "matplotlib", "pandas", "pyscipopt", "sklearn")


def blocks(page):
    """The prose before each, its language, and its text."""
    return BLOCK.findall(page.read_text("utf-8"))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & {kind for _, kind, _ in blocks(page)}],
    ids=lambda page: page.stem,
)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch, capfd):
    for extra in EXTRAS:
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", "data")
    names, printed = {"__name__": page.stem}, None
    for prose, kind, text in blocks(page):
        if kind == "python":
            exec(compile(text, page.name, "exec"), names)
        elif kind == "sh":
            for program, *words in map(shlex.split, text.splitlines()):
                assert (program, main(words)) in (("dgcycle", 0), ("dgcycle", words[0] == "check"))
                printed = capfd.readouterr().out
        elif kind == "text" and not prose.strip():
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(text, printed, flags), printed
        elif kind == "text" and (file := re.search(r"`(\w+\.csv)`:\s*$", prose)):
            Path(file[1]).write_text(text, "utf-8")


def test_each_measured_table_stands_once_and_each_benchmark_is_named():
    manual = "\n".join(page.read_text("utf-8") for page in PAGES)
    tables = [path.relative_to(ROOT / "docs") for path in ROOT.glob("docs/_generated/**/*.md")]
    assert sorted(re.findall(r"\{include\} (\S+)", manual)) == sorted(map(Path.as_posix, tables))
    scripts = {path.name for path in ROOT.glob("examples/benchmarks/[!_]*.py")}
    assert scripts == set(re.findall(r"(?:`|benchmarks/)(\w+\.py)", manual))


def test_the_links_of_the_readme_lead_somewhere():
    links = re.findall(r"\]\((?!https:)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert len(links) > 10
    assert [link for link in links if not (ROOT / link).exists()] == []
