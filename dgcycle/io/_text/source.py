"""A file being read: its content, the caller's options, and what to tell the caller about it."""

import codecs
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from dgcycle._data._input_rows import Omitted
from dgcycle._data._matrices import ZEROS
from dgcycle._data._readings import LISTED, HowRead, LeftOut
from dgcycle._util._arguments import one_of
from dgcycle._util._support import Ints
from dgcycle.errors import DataWarning, EdgeError, InputError
from dgcycle.instance import Instance
from dgcycle.io._text.labels import SPREADSHEET_ERRORS

ZIP = b"PK\x03\x04"
PERHAPS: Any = "perhaps"  # signed, where the model is yet to be chosen
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\0"}
_STRAY = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8, after surrogateescape
_NOT_IN_CP1252 = re.compile("[\udc81\udc8d\udc8f\udc90\udc9d]")
_BINARY = "this is not text (it has a zero byte), nor in a binary format that dgcycle reads"
_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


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
    signed: bool | str = False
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
        self.stored: set[str] = set()  # its numbers that, as text, could be grouped thousands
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

    @property
    def doubts_zeros(self) -> bool:
        """Whether a 0 may stand for no reply. Among range differences it is a reading."""
        return self.zeros is None and self.signed in (False, PERHAPS)

    def instance(
        self,
        edges: Any,
        lines: Ints | None,
        omitted: Sequence[Omitted] = (),
        *,
        dim: int | None = None,
        **fields: Any,
    ) -> Instance:
        """Build the instance, which keeps the line of each reading. An error names it."""
        dim = self.dimension(dim)
        try:
            instance = Instance(
                edges,
                dim=dim,
                name=self.stem,
                drop_impossible=self.drop_impossible,
                signed=bool(self.signed),
                **fields,
            )
        except EdgeError as error:
            raise self.error(error.cause, None if lines is None else lines[error.row]) from None
        except InputError as error:
            raise self.error(str(error)) from None
        if lines is not None and (rows := instance._input_rows):
            instance._set(_input_rows=rows.in_file(lines, self.row_word, omitted))
        return instance


def unpacked(data: bytes) -> bytes:
    for module, signature in _COMPRESSIONS.items():
        if re.match(signature, data):
            return import_module(module).decompress(data)
    if not data.startswith(ZIP) or re.search(rb"xl/w|docProps/|mimetypeapp", data):
        return data  # workbooks are zip archives too
    with import_module("zipfile").ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
        if len(names) != 1:
            kind = "NumPy .npz" if all(name.endswith(".npy") for name in names) else "zip"
            raise ValueError(f"this {kind} archive has {len(names)} files: take out the right one")
        return archive.read(names[0])


def decoded(source: "Source") -> str:
    text = _characters(source).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise source.error(_BINARY, text.count("\n", 0, text.index("\0")) + 1)
    if not text or text.isspace():
        raise source.error("the file is empty")
    return text


def _characters(source: "Source") -> str:
    data = source.data
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or source.encoding or _unmarked_utf16(data[:400])
    try:
        return data.decode(known or "utf-8")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    if marked:
        raise source.error(f"the text is marked as {marked}, but is damaged", line)
    advice = f"name its encoding, as in {source.option('encoding', 'cp1250')}"
    if known is None and b"\0" in data:
        raise source.error(_BINARY)
    text = data.decode("utf-8", "surrogateescape")
    if known is None and not _NOT_IN_CP1252.search(text):
        source.warn(f"not UTF-8, so read as Windows-1252. If labels look wrong, {advice}")
        # Files that were joined may be partly UTF-8, and that part must stay as it is.
        return _STRAY.sub(lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252"), text)
    raise source.error(f"the text is not valid {known or 'UTF-8'}: {advice}", line)


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators leave a zero in every other byte of UTF-16."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
