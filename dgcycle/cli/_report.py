"""``dgcycle report``."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from dgcycle._util._wording import printable
from dgcycle.cli import _console, _files, _outputs
from dgcycle.errors import InputError
from dgcycle.io import write
from dgcycle.io._formats.saved_result import saved_in
from dgcycle.io._output import check_writable
from dgcycle.io._text.source import Source, extension
from dgcycle.molecules._report import as_reported

_HEAD = 500  # bytes, within which a report names its generator


def run(arguments: Namespace) -> int:
    source, paths = Source(origin=arguments.file), _outputs.displays_in(arguments)
    paths["--out"] = None
    if arguments.out is not None:
        option = _option_for(arguments.out)
        if paths[option] is not None:
            raise InputError(f"--out and {option} ask for the same thing: give one of them")
        paths[option] = arguments.out
    if not any(paths.values()):
        paths["--report"] = _page_beside(source)
    _files.check_distinct([arguments.file], paths)
    _outputs.check_displays(paths)
    with _console.progress("reading"):
        saved = saved_in(source)
    failures = _outputs.failures_of(partial(write, saved), paths["--out"])
    if failures := failures + _outputs.Displays(as_reported(saved)).save(paths):
        raise InputError(". ".join(map(str, failures))) from failures[0]
    _console.show(printable(f"wrote {', '.join(filter(None, paths.values()))}"))
    return 0


def _option_for(path: str) -> str:
    if extension(path) in _outputs.PAGES:
        return "--report"
    if extension(path) in _outputs.PICTURES:
        return "--plot"
    check_writable(path, "result")
    return "--out"


def _page_beside(source: Source) -> str:
    """A name that nobody asked for must not cost them a file."""
    if source.path is None:
        raise InputError("a result from standard input needs --out, as in --out report.html")
    page = Path(source.path.parent, f"{source.stem}.html")
    if page.is_file():
        from dgcycle.plotting._page import GENERATOR

        with page.open("rb") as file:
            if GENERATOR.encode() not in file.read(_HEAD):
                raise InputError(f"{page} exists, and is no report of dgcycle's: give --out")
    return str(page)
