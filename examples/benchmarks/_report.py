"""What the parts of strategy.py share: finding data, timing a solve, and writing a table."""

import os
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
    began = clock()
    result = dgcycle.solve(instance, seed=seed, **options)
    return result, clock() - began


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
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return output, time.perf_counter() - began, kilobytes / 1024


def table(rows):
    """Rows of a case, dgcycle's figure and perhaps a peer's, as Markdown."""
    header = ["case", "dgcycle", "beside it"][: max(map(len, rows))]
    return markdown(header, [[*row, ""][: len(header)] for row in rows])


def markdown(header, rows, rule="---"):
    """`rule` aligns all columns but the first."""
    lines = [header, ["---", *[rule] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
