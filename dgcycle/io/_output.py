"""What every writer needs: the format of a path, checks before any work, and atomic writes."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dgcycle._util._arguments import one_of
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._formats import structures
from dgcycle.io._formats.json_records import encoded
from dgcycle.io._text.labels import text_cell
from dgcycle.io._text.source import extension

__all__ = ["atomic_path", "check_writable", "extension", "output_format", "text_cell"]

_TABLES = {".csv": "csv", ".tsv": "tsv"}
_SHARED = _TABLES | {".dat": "ampl"}
_FORMATS = {
    "result": _SHARED
    | {".xyz": "xyz", ".pdb": "pdb", ".cif": "mmcif", ".mmcif": "mmcif", ".json": "json"},
    "instance": _SHARED | {".dgsol": "dgsol", ".data": "dgsol"},
    "residual": _TABLES,
}


def output_format(path: str | os.PathLike[str], kind: str, format: str | None = None) -> str:
    known = _FORMATS[kind]
    if format is not None:
        name = str(format).lower().removeprefix(".")
        return one_of(f"{kind} format", known.get(f".{name}", name), dict.fromkeys(known.values()))
    if extension(path) not in known:
        raise InputError(
            f"{path}: the extension does not name a format for {kind}s: use {', '.join(known)}"
        )
    return known[extension(path)]


def check_writable(
    path: str | os.PathLike[str],
    kind: str | None = None,
    instance: Instance | None = None,
    *,
    format: str | None = None,
) -> None:
    """Raise now what writing a "result", an "instance" or a "residual" table would raise later.

    With no `kind`, only the place is checked.
    """
    target = _target(path)
    if os.path.isdir(target):
        raise InputError(f"{path}: this is a folder, not a file")
    if not os.path.isdir(target.parent):
        raise InputError(f"{path}: the folder {Path(path).parent} does not exist")
    needed = [target] if _is_stream(target) else [target.parent, *filter(os.path.exists, [target])]
    if not all(os.access(place, os.W_OK) for place in needed):
        raise InputError(f"{path}: no permission to write there")
    if kind is None:
        return
    form = output_format(path, kind, format)
    if form in ("pdb", "mmcif"):
        structures.load_gemmi()
    if instance is not None:
        try:
            _check_fits(instance, form)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _check_fits(instance: Instance, form: str) -> None:
    if form in ("xyz", "pdb", "mmcif") and instance.dim > 3:
        raise InputError(
            f"{form} holds 3 coordinates, but the dimension is {instance.dim}: use .csv"
        )
    if form == "pdb":
        structures.check_fits_pdb(instance)
    if form == "dgsol" and (instance.upper == float("inf")).any():
        raise InputError("DGSOL needs an upper bound on every edge: use .csv or .dat")
    kinds = set(map(type, instance.labels))
    if form == "json" and not kinds <= {int, str}:
        encoded(instance.labels)
    as_text = form in ("csv", "tsv", "ampl") and not kinds <= {int, str}
    if as_text and len(set(map(text_cell, instance.labels))) < instance.n:
        raise InputError("two labels have the same text, so the file could not tell them apart")
    if form == "ampl" and kinds != {int}:
        for label in map(str, instance.labels):
            if "\n" in label or "\r" in label:
                raise InputError(f"AMPL cannot hold the line end in the label {label!r}: use .csv")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if all goes well."""
    check_writable(path)
    target = _target(path)
    temporary = target.with_name(f".{secrets.token_hex(6)}.tmp{Path(path).suffix}")
    try:
        if _is_stream(target):  # a pipe or a device must not be replaced by a file
            yield target
            return
        temporary.touch(exist_ok=False)  # unlike tempfile, this follows the umask
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _target(path: str | os.PathLike[str]) -> Path:
    """A link is written through, not replaced."""
    given = Path(path).expanduser()
    return given if _is_stream(given) else Path(os.path.realpath(given))


def _is_stream(path: Path) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
