"""The files that a command reads and writes, checked before any solving."""

import os
from argparse import Namespace
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from dgcycle._data._readings import HowRead
from dgcycle._model._movement import MOVEMENT, still_devices, with_movement
from dgcycle.cli import _console
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import read
from dgcycle.io._output import check_writable
from dgcycle.io._points import load_points
from dgcycle.io._restraints.molecule import MoleculeOptions
from dgcycle.io._tables.point_lists import sigma_columns
from dgcycle.io._text.source import PERHAPS, Source

_POINT_OPTIONS = ("columns", "sheet", "encoding", "decimal")
_READ_OPTIONS = ("dim", "format", "first_row", "zeros", "cutoff", "by", *_POINT_OPTIONS)
_MOLECULE_OPTIONS = tuple(each.name for each in fields(MoleculeOptions))
MODEL_OPTIONS = (
    "auto",
    "fit_offset",
    "offset_per",
    "fit_scale",
    "sigma",
    "relative_sigma",
    "box",
    "soft_anchors",
    *MOVEMENT,
)


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The options that the user set, so that the library's defaults hold for the rest."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def read_options(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, _READ_OPTIONS)


def inputs(arguments: Namespace) -> list[str]:
    others = given(arguments, ("anchors", "reference", "start", "sequence")).values()
    return [*arguments.files, *others, *(arguments.components or ())]


def read_instance(arguments: Namespace) -> Instance:
    paths = given(arguments, ("anchors", "reference", "start"))
    if inputs(arguments).count("-") > 1:
        raise InputError("only one file can be -, which is standard input")
    for kind in {"anchors", "reference", "start"} - paths.keys():
        for name in given(arguments, (f"{kind}_{name}" for name in _POINT_OPTIONS)):
            raise InputError(f"--{name.replace('_', '-')} applies to --{kind}, which is not given")
    stated = given(arguments, ("loss", "fit_offset", "offset_per"))
    drop_impossible = stated.pop("loss", "any" if arguments.auto else "squared") != "squared"
    signed = bool(stated) or (arguments.auto and PERHAPS)
    with _console.progress("reading"):
        instance = read(
            arguments.files,
            drop_impossible=drop_impossible,
            signed=signed,
            **read_options(arguments),
            **given(arguments, _MOLECULE_OPTIONS),
        )
    if arguments.still is not None and (log := instance._log) is not None:
        # Before the anchors, which would find a column of a wide log without one.
        instance._set(_log=log._replace(still=still_devices(log, arguments.still)))
    if arguments.anchors is None:
        return instance
    anchors, how_read = _points("anchors", arguments.anchors, instance, arguments)
    instance = instance.with_anchors(anchors)
    if getattr(arguments, "soft_anchors", False):
        unused = how_read.columns_left_out
        used = [unused[at] for at in sigma_columns(unused, instance.dim) if at is not None]
        how_read = replace(
            how_read,
            columns=how_read.columns | {"sigma": "+".join(dict.fromkeys(used))},
            columns_left_out=tuple(name for name in unused if name not in used),
        )
    instance._set(_how_read=instance._how_read and replace(instance._how_read, anchors=how_read))
    return instance


def read_for_solving(arguments: Namespace) -> tuple[Instance, dict[Any, Any] | None]:
    """The instance, once --out is known to take it, and the points of --reference."""
    instance = read_instance(arguments)
    if arguments.smooth and (arguments.start or arguments.reference):  # they may name any time
        instance = with_movement(instance, **given(arguments, MOVEMENT))
    if arguments.out is not None:
        check_writable(arguments.out, "result", instance)
    if arguments.reference is None:
        return instance, None
    return instance, read_positions(arguments.reference, instance, arguments)


def solve_options(arguments: Namespace, instance: Instance) -> dict[str, Any]:
    options = given(arguments, ("seed", "tolerance", "time_limit", "loss", "jobs", *MODEL_OPTIONS))
    if arguments.start is not None:
        options["start"] = _points("start", arguments.start, instance, arguments)[0]
    return options


def read_positions(path: str, instance: Instance, arguments: Namespace) -> dict[Any, Any]:
    """The points of --reference."""
    return _points("reference", path, instance, arguments)[0]


def _points(
    kind: str, path: str, instance: Instance, arguments: Namespace
) -> tuple[dict[Any, Any], HowRead]:
    """Read a file of points with its own options, or else with those of the distances too."""
    own = {name: getattr(arguments, f"{kind}_{name}") for name in _POINT_OPTIONS}
    source = Source(origin=path, flag=f"--{kind}-", **own)
    data = source.data  # a pipe can be read only once
    try:
        return load_points(source, instance, whole=kind == "reference")
    except InputError:
        shared = given(arguments, (name for name in ("encoding", "decimal") if not own[name]))
        if not shared:
            raise
        source = Source(origin=path, flag=source.flag, **own | shared)
        source.data = data
        return load_points(source, instance, whole=kind == "reference")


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


def _same_file(*paths: str) -> bool:
    first, second = (os.path.realpath(os.path.expanduser(path)) for path in paths)
    try:
        return os.path.samefile(first, second)
    except OSError:
        return first == second
