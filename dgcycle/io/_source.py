"""A file being read: its content, the caller's options, and what to tell the caller about it."""

import os
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dgcycle._how_read import LISTED, HowRead, LeftOut
from dgcycle._matrices import ZEROS
from dgcycle._util._support import one_of
from dgcycle.errors import DataWarning, EdgeError, InputError
from dgcycle.instance import Instance
from dgcycle.io._text.decoding import decoded, unpacked
from dgcycle.io._text.labels import SPREADSHEET_ERRORS


def extension(path: str | os.PathLike[str]) -> str:
    """The last suffix in lower case, not counting .gz."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def is_file(origin: Any) -> bool:
    return isinstance(origin, str | os.PathLike) or callable(getattr(type(origin), "read", None))


@dataclass(kw_only=True)
class Source:
    """`origin` is a path, "-" for standard input, an open file, or None for data in memory."""

    origin: Any
    dim: int | None = None
    format: str | None = None
    columns: Any = None
    first_row: str | None = None
    zeros: str | None = None
    cutoff: float | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    drop_impossible: bool = False
    signed: bool = False
    by: str | None = None
    flag: str = "--"  # how this file's options begin on the command line

    def __post_init__(self) -> None:
        if self.zeros is not None:
            one_of("zeros", self.zeros, ZEROS)
        if self.first_row is not None:
            one_of("first_row", self.first_row, ("data", "skip"))
        if self.decimal is not None:
            self.decimal = {"point": ".", "comma": ","}.get(self.decimal, self.decimal)
            if self.decimal not in (".", ","):
                raise InputError(f"unknown decimal mark {self.decimal!r}: choose '.' or ','")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(f"unknown encoding {self.encoding!r}") from None
        is_path = isinstance(self.origin, str | os.PathLike) and self.origin != "-"
        self.path = Path(self.origin).expanduser() if is_path else None
        name = self.path or getattr(self.origin, "name", None)
        self.name = str(name) if isinstance(name, str | Path) else "the data"
        self.stem = Path(self.name.removesuffix(".gz")).stem if self.name != "the data" else ""
        if self.origin == "-":
            self.name, self.origin = "standard input", getattr(sys.stdin, "buffer", sys.stdin)
        self.row_word = "line"
        self.uncalculated: set[str] = set()  # a workbook's formulas that have no value
        self.unit: str | None = None
        self.still: Sequence[str] = ()  # the anchors that the columns of a wide log name
        self.notes: list[str] = []
        self._left_out: dict[str, LeftOut] = {}

    @cached_property
    def data(self) -> bytes:
        """The whole content, unpacked if it is compressed."""
        try:
            data = self.path.read_bytes() if self.path else self.origin.read()
            return data.encode("utf-8-sig") if isinstance(data, str) else unpacked(data)
        except FileNotFoundError:
            raise self.error("no such file") from None
        except IsADirectoryError:
            raise self.error("this is a folder, not a file") from None
        except MemoryError:
            raise
        except Exception as error:  # every decompressor has exceptions of its own
            reason = getattr(error, "strerror", None) or error
            raise self.error(f"cannot be read: {reason}") from None

    @cached_property
    def text(self) -> str:
        """The decoded content, with its own line ends."""
        return decoded(self)

    @property
    def unix_text(self) -> str:
        return self.text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def option(self, name: str, value: str) -> str:
        """An option in both of its spellings, for messages."""
        flag = self.flag + name.replace("_", "-")
        return f"{flag} {shlex.quote(value)} (in Python, {name}={value!r})"

    def error(self, cause: str, line: int | None = None) -> InputError:
        place = self.name if line is None else f"{self.name}, {self.row_word} {line}"
        if self.uncalculated:
            cause += ". The workbook was never calculated: open it in a spreadsheet, and save it"
        return InputError(f"{place}: {cause}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", DataWarning, stacklevel=2)

    def check_labels(self, cells: Sequence[Any], line_of: Callable[[int], Any]) -> None:
        """Refuse what cannot name a vertex."""
        unusable = {None, "", *SPREADSHEET_ERRORS, *self.uncalculated}
        if not unusable.isdisjoint(cells):
            at, cell = next(pair for pair in enumerate(cells) if pair[1] in unusable)
            fault = f"{cell!r} is not a vertex label" if cell else "a vertex label is empty"
            raise self.error(fault, line_of(at))

    def leave_out(self, reason: str, lines: Sequence[int], count: int | None = None) -> None:
        if lines:
            before = self._left_out.get(reason, LeftOut(reason, 0, ()))
            listed = (*before.rows, *lines[:LISTED])[:LISTED]
            self._left_out[reason] = LeftOut(reason, before.count + (count or len(lines)), listed)

    def how_read(
        self, layout: str, columns: dict[str, str] | None = None, unused: Sequence[str] = ()
    ) -> HowRead:
        rows = tuple(sorted(self._left_out.values(), key=lambda left_out: left_out.rows))
        return HowRead(layout, columns or {}, tuple(unused), rows, self.unit, tuple(self.notes))

    def described(self, instance: Instance, layout: str, *columns: Any) -> Instance:
        instance._set(_how_read=self.how_read(layout, *columns))
        return instance

    def dimension(self, stated: int | None = None) -> int:
        dim = stated if self.dim is None else self.dim
        if dim is None:
            raise self.error(
                "no dimension is given: say how many coordinates a point has, "
                "as in --dim 2 (in Python, dim=2)"
            )
        return dim

    def instance(
        self, edges: Any, line_of: Callable[[int], Any], *, dim: int | None = None, **fields: Any
    ) -> Instance:
        """Build the instance, and turn the row of a bad reading into its line."""
        dim = self.dimension(dim)
        try:
            return Instance(
                edges,
                dim=dim,
                name=self.stem,
                drop_impossible=self.drop_impossible,
                signed=self.signed,
                **fields,
            )
        except EdgeError as error:
            raise self.error(error.cause, line_of(error.row)) from None
        except InputError as error:
            raise self.error(str(error)) from None
