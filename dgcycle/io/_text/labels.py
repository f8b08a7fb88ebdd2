"""Vertex labels as text: their types, their order, and cells that a spreadsheet leaves alone."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dgcycle._util._support import Ints

SPREADSHEET_ERRORS = ("#N/A", "#NAME?", "#REF!", "#DIV/0!", "#VALUE!", "#NUM!", "#NULL!", "#SPILL!")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_WHOLE_FLOAT = re.compile(r"-?(?:0|[1-9][0-9]{0,14})\.0+|-?[0-9]\.[0-9]+[eE]\+[01][0-9]")
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n#]|^%|^//')


_MIXER = np.uint64(0x9E3779B97F4A7C15)
_FREE = -1


def label_of(cell: str) -> Hashable:
    """The label that a cell holds: 7 is a number, and 007, NA and '7 are text."""
    if _INTEGER.fullmatch(cell):
        return int(cell)
    if cell.startswith("'") and _needs_guard(guarded := cell[1:].removesuffix("'")):
        return guarded
    if cell.isascii():
        return cell
    # These differences cannot be seen, so they must not make a second vertex.
    return unicodedata.normalize("NFC", cell).replace("\u00a0", " ").strip("\u200b") or cell


def labels_of(cells: Sequence[str]) -> list[Hashable]:
    """The labels of one file. They are integers too if every one is written like 3.0."""
    labels = list(map(label_of, cells))
    texts = (cell for cell, label in zip(cells, labels, strict=True) if isinstance(label, str))
    if all(_WHOLE_FLOAT.fullmatch(cell) and float(cell).is_integer() for cell in texts):
        return [int(float(label)) if isinstance(label, str) else label for label in labels]
    return labels


def text_cell(label: Hashable) -> str:
    """A label as CSV cell content, which no spreadsheet takes for a formula.

    An apostrophe goes before any text that would be run, or read back as something else.
    """
    if is_integer(label):
        return str(label)
    text = str(label)
    if not _needs_guard(text):
        return text
    return f"'{text}'" if text[-1:].isspace() or text.endswith("'") else f"'{text}"


def csv_field(label: Hashable) -> str:
    """`text_cell`, quoted where CSV or our reader needs it."""
    cell = text_cell(label)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def is_integer(label: Hashable) -> bool:
    return type(label) is int or (isinstance(label, Integral) and not isinstance(label, bool))


def _needs_guard(text: str) -> bool:
    return bool(
        not text
        or text.startswith(_FORMULA_STARTS)
        or text != text.strip()
        or _WHOLE_FLOAT.fullmatch(text)
        or text in SPREADSHEET_ERRORS
        or label_of(text) != text
    )


def folded(label: Hashable) -> str:
    """What is left of a label without its type, letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())


def distinct_ends(*columns: Sequence[Any]) -> tuple[Ints, list[Any]]:
    """Number the cells of some columns in order of appearance."""
    cells: list[Any] = [None] * (len(columns) * len(columns[0]))
    for at, column in enumerate(columns):
        cells[at :: len(columns)] = column
    number = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    ends = np.fromiter(map(number.__getitem__, cells), np.intp, len(cells))
    return ends.reshape(-1, len(columns)), list(number)


def in_vertex_order(ends: Ints, labels: list[Any]) -> tuple[Ints, list[Hashable]]:
    """Merge equal labels. Integers are sorted; any others stay in order of appearance."""
    are_integers = set(map(type, labels)) == {int}
    if are_integers and (numbers := np.array(labels)).dtype.kind == "i":
        distinct, places = np.unique(numbers, return_inverse=True)
        return places.astype(ends.dtype).take(ends), distinct.tolist()
    order = list(dict.fromkeys(labels))
    if are_integers:
        order.sort()
    if order == labels:
        return ends, order
    number = {label: index for index, label in enumerate(order)}
    return np.array([number[label] for label in labels], dtype=ends.dtype)[ends], order


class Numbering:
    """A hash table with linear probing that takes a whole array of keys at a time."""

    def __init__(self) -> None:
        self._keys = np.zeros((0, 1), dtype=np.uint64)  # by number, as rows of 8-byte words
        self._first_seen = np.zeros(0, dtype=np.int64)
        self._slots = np.zeros(0, dtype=np.int32)
        self._count = self._cells = 0

    def add(self, cells: NDArray[np.bytes_]) -> Ints:
        """The number of each cell. Equal cells get equal numbers."""
        words = max(self._keys.shape[1], -(-cells.itemsize // 8))
        if words > self._keys.shape[1] or self._count + len(cells) >= len(self._keys):
            self._grow(words, self._count + len(cells))
        keys = cells.astype(f"S{8 * words}", copy=False).view(np.uint64).reshape(-1, words)
        self._cells += len(cells)
        return self._find(keys, np.arange(self._cells - len(cells), self._cells))

    def distinct(self) -> tuple[list[bytes], Ints]:
        """The distinct cells in order of first appearance, and each number's place there."""
        order = np.argsort(self._first_seen[: self._count])
        places = np.empty_like(order, dtype=np.int32)
        places[order] = np.arange(self._count)
        return self._keys[order].view(f"S{8 * self._keys.shape[1]}").ravel().tolist(), places

    def _find(self, keys: NDArray[np.uint64], positions: Ints) -> Ints:
        numbers, pending = np.empty(len(keys), dtype=np.int32), np.arange(len(keys))
        slots = self._homes(keys)
        while pending.size:
            found = self._slots.take(slots)
            if (free := np.flatnonzero(found == _FREE)).size:
                # Equal keys probe in step, so the first to claim a slot is the first to appear.
                new = free[np.unique(slots[free], return_index=True)[1]]
                fresh = np.arange(self._count, self._count + len(new))
                self._slots[slots[new]], self._keys[fresh] = fresh, keys[new]
                self._first_seen[fresh] = positions[pending[new]]
                self._count += len(new)
                found[free] = self._slots[slots[free]]
            numbers[pending] = found
            stored = self._keys.take(found, axis=0)
            other = np.flatnonzero(np.bitwise_or.reduce((stored ^ keys).T.copy()))
            pending, keys = pending[other], keys[other]
            slots = (slots[other] + 1) % len(self._slots)
        return numbers

    def _homes(self, keys: NDArray[np.uint64]) -> Ints:
        hashes = np.zeros(len(keys), dtype=np.uint64)
        for word in keys.T:
            hashes ^= word
            for _ in range(2):
                hashes ^= hashes >> np.uint64(32)
                hashes *= _MIXER
        return (hashes >> np.uint64(65 - len(self._slots).bit_length())).astype(np.intp)

    def _grow(self, words: int, needed: int) -> None:
        room, extra = 1 << (needed + 1).bit_length(), words - self._keys.shape[1]
        self._keys = np.pad(self._keys[: self._count], ((0, room - self._count), (0, extra)))
        self._first_seen = np.pad(self._first_seen[: self._count], (0, room - self._count))
        self._slots = np.full(2 * room, _FREE, dtype=np.int32)
        numbers, slots = np.arange(self._count), self._homes(self._keys[: self._count])
        while numbers.size:
            free = self._slots[slots] == _FREE
            self._slots[slots[free]] = numbers[free]
            lost = self._slots[slots] != numbers
            numbers, slots = numbers[lost], (slots[lost] + 1) % len(self._slots)
