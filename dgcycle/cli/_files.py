"""The files that a command reads and writes, checked before any solving."""

import os
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dgcycle._support import require
from dgcycle.cli import _console
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import read, read_points
from dgcycle.io._output import atomic_path, check_writable

_READ_OPTIONS = ("dim", "format", "columns", "zeros", "cutoff", "sheet", "encoding", "decimal")
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The options that the user set, so that the library's defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def read_options(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, _READ_OPTIONS)


def read_instance(arguments: Namespace, *, drop_impossible: bool = False) -> Instance:
    with _console.progress("reading"):
        instance = read(arguments.file, drop_impossible=drop_impossible, **read_options(arguments))
    if arguments.anchors is None:
        return instance
    return instance.with_anchors(read_positions(arguments.anchors, instance, arguments))


def read_positions(path: str, instance: Instance, arguments: Namespace) -> dict[Any, Any]:
    """Read a file of points plainly, or else with the options given for the distances."""
    try:
        return read_points(path, instance=instance)
    except InputError:
        if not (options := given(arguments, ("encoding", "decimal"))):
            raise
        return read_points(path, instance=instance, **options)


def check_distinct(inputs: Iterable[str | None], outputs: Mapping[str, str | None]) -> None:
    """Refuse an output, given by option, that is also an input or another output."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for option, path in outputs.items():
        if path is None:
            continue
        for other, role in taken:
            if _same_file(path, other):
                raise InputError(f"{option} {path} would overwrite {role}: name another file")
        taken.append((path, f"the output of {option}"))


def check_picture(path: str) -> None:
    check_writable(path)
    if Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {path}: the name must end in one of {', '.join(_PICTURES)}")
    require("matplotlib", extra="plot", purpose="--plot").use("agg")  # needs no screen


def save_picture(figure: Any, path: str) -> None:
    from matplotlib import pyplot

    try:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=150)
    finally:
        pyplot.close(figure)


def _same_file(*paths: str) -> bool:
    first, second = (os.path.realpath(os.path.expanduser(path)) for path in paths)
    try:
        return os.path.samefile(first, second)
    except OSError:
        return first == second
