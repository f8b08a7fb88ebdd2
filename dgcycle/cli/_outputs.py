"""The files that `solve` and `report` make of a result, checked before any work."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from dgcycle._util._support import require
from dgcycle.cli import _console
from dgcycle.errors import InputError
from dgcycle.io._output import atomic_path, check_writable
from dgcycle.io._write import write_residuals
from dgcycle.result import Ensemble, Result

PAGES = (".html", ".htm")
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
_RIGIDITY_SECONDS = 10.0  # what a picture may spend on finding the undetermined vertices
_DISPLAYS = ("residuals", "plot", "report")


def displays_in(arguments: Any) -> dict[str, str | None]:
    """The paths that are asked for, by their option."""
    return {f"--{name}": getattr(arguments, name) for name in _DISPLAYS}


def check_displays(paths: Mapping[str, str | None]) -> None:
    if (path := paths["--residuals"]) is not None:
        check_writable(path, "residual")
    if (path := paths["--plot"]) is not None:
        check_picture(path)
    if (path := paths["--report"]) is not None:
        check_picture(path, "--report", PAGES)


def check_picture(path: str, option: str = "--plot", endings: tuple[str, ...] = PICTURES) -> None:
    check_writable(path)
    if Path(path).suffix.lower() not in endings:
        raise InputError(f"{option} {path}: the name must end in one of {', '.join(endings)}")
    require("matplotlib", extra="plot", purpose=option).use("agg")  # needs no screen


def save_picture(figure: Any, path: str) -> None:
    from matplotlib import pyplot

    try:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=150)
    finally:
        pyplot.close(figure)


def failures_of(save: Callable[[str], None], path: str | None) -> list[InputError]:
    """Save, if there is a path. Whatever goes wrong is returned, so that the rest goes on."""
    try:
        if path is not None:
            save(path)
    except Exception as error:
        message = str(error) or type(error).__name__
        failure = InputError(message if message.startswith(f"{path}:") else f"{path}: {message}")
        failure.__cause__ = error
        return [failure]
    return []


class Displays:
    def __init__(self, found: Result | Ensemble) -> None:
        self._found = found

    def save(self, paths: Mapping[str, str | None]) -> list[InputError]:
        """Returns the failures."""
        return [
            *failures_of(partial(write_residuals, self._found), paths["--residuals"]),
            *failures_of(self._plot, paths["--plot"]),
            *failures_of(self._report, paths["--report"]),
        ]

    def _plot(self, path: str) -> None:
        from dgcycle.plotting import plot_ensemble, plot_result

        with _console.progress("plotting"):
            if isinstance(self._found, Ensemble):
                save_picture(plot_ensemble(self._found), path)
            else:
                save_picture(plot_result(self._found, undetermined=self._undetermined), path)

    def _report(self, path: str) -> None:
        from dgcycle.plotting import write_report

        with _console.progress("writing the report"):
            write_report(self._found, path, undetermined=self._undetermined)

    @cached_property
    def _undetermined(self) -> list[Hashable] | None:
        from dgcycle.diagnostics._check import undetermined_in

        if isinstance(self._found, Ensemble) or self._found.instance._lacks_functions:
            return None
        if (loose := undetermined_in(self._found, seconds=_RIGIDITY_SECONDS)) is None:
            _console.tell("dgcycle: warning: the plot marks no undetermined vertices: see check")
        return loose
