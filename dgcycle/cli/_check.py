"""``dgcycle check``."""

from argparse import Namespace

from dgcycle.cli import _console, _files
from dgcycle.diagnostics import check


def run(arguments: Namespace) -> int:
    instance = _files.read_instance(arguments)
    with _console.progress("checking"):
        report = check(instance, **_files.given(arguments, ("tolerance", "seed", "time_limit")))
    if arguments.json:
        _console.show_json(report.to_dict())
    else:
        _console.show(str(report))
    return 1 if report.feasible is False else 0
