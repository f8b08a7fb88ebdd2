"""The CSV file that a benchmark saves its rows to, and resumes from."""

import csv
import io
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from dgcycle.benchmark._row import Row
from dgcycle.errors import DataWarning, InputError
from dgcycle.io._output import atomic_path, check_writable, text_cell
from dgcycle.io._text.labels import label_of

_VERSION_COLUMN, _VERSION = "dgcycle_bench_version", "1"
_COLUMNS = [*(field.name for field in fields(Row)), "settings", "data", _VERSION_COLUMN]
_NUMBERS: dict[Any, Callable[[str], Any]] = {int: int, float: float}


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
        self._entries: dict[tuple[str, str], _Entry] = {}
        if self._path is None:
            return
        check_writable(self._path)
        for entry in _entries(self._path) if self._path.exists() else ():
            self._check_belongs(entry)
            self._entries[entry.row.instance, entry.row.formulation] = entry

    def finished(self, instance: str, formulation: str) -> Row | None:
        """The saved row, unless it is a failure, which deserves another try."""
        entry = self._entries.get((instance, formulation))
        return None if entry is None or entry.row.error is not None else entry.row

    def add(self, row: Row) -> None:
        entry = _Entry(row, self._settings, self._data[row.instance])
        self._entries[row.instance, row.formulation] = entry
        if self._path is None:
            return
        with (
            atomic_path(self._path) as temporary,
            open(temporary, "w", encoding="utf-8", newline="") as file,
        ):
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(_COLUMNS)
            writer.writerows(map(_cells, self._entries.values()))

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


def _cells(entry: _Entry) -> list[Any]:
    values = asdict(entry.row).values()
    cells = [text_cell(value) if isinstance(value, str) else value for value in values]
    return [*cells, entry.settings, entry.data, _VERSION]


def _entries(path: Path) -> list[_Entry]:
    try:
        text = path.read_bytes().decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not text:
        return []
    reader = csv.reader(io.StringIO(text, newline=""))
    try:
        if (header := next(reader)) == _COLUMNS:
            return list(_whole_entries(reader, path, text))
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    edited = _VERSION_COLUMN in header
    cause = "has other columns than this version saves" if edited else "is not a benchmark file"
    raise InputError(f"{path} {cause}, so it is left as it is: name another file")


def _whole_entries(reader: Any, path: Path, text: str) -> Iterator[_Entry]:
    """We write atomically, but a copy that was broken off ends in the middle of a row."""
    torn_line = None if text.endswith(("\n", "\r")) else text.count("\n") + 1
    for cells in filter(None, reader):
        if len(cells) == len(_COLUMNS) and cells[-1]:
            yield _entry(cells)
        elif reader.line_num == torn_line and len(cells) <= len(_COLUMNS):
            message = f"{path}, line {torn_line}: the row is cut off, and is left out"
            warnings.warn(message, DataWarning, stacklevel=2)
        else:
            raise ValueError("the row has missing or extra cells: delete it, and it is run again")


def _entry(cells: list[str]) -> _Entry:
    *own, settings, data, version = cells
    if version != _VERSION:
        raise ValueError(f"the row has format version {version}, which needs a newer dgcycle")
    values = {
        field.name: _NUMBERS.get(field.type, _text)(cell)
        for field, cell in zip(fields(Row), own, strict=True)
    }
    values["error"] = values["error"] or None
    return _Entry(Row(**values), settings, data)


def _text(cell: str) -> str:
    return str(label_of(cell))
