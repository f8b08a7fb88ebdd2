"""The manual's commands and code run, in a copy of `data`, and print what it says."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import dgcycle
from dgcycle.cli import main
from dgcycle.restraints import SummedDistance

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
            for program, *words in map(shlex.split, text.replace("\\\n", "").splitlines()):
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


def test_the_objective_is_the_sum_that_its_page_states(hall):
    site, sigma = hall(), 0.05
    readings = 0.4 + site.lengths + site.rng.normal(0, sigma, site.lengths.shape)
    rise = dgcycle.Observations(
        "rise", lambda x, v: x[:, 1, 1] - x[:, 0, 1] - v, [(0, 1)], [9.0], sigmas=2
    )
    instance = site.instance(readings, sigmas=[sigma] * readings.size).with_observations(rise)
    instance = instance.with_restraints([SummedDistance([(2, 3)], upper=0.1, weight=3)])
    result = dgcycle.solve(instance, fit_offset=True, soft_anchors=0.02, seed=0)
    tags, anchors = site.found(result), np.array([result.positions[name] for name in site.names])
    terms = [
        (((cdist(anchors, tags) + result.offset - readings) / sigma) ** 2).sum(),
        ((tags[1, 1] - tags[0, 1] - 9) / 2) ** 2,
        (((anchors - site.anchors) / 0.02) ** 2).sum(),
        3 * (np.linalg.norm(tags[2] - tags[3]) - 0.1) ** 2,
    ]
    assert min(terms) > 1e-4 * result.objective
    assert result.objective == pytest.approx(sum(terms), rel=1e-6)


def test_the_links_of_the_readme_lead_somewhere():
    links = re.findall(r"\]\((?!https:)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert len(links) > 10
    assert [link for link in links if not (ROOT / link).exists()] == []
