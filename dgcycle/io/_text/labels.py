"""Vertex labels as text: their types, their order, and cells that a spreadsheet leaves alone."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dgcycle._util._support import Ints

SPREADSHEET_ERRORS = ("#N/A", "#NAME?", "#REF!", "#DIV/0!", "#VALUE!", "#NUM!", "#NULL!", "#SPILL!")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_WHOLE_FLOAT = re.compile(r"-?(?:0|[1-9][0-9]{0,14})\.0+|-?[0-9]\.[0-9]+[eE]\+[01][0-9]")
_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n#]|^%|^//')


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


def distinct_ends(first: Sequence[Any], second: Sequence[Any]) -> tuple[Ints, list[Any]]:
    """Number the cells of two columns in order of appearance."""
    cells: list[Any] = [None] * (2 * len(first))
    cells[::2], cells[1::2] = first, second
    number = {cell: index for index, cell in enumerate(dict.fromkeys(cells))}
    ends = np.fromiter(map(number.__getitem__, cells), np.intp, len(cells))
    return ends.reshape(-1, 2), list(number)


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
