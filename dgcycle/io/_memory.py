"""Edge tables and matrices that are already in memory."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dgcycle._data._matrices import cells_in_memory
from dgcycle._data._times import CLOCK_SIZE
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._instances import MATRIX_FORMATS, EdgeRows, matrix_instance
from dgcycle.io._tables import edge_lists
from dgcycle.io._tables.decision import read_table
from dgcycle.io._tables.differences import as_differences, may_be_differences
from dgcycle.io._tables.evidence import end_pairs, is_coordinate, measure_named
from dgcycle.io._tables.matrices import which_format
from dgcycle.io._tables.roles import ENDS, LENGTHS, Columns, parse_columns
from dgcycle.io._text.labels import distinct_ends
from dgcycle.io._text.numbers import in_one_unit
from dgcycle.io._text.source import Source
from dgcycle.io._text.table import SAMPLE, Table


def read_object(source: Source, data: Any) -> Instance:
    source.row_word = "row"
    if source.by is not None:
        return read_table(_log_table(source, data))
    if hasattr(data, "columns") and hasattr(data, "iloc"):
        header = Table(source, [_texts(list(data.columns))], [-1], "")
        if may_be_differences(header):
            is_named = any(isinstance(name, str) for name in data.columns)
            if found := as_differences(_log_table(source, data)[int(not is_named) :]):
                return found
    if hasattr(data, "iloc"):
        return _read_frame(source, data)
    if hasattr(data, "tocoo"):
        source.zeros = source.zeros or "distance"
        return _read_matrix(source, data, "sparse matrix")
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return read_columns(source, data.dtype.names, [data[k].tolist() for k in data.dtype.names])
    if not isinstance(data, np.ndarray | list | tuple):
        raise InputError(
            f"cannot read a {type(data).__name__}: give a path, an open file, an array or a frame"
        )
    if not len(np.atleast_1d(data) if isinstance(data, np.ndarray) else data):
        raise source.error("the table is empty")
    if _is_matrix(source, data):
        return _read_matrix(source, data)
    rows = np.atleast_1d(data).tolist() if isinstance(data, np.ndarray) else data
    for at, row in enumerate(rows):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) != len(rows[0]):
            raise source.error("the rows must be sequences of one length", at)
    is_stated = may_be_differences(Table(source, [], [], ""))  # by the option `columns`
    if is_stated and (found := as_differences(_text_table(source, rows))):
        return found
    return read_columns(source, [""] * len(rows[0]), list(map(list, zip(*rows, strict=True))))


def _log_table(source: Source, frame: Any) -> Table:
    """A position's label is text anyway, so a log can take the way of a file."""
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise source.error("by= needs named columns: give a file or a pandas frame")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return _text_table(source, cells, _texts(list(frame.columns)))


def _text_table(source: Source, rows: Any, *header: list[str]) -> Table:
    texts, source.decimal = [_texts(list(map(_label, row))) for row in rows], "."
    return Table(source, [*header, *texts], list(range(-len(header), len(texts))), "")


def _read_frame(source: Source, frame: Any) -> Instance:
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "distance")
    if list(frame.columns[:1]) == ["Unnamed: 0"]:  # read without index_col
        frame = frame.set_index(frame.columns[0]).rename_axis(None)
    while frame.columns.nlevels > 1 and frame.columns.get_level_values(0).nunique() == 1:
        frame = frame.droplevel(0, axis=1)  # as pivot() and agg() leave them
    names = ["_".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    levels = ["" if name is None else str(name) for name in frame.index.names]
    if names == [str(at) for at in range(len(names))]:
        names = [""] * len(names)
    if source.columns is None and source.format != "edges" and len(frame) <= 2 * len(names):
        if names[1:] and set(map(str, frame.iloc[:, 0])) == set(names[1:]):
            return _read_matrix(source, frame.set_index(frame.columns[0]))
        if set(names) <= set(map(str, frame.index)):
            return _read_matrix(source, frame)
    is_named = any(map(measure_named, names)) and any(end_pairs(levels + names))
    if source.format in MATRIX_FORMATS or (len(levels) == 1 and not is_named):
        is_groups = frame.index.dtype.kind not in "iuM" and sum(map(is_coordinate, names)) < 2
        is_groups &= not any(measure_named(name) in LENGTHS for name in names if len(name) > 1)
        if _is_matrix(source, frame.to_numpy(dtype=object, na_value=np.nan, copy=True), is_groups):
            return _read_matrix(source, frame)
    columns = [frame.iloc[:, at] for at in range(len(names))]
    # A named index is part of the table, as after groupby(). Positions count only the columns.
    is_indexed = len(levels) > 1 or (levels[0] and levels[0] not in names)
    has_ends = len(names) > 2 and (any(end_pairs(names)) or parse_columns(source.columns)[0])
    if is_indexed and not has_ends:
        names = levels + names
        columns[:0] = [frame.index.get_level_values(at).to_series() for at in range(len(levels))]
    cells = [column.astype(object).where(column.notna(), None).tolist() for column in columns]
    return read_columns(source, names, cells)


def _is_matrix(source: Source, data: Any, is_groups: bool = False) -> bool:
    if source.format in ("edges", *MATRIX_FORMATS) or source.columns is not None:
        return source.format in MATRIX_FORMATS
    try:
        grid = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        return False
    if grid.ndim != 2 or is_groups:
        return True
    if len(grid) != grid.shape[1] or (len(grid) < 5 and np.nan_to_num(grid.diagonal()).any()):
        return False
    # Only three columns can be both: a fourth would end in a bound or a weight of zero.
    is_short = len(grid) == 3 and np.isfinite(grid).all()
    if is_short and (grid[:, :2] % 1 == 0).all() and (grid[:, 0] != grid[:, 1]).all():
        raise which_format(source, "matrix", "edges")
    return True


def _read_matrix(source: Source, matrix: Any, layout: str = "matrix") -> Instance:
    try:
        entries, (rows, _) = cells_in_memory(matrix)
    except InputError as error:
        raise source.error(str(error)) from None
    return matrix_instance(source, entries, rows, layout)


def read_columns(
    source: Source,
    names: Sequence[str],
    data: list[list[Any]],
    lines: Sequence[int] = (),
    layout: str = "edge list",
    vertices: Sequence[Hashable] = (),
) -> Instance:
    """An edge list whose cells are objects. `vertices` may add some that have no edge."""
    if not data or not data[0]:
        raise source.error("the table is empty")
    lines = lines or range(len(data[0]))
    columns = Columns(source, list(names), [_texts(column[:SAMPLE]) for column in data])
    columns.assign(lambda at: _texts(data[at]))
    try:
        parts = ([data[at] for at in columns.roles[end]] for end in ENDS)
        ends, cells = distinct_ends(*map(edge_lists.joined, parts))
    except TypeError as error:
        raise source.error(f"labels must be hashable: {error}") from None
    unit_cells = _texts(data[columns.roles["unit"][0]]) if "unit" in columns.roles else []
    units, wanted = edge_lists.stated_units(columns, unit_cells)
    measures = [data[at] for at in columns.measures.values()]
    try:
        numbers = np.array(measures, dtype=float).reshape(len(measures), len(ends)).T
        if source.signed and (np.abs(numbers) >= CLOCK_SIZE).any():
            raise OverflowError  # as text, times keep their digits
    except (TypeError, ValueError, OverflowError):
        texts = list(map(list, zip(*map(_texts, measures), strict=True)))
        table = Table(source, texts, list(lines), ",")
        values = table.numbers(None, units, wanted)
    else:
        values = in_one_unit(source, numbers, units, lines.__getitem__, wanted)
    by_role = dict(zip(columns.measures, values.T, strict=True))
    labels = [*vertices, *map(_label, cells)]
    rows = EdgeRows(ends + len(vertices), labels, by_role, np.array(lines))
    if not vertices:
        rows = edge_lists.labelled_rows(columns, rows)
    return edge_lists.described_instance(columns, rows, layout)


def _label(cell: Any) -> Hashable:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() else cell if cell == cell else None
    return cell


def _texts(column: Sequence[Any]) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in column]
