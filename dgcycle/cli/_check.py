"""``dgcycle check``."""

from argparse import Namespace

from dgcycle._util._wording import printable
from dgcycle.cli import _console, _files
from dgcycle.diagnostics import check
from dgcycle.errors import InputError


def run(arguments: Namespace) -> int:
    try:
        instance = _files.read_instance(arguments)
    except InputError as error:  # check has no --loss, so the advice must say who does
        raise InputError(str(error).replace("(--loss ", "(dgcycle solve --loss ")) from None
    with _console.progress("checking"):
        options = ("tolerance", "seed", "time_limit", *_files.MODEL_OPTIONS)
        report = check(instance, **_files.given(arguments, options))
    how_read = report.result.instance._how_read
    if arguments.json:
        _console.show_json(report.to_dict() | {"read_as": how_read and how_read.to_dict()})
    else:
        _console.show(f"{report}\n" + printable(f"{'read as':14}{how_read or 'a saved result'}"))
    return 1 if report.feasible is False else 0
