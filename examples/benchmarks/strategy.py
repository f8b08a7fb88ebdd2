"""Measure the default strategy, and write the docs' tables and plots.

    python examples/benchmarks/strategy.py [PART...]

Parts that need real instances find them through DGCYCLE_DATA. Run it on an idle machine.
"""

import argparse
import subprocess
import sys

import _curves
import _easy
import _exact
import _folds
import _measured
import _options
from _report import MissingDataError, publish, table
from threadpoolctl import threadpool_limits

TABLES = {
    "huge": [_exact.huge_graphs],
    "proteins": [_exact.proteins],
    "sparse": [_exact.sparse_graphs],
    "nonlocal": [_exact.no_locality],
    "easy": [_easy.complete_matrices, _easy.tags],
    "options": [
        _options.one_tag,
        _options.latitudes,
        _options.idle_box,
        _options.delays,
        _options.clocks,
    ],
    "folds": [_folds.regions, _folds.thin_proteins, _folds.tables],
    "planes": [_folds.large_planes],
    "measured": [
        _measured.intervals,
        _measured.noise,
        _measured.surveys,
        _measured.real_measurements,
    ],
}
PLOTS = {"degree-plot": _curves.success_by_degree, "size-plot": _curves.time_by_size}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join([*TABLES, *PLOTS]))
    parts = parser.parse_args().parts or [*TABLES, *PLOTS]
    if unknown := set(parts) - {*TABLES, *PLOTS}:
        parser.error(f"unknown part {unknown.pop()!r}")
    if len(parts) > 1:
        # A process each, because a command's peak memory starts at that of its parent.
        return max(subprocess.call([sys.executable, __file__, part]) != 0 for part in parts)
    (part,) = parts
    if part in PLOTS:
        return PLOTS[part]()
    try:
        with threadpool_limits(1):
            text = table([row for rows in TABLES[part] for row in rows()])
    except MissingDataError as error:
        print(f"Skipped {part}: {error}", file=sys.stderr)
        return 0
    print(text)
    publish(part, text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
