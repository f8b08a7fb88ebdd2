"""Development tasks. `nox --list` names them, and `nox` alone runs the checks."""

import json
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import nox

nox.options.sessions = ["tests", "lint", "types", "docs"]

ROOT = Path(__file__).parent.resolve()


@nox.session(python=["3.11", "3.12", "3.13"])
def tests(session: nox.Session) -> None:
    """Run the tests and the doctests. Arguments after -- go to pytest."""
    session.install("-e", ".[test]")
    session.run("python", "-m", "pytest", "-n", "2", *session.posargs)


@nox.session(python="3.11")
def lowest(session: nox.Session) -> None:
    """Run the tests with the lowest declared versions. Arguments after -- go to pytest."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    others = extras["all"][0].removeprefix("dgcycle[").removesuffix("]").split(",")
    others.remove("scip")  # it needs a later Pyomo, which would hide the minimum of the rest
    declared = [*project["dependencies"], *(line for name in others for line in extras[name])]
    # PyRigi needs later versions too. The tests that compare with it are skipped.
    tools = [line for line in extras["test"] if not line.startswith(("dgcycle", "pyrigi"))]
    session.install("-e", ".", *_at_minimum(declared), *tools)
    session.run("python", "-m", "pytest", *session.posargs)
    session.install(*_at_minimum(extras["scip"]))
    session.run("python", "-m", "pytest", "tests/solvers/programs/test_pyomo_solver.py")


def _at_minimum(requirements: list[str]) -> list[str]:
    return [requirement.replace(">=", "==", 1) for requirement in requirements]


@nox.session
def lint(session: nox.Session) -> None:
    """Check style, formatting and the import layers."""
    session.install("-e", ".", "ruff", "import-linter")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports")


@nox.session
def types(session: nox.Session) -> None:
    """Check the type annotations."""
    session.install("-e", ".[all]", "mypy")
    session.run("mypy")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual and run the gallery, with warnings as errors."""
    session.install("-e", ".[docs]")
    session.run("sphinx-build", "-W", "--keep-going", "-b", "html", "docs", "docs/_build/html")


@nox.session
def bench(session: nox.Session) -> None:
    """Run the scripts in examples/benchmarks: all, or one with its arguments (-- peers)."""
    scripts = {path.stem: path for path in sorted(ROOT.glob("examples/benchmarks/[!_]*.py"))}
    chosen, arguments = session.posargs[:1] or list(scripts), session.posargs[1:]
    if not set(chosen) <= set(scripts):
        session.error(f"choose a benchmark from {', '.join(scripts)}")
    session.install("-e", ".[bench]")
    for name in chosen:
        session.run("python", scripts[name], *arguments)


@nox.session
@nox.parametrize("source", ["wheel", "git"], ids=["wheel", "git"])
def wheel(session: nox.Session, source: str) -> None:
    """Install the built wheel, or the last commit by git URL, and solve outside the checkout."""
    with TemporaryDirectory() as scratch:
        target = f"git+{ROOT.as_uri()}"
        if source == "wheel":
            session.install("build")
            session.run("python", "-m", "build", "--outdir", scratch, silent=True)
            target = str(next(Path(scratch).glob("*.whl")))
        with session.chdir(scratch):
            session.run("python", "-m", "pip", "uninstall", "-y", "dgcycle", silent=True)
            session.install(target)
            session.run("dgcycle", "generate", "chain", "40", "--seed", "0", "--out", "chain.dat")
            for options in ([], ["--formulation", "cycle"], ["--jobs", "2"]):
                command = ["dgcycle", "solve", "chain.dat", "--seed", "0", "--json", *options]
                output = session.run(*command, "--out", "x.csv", silent=True, stderr=sys.stderr)
                if json.loads(str(output))["status"] != "realized":
                    session.error(f"the installed package did not solve the chain: {output}")
