"""A file being read: its bytes, its text, the caller's options, and errors that name a place."""

import codecs
import gzip
import os
import re
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from dgcycle._matrices import ZEROS
from dgcycle._support import one_of
from dgcycle.errors import DataWarning, EdgeError, InputError
from dgcycle.instance import Instance

_STRAY = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8, after surrogateescape
_NOT_IN_CP1252 = re.compile("[\udc81\udc8d\udc8f\udc90\udc9d]")
_BINARY = "this is not text (it has a zero byte), nor in a binary format that dgcycle reads"
_GZIP = b"\x1f\x8b"
_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def option(name: str, value: str) -> str:
    """An option in both of its spellings, for messages."""
    return f"--{name} {value} (in Python, {name}={value!r})"


def extension(path: str | os.PathLike[str]) -> str:
    """The last suffix in lower case, not counting .gz."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


@dataclass(kw_only=True)
class Source:
    """`origin` is a path, an open file, or None for data in memory."""

    origin: Any
    dim: int | None = None
    format: str | None = None
    columns: Any = None
    zeros: str | None = None
    cutoff: float | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    drop_impossible: bool = False
    unit: str = "line"

    def __post_init__(self) -> None:
        if self.zeros is not None:
            one_of("zeros", self.zeros, ZEROS)
        if self.decimal is not None:
            self.decimal = {"point": ".", "comma": ","}.get(self.decimal, self.decimal)
            if self.decimal not in (".", ","):
                raise InputError(f"unknown decimal mark {self.decimal!r}: choose '.' or ','")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(f"unknown encoding {self.encoding!r}") from None
        is_path = isinstance(self.origin, str | os.PathLike)
        self.path = Path(self.origin).expanduser() if is_path else None
        name = self.path or getattr(self.origin, "name", None)
        self.name = str(name) if isinstance(name, str | Path) else "the data"
        self.stem = Path(self.name.removesuffix(".gz")).stem if self.name != "the data" else ""

    @cached_property
    def data(self) -> bytes:
        """The whole content, unpacked if it is gzipped."""
        try:
            data = self.path.read_bytes() if self.path else self.origin.read()
            if isinstance(data, str):
                data = codecs.BOM_UTF8 + data.encode()
            return gzip.decompress(data) if data.startswith(_GZIP) else data
        except FileNotFoundError:
            raise self.error("no such file") from None
        except IsADirectoryError:
            raise self.error("this is a folder, not a file") from None
        except (OSError, EOFError, ValueError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or error
            raise self.error(f"cannot be read: {reason}") from None

    @cached_property
    def text(self) -> str:
        """The decoded content, with its own line ends."""
        text = self._decoded().replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in text:
            raise self.error(_BINARY, text.count("\n", 0, text.index("\0")) + 1)
        if not text or text.isspace():
            raise self.error("the file is empty")
        return text

    @property
    def unix_text(self) -> str:
        text = self.text
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

    def _decoded(self) -> str:
        data = self.data
        marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
        known = marked or self.encoding or _unmarked_utf16(data[:400])
        try:
            return data.decode(known or "utf-8")
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        advice = f"name its encoding, as in {option('encoding', 'cp1250')}"
        if known is None and b"\0" in data:
            raise self.error(_BINARY)
        text = data.decode("utf-8", "surrogateescape")
        if known is None and not _NOT_IN_CP1252.search(text):
            self.warn(f"not UTF-8, so read as Windows-1252. If labels look wrong, {advice}")
            # Files that were joined may be partly UTF-8, and that part must stay as it is.
            return _STRAY.sub(lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252"), text)
        raise self.error(f"the text is not valid {known or 'UTF-8'}: {advice}", line)

    def error(self, cause: str, line: int | None = None) -> InputError:
        place = self.name if line is None else f"{self.name}, {self.unit} {line}"
        return InputError(f"{place}: {cause}")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.name}: {message}", DataWarning, stacklevel=2)

    def dimension(self, stated: int | None = None) -> int:
        dim = stated if self.dim is None else self.dim
        if dim is None:
            raise self.error(
                "no dimension is given: say how many coordinates a point has, "
                "as in --dim 2 (in Python, dim=2)"
            )
        return dim

    def instance(
        self, edges: Any, line_of: Callable[[int], int], *, dim: int | None = None, **fields: Any
    ) -> Instance:
        """Build the instance, and turn the row of a bad reading into its line."""
        dim = self.dimension(dim)
        try:
            return Instance(
                edges, dim=dim, name=self.stem, drop_impossible=self.drop_impossible, **fields
            )
        except EdgeError as error:
            raise self.error(error.cause, line_of(error.row)) from None
        except InputError as error:
            raise self.error(str(error)) from None


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators leave a zero in every other byte of UTF-16."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
