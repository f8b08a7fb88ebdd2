"""``dgcycle bench``."""

from argparse import Namespace
from pathlib import Path

from dgcycle import benchmark
from dgcycle.benchmark._run import PAPER_FORMULATIONS
from dgcycle.cli import _console, _files, _outputs
from dgcycle.errors import InputError, SolverError


def run(arguments: Namespace) -> int:
    _files.check_distinct(arguments.files, {"--out": arguments.out, "--plot": arguments.plot})
    if arguments.out is not None and Path(arguments.out).suffix.lower() != ".csv":
        raise InputError(f"--out {arguments.out}: rows are saved as CSV, so end the name in .csv")
    if arguments.plot is not None:
        _outputs.check_picture(arguments.plot)
    finished: list[benchmark.Row] = []

    def report(row: benchmark.Row, total: int) -> None:
        finished.append(row)
        advance(f"{row.formulation} on {row.instance}: {row.status}", total)

    options = (
        "solver",
        "init",
        "starts",
        "seed",
        "repeats",
        "tolerance",
        "time_limit",
        "jobs",
        "out",
    )
    try:
        with _console.progress("benchmark", unit="runs") as advance:
            rows = benchmark.run(
                arguments.files,
                arguments.formulation or PAPER_FORMULATIONS,
                read_options=_files.read_options(arguments),
                progress=report,
                **_files.given(arguments, options),
            )
    except (KeyboardInterrupt, InputError, OSError):  # Ctrl-C, or the CSV could not be saved
        if finished:
            _console.show(benchmark.tables(finished, markdown=arguments.markdown))
        raise
    if all(row.error is not None for row in rows):
        raise SolverError(f"every run failed; the first said: {rows[0].error}")
    try:
        if arguments.plot is not None:
            from dgcycle.plotting import plot_profile

            _outputs.save_picture(plot_profile(rows).figure, arguments.plot)
    finally:  # a picture that fails must not cost the tables
        _console.show(benchmark.tables(rows, markdown=arguments.markdown))
    return 0
