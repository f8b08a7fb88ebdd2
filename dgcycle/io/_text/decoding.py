"""Compression and character encodings."""

import codecs
import io
import re
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dgcycle.io._source import Source

ZIP = b"PK\x03\x04"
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
