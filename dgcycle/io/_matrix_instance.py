"""The one way from the cells of a matrix to an instance, whatever the format."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dgcycle import _matrices
from dgcycle._matrices import Entries
from dgcycle._util._support import Ints
from dgcycle.errors import EdgeError
from dgcycle.instance import Instance
from dgcycle.io import _misreadings
from dgcycle.io._source import Source

_PARTS = {
    "bounds-matrix": ", as bounds",
    "upper-triangle": ", upper triangle only",
    "lower-triangle": ", lower triangle only",
}
MATRIX_FORMATS = ("matrix", "labelled-matrix", "bare-matrix", *_PARTS)


def matrix_instance(
    source: Source, entries: Entries, line_of: Callable[[int], Any], layout: str, *unused: str
) -> Instance:
    """`line_of` gives the line of an entry."""
    form, (rows, columns, values, labels) = source.format or "", entries
    if form.endswith("-triangle"):
        wanted = np.flatnonzero(rows <= columns if form == "upper-triangle" else rows >= columns)
        entries = Entries(rows[wanted], columns[wanted], values[wanted], labels)
    try:
        kept = _matrices.readings(
            entries, source.zeros or ("distance" if "bounds" in form else None)
        )
    except EdgeError as error:
        row = wanted[error.row] if form.endswith("-triangle") else error.row
        raise source.error(error.cause, line_of(row)) from None
    if not len(kept):
        raise source.error("the matrix is empty: it has no distances")
    if form == "bounds-matrix":
        kept, fields = _bounds(entries)
    else:
        _question_triangles(source, entries, kept)
        kept = wanted[kept] if form.endswith("-triangle") else kept
        fields = {"distances": values[kept]}
    edges = np.column_stack([rows[kept], columns[kept]])
    instance = source.instance(edges, lambda at: line_of(kept[at]), labels=labels, **fields)
    _misreadings.warn_of_graph(source, instance)
    return source.described(instance, layout + _PARTS.get(form, ""), {}, unused)


def _question_triangles(source: Source, entries: Entries, kept: Ints) -> None:
    if not (doubt := _matrices.triangle_doubt(entries, kept)):
        return
    bounds = f"For upper and lower bounds, use {source.option('format', 'bounds-matrix')}. "
    sides = f"{source.option('format', 'upper-triangle')} or --format lower-triangle"
    advice = f"{bounds * doubt.could_be_bounds}To read one side, use {sides}"
    if doubt.is_grave and source.format not in MATRIX_FORMATS:
        raise source.error(f"{doubt.text}. {advice}. To average them, use --format matrix")
    source.warn(f"{doubt.text}. They are averaged. {advice}")


def _bounds(entries: Entries) -> tuple[Ints, dict[str, Any]]:
    """Upper bounds are above the diagonal, as RDKit has them, unless the larger ones are below."""
    rows, columns, values, labels = entries
    cells = np.flatnonzero(rows != columns)
    pairs = np.minimum(rows, columns).astype(np.int64) * len(labels) + np.maximum(rows, columns)
    _, first, pair = np.unique(pairs[cells], return_index=True, return_inverse=True)
    sides = np.full((2, len(first)), np.nan)
    sides[(rows < columns)[cells].astype(int), pair] = values[cells]
    is_flipped = (sides[0] > sides[1]).sum() > (sides[0] < sides[1]).sum()
    return cells[first], dict(zip(("lower", "upper"), sides[:: 1 - 2 * is_flipped], strict=True))
