"""The CSV file that a benchmark saves its rows to, and resumes from."""

import csv
import io
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

from dgcycle.errors import DataWarning, InputError
from dgcycle.io._output import atomic_path, check_writable
from dgcycle.io._text.labels import label_of, text_cell

_VERSION_COLUMN = "dgcycle_bench_version"


@dataclass(frozen=True, kw_only=True)
class Row:
    """One run of a formulation on an instance. One that failed has an `error`, and NaN figures."""

    instance: str
    formulation: str
    """A formulation's name, or ``default`` for the default strategy."""
    m: int = 0
    n: int = 0
    status: str = "failed"
    """The result's status, or ``failed``."""
    mde: float = math.nan
    lde: float = math.nan
    objective: float = math.nan
    """The solution value: the formulation's own objective."""
    cpu: float = math.nan
    """Processor seconds of the solve, building the model included."""
    seconds: float = math.nan
    """The same by the wall clock."""
    starts: int = 0
    error: str | None = None
    seed: int = 0
    cut: bool = False
    """Whether the time limit ended the run."""


_TYPES = {field.name: field.type for field in fields(Row)}
_FIELDS = {"1": [name for name in _TYPES if name not in ("seed", "cut")], "2": list(_TYPES)}
_COLUMNS = {v: [*own, "settings", "data", _VERSION_COLUMN] for v, own in _FIELDS.items()}


class _Entry(NamedTuple):
    row: Row
    settings: str
    data: str


def load(path: str | os.PathLike[str]) -> list[Row]:
    """Read the rows that :func:`run` or ``dgcycle bench --out`` saved."""
    return [entry.row for entry in _entries(Path(path))]


class Store:
    """The rows made with one set of settings. With a path, each is on disk once it is added."""

    def __init__(
        self, path: str | os.PathLike[str] | None, settings: str, data: Mapping[str, str]
    ) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._settings, self._data = settings, data
        self._entries: dict[tuple[str, str, int], _Entry] = {}
        if self._path is None:
            return
        check_writable(self._path)
        for entry in _entries(self._path) if self._path.exists() else ():
            self._check_belongs(entry)
            self._entries[entry.row.instance, entry.row.formulation, entry.row.seed] = entry

    def finished(self, instance: str, formulation: str, seed: int) -> Row | None:
        """The saved row, unless it is a failure, which deserves another try."""
        entry = self._entries.get((instance, formulation, seed))
        return None if entry is None or entry.row.error is not None else entry.row

    def add(self, row: Row) -> None:
        entry = _Entry(row, self._settings, self._data[row.instance])
        self._entries[row.instance, row.formulation, row.seed] = entry
        if self._path is None:
            return
        # The oldest format that holds the rows, so that older releases can still read them.
        entries, first_seed = self._entries.values(), _first_seed(self._settings)
        version = "2" if any(e.row.cut or e.row.seed != first_seed for e in entries) else "1"
        with (
            atomic_path(self._path) as temporary,
            open(temporary, "w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(_COLUMNS[version])
            writer.writerows(_cells(entry, version) for entry in entries)

    def _check_belongs(self, entry: _Entry) -> None:
        advice = "choose another output file, or delete this one to start again"
        if entry.settings != self._settings:
            raise InputError(
                f"{self._path} holds rows made with other settings ({entry.settings}; now "
                f"{self._settings}): {advice}"
            )
        if self._data.get(entry.row.instance, entry.data) != entry.data:
            raise InputError(
                f"{self._path} holds rows made from other data under the name "
                f"{entry.row.instance!r}: {advice}"
            )


def _cells(entry: _Entry, version: str) -> list[Any]:
    values = (getattr(entry.row, name) for name in _FIELDS[version])
    cells = [text_cell(value) if isinstance(value, str) else value for value in values]
    return [*cells, entry.settings, entry.data, version]


def _entries(path: Path) -> list[_Entry]:
    try:
        text = path.read_bytes().decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not text:
        return []
    reader = csv.reader(io.StringIO(text, newline=""))
    try:
        header = next(reader)
        for version, columns in _COLUMNS.items():
            if header == columns:
                return list(_whole_entries(reader, version, path, text))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    edited = _VERSION_COLUMN in header
    cause = "has other columns than this version saves" if edited else "is not a benchmark file"
    raise InputError(f"{path} {cause}, so it is left as it is: name another file")


def _whole_entries(reader: Any, version: str, path: Path, text: str) -> Iterator[_Entry]:
    """We write atomically, but a copy that was broken off ends in the middle of a row."""
    torn_line = None if text.endswith(("\n", "\r")) else text.count("\n") + 1
    width = len(_COLUMNS[version])
    for cells in filter(None, reader):
        if len(cells) == width and cells[-1]:
            yield _entry(cells, version)
        elif reader.line_num == torn_line and len(cells) <= width:
            message = f"{path}, line {torn_line}: the row is cut off, and is left out"
            warnings.warn(message, DataWarning, stacklevel=2)
        else:
            raise ValueError("the row has missing or extra cells: delete it, and it is run again")


def _entry(cells: list[str], version: str) -> _Entry:
    *own, settings, data, stated = cells
    if stated != version:
        raise ValueError(
            f"the row has format version {stated} under the columns of version {version}: it was "
            "edited, or needs a newer dgcycle"
        )
    values = {name: _value(name, cell) for name, cell in zip(_FIELDS[version], own, strict=True)}
    values["error"] = values["error"] or None
    if "seed" not in values:
        values["seed"] = _first_seed(settings)
    return _Entry(Row(**values), settings, data)


def _value(name: str, cell: str) -> Any:
    kind = _TYPES[name]
    try:
        if kind is bool:
            return {"true": True, "false": False}[cell.lower()]
        return kind(cell) if kind is int or kind is float else str(label_of(cell))
    except (KeyError, ValueError):
        raise ValueError(f"the column {name} cannot hold {cell!r}") from None


def _first_seed(settings: str) -> int:
    if (found := re.search(r"\bseed=(\d+)", settings)) is None:
        raise ValueError(f"the row's settings, {settings!r}, name no seed")
    return int(found[1])
