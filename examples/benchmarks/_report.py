"""What the benchmarks share: their parts, finding data, timing, and writing a table."""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import dgcycle
from dgcycle.datasets import shuffled

DOCS = Path(__file__).parents[2] / "docs"


class MissingDataError(Exception):
    pass


def real_files(pattern):
    folder = os.environ.get("DGCYCLE_DATA")
    if not folder or not (paths := sorted(Path(folder).glob(pattern))):
        raise MissingDataError(f"DGCYCLE_DATA does not name a folder with {pattern}")
    return paths


def timed_solve(instance, seed, *, shuffle=True, clock=time.process_time, **options):
    """The result, and the processor seconds of the whole call."""
    instance = shuffled(instance, seed=seed) if shuffle else instance
    return timed(dgcycle.solve, instance, clock=clock, seed=seed, **options)


def timed(function, *arguments, clock=time.process_time, **options):
    began = clock()
    return function(*arguments, **options), clock() - began


def peak_megabytes(usage=None):
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def is_solved(result):
    return result.lde <= 1e-4 * result.instance.scale


def run_cli(*arguments):
    """The output of a dgcycle command, its seconds, and its peak memory in MB."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "dgcycle", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return output, time.perf_counter() - began, peak_megabytes(usage)


def run_parts(doc, functions, flag, **option):
    """Call the functions that the command line names, or all, with the value of one option."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument(flag, dest="value", **option)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    for part in options.parts or parts:
        parts[part](options.value)


def ensemble_arguments(doc, *operands):
    """The command line of the two benchmarks on molecules."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    for name in operands:
        parser.add_argument(name, nargs="?")
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--models", type=int, default=10)
    parser.add_argument("--seed", type=int, default=2026)
    return parser.parse_args()


def printed(rows):
    """The rows as a list. Each is shown as it comes, since a run may take minutes."""
    return [row for row in rows if not print(*row, sep=" | ", flush=True)]


def publish(name, text):
    """Save a table that the manual includes."""
    (DOCS / "_generated" / f"{name}.md").write_text(text, encoding="utf-8")


def table(rows):
    """Rows of a case, dgcycle's figure and perhaps a peer's, as Markdown."""
    header = ["case", "dgcycle", "beside it"][: max(map(len, rows))]
    return markdown(header, [[*row, ""][: len(header)] for row in rows])


def markdown(header, rows, rule="---"):
    """`rule` aligns all columns but the first."""
    lines = [header, ["---", *[rule] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
