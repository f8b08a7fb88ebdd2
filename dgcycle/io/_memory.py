"""Edge tables and matrices that are already in memory."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from dgcycle._support import Floats
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import _columns
from dgcycle.io._columns import header_roles
from dgcycle.io._edges import edge_instance
from dgcycle.io._labels import distinct_ends
from dgcycle.io._layout import could_be_edges, matrix_or_edges
from dgcycle.io._numbers import parse_numbers
from dgcycle.io._source import Source, option


def read_object(data: Any, source: Source) -> Instance:
    source.unit = "row"
    if hasattr(data, "tocoo"):
        return _matrix(data, source)
    if hasattr(data, "columns"):
        names = [str(name) for name in data.columns]
        is_short = source.columns is None and 2 <= len(data) == len(names) - 1
        if is_short and set(map(str, data.iloc[:, 0])) == set(names[1:]):
            return _matrix(data.set_index(data.columns[0]), source)  # read without index_col
        if _is_matrix_frame(data, names, source):
            return _matrix(data, source)
        cells = data.astype(object).where(data.notna(), None)
        return _edge_list(names, [cells.iloc[:, at].tolist() for at in range(len(names))], source)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _edge_list(
            list(data.dtype.names), [data[k].tolist() for k in data.dtype.names], source
        )
    if not isinstance(data, np.ndarray | list | tuple):
        raise InputError(
            f"cannot read a {type(data).__name__}: give a path, an open file, an array or a frame"
        )
    if not len(np.atleast_1d(data) if isinstance(data, np.ndarray) else data):
        raise source.error("the table is empty")
    if _is_matrix(data, source):
        return _matrix(data, source)
    rows = data.tolist() if isinstance(data, np.ndarray) else data
    for at, row in enumerate(rows):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) != len(rows[0]):
            raise source.error("the rows must be sequences of one length", at)
    return _edge_list([""] * len(rows[0]), list(map(list, zip(*rows, strict=True))), source)


def _matrix(data: Any, source: Source) -> Instance:
    return Instance.from_matrix(
        data, dim=source.dimension(), zeros=source.zeros, drop_impossible=source.drop_impossible
    )


def _declared_matrix(source: Source) -> bool | None:
    if source.format == "edges" or source.columns is not None:
        return False
    return True if "matrix" in (source.format or "") else None


def _is_matrix_frame(frame: Any, names: list[str], source: Source) -> bool:
    if (declared := _declared_matrix(source)) is not None:
        return declared
    is_numbered = names == [str(at) for at in range(len(names))]
    if (
        not is_numbered
        and len(frame) <= 2 * len(names)
        and set(names) <= set(map(str, frame.index))
    ):
        return True
    if header_roles(names, {}):
        return False
    if is_numbered or frame.index.dtype.kind in "iu":
        return _is_matrix(frame.to_numpy(dtype=object, na_value=np.nan), source)
    return all(dtype.kind in "iuf" for dtype in frame.dtypes)


def _is_matrix(data: Any, source: Source) -> bool:
    if (declared := _declared_matrix(source)) is not None:
        return declared
    try:
        grid = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        return False
    if grid.ndim != 2:
        return True
    if len(grid) != grid.shape[1]:
        return False
    if len(grid) > 4:
        return True
    if np.nan_to_num(grid.diagonal()).any():
        return False
    if could_be_edges([list(map(str, row)) for row in grid.tolist()]):
        raise matrix_or_edges(source)
    return True


def _edge_list(names: list[str], columns: list[list[Any]], source: Source) -> Instance:
    wanted = {} if source.columns is None else _columns.parse_columns(source.columns)
    by_position = any(isinstance(at, int) for at in wanted.values())
    roles = wanted if by_position else header_roles(names, wanted)
    if roles is None and not wanted and len(columns) == 3:
        roles = {"source": 0, "target": 1, "distance": 2}
    if roles is None or max(roles.values()) >= len(columns):
        raise source.error(
            f"cannot tell what the {len(columns)} columns hold: name them in order, as in "
            f"{option('columns', 'source,target,lower,upper')}, or use format='matrix'"
        )
    if not columns[0]:
        raise source.error("the table is empty")
    try:
        ends, cells = distinct_ends(columns[roles["source"]], columns[roles["target"]])
    except TypeError as error:
        raise source.error(f"labels must be hashable: {error}") from None
    labels = list(map(_label, cells))
    for at, label in enumerate(labels):
        # Fractions in unnamed columns are more likely coordinates than labels.
        if label is None or (isinstance(label, float) and (label != label or not any(names))):
            row = int((ends == at).any(axis=1).argmax())
            raise source.error(f"{label!r} is not a vertex label", row)
    values = {
        role: _numbers(columns[at], source)
        for role, at in roles.items()
        if role not in ("source", "target")
    }
    return edge_instance(source, ends, labels, values, int)


def _label(cell: Any) -> Hashable:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _numbers(column: list[Any], source: Source) -> Floats:
    try:
        return np.array(column, dtype=float).reshape(len(column))
    except (TypeError, ValueError):
        return parse_numbers(["" if v is None else str(v).strip() for v in column], source, int)
