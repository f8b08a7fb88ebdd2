"""Distance matrices, in memory or from a file, as lists of readings."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgcycle._util._arguments import one_of
from dgcycle._util._support import Floats, Ints, Mask
from dgcycle.errors import DataWarning, EdgeError, InputError

ZEROS = ("missing", "distance")
_ROUNDING = 1e-6  # of the largest entry: what a computed matrix may have on its diagonal
# Ratios between readings of one pair. The first, when most pairs show it, is beyond usual noise
# and below that of miles to kilometres. The second is below that of inches to centimetres.
FAR_FOR_MOST = 1.3
FAR_FOR_ONE = 2.5
_SLACK = 1.05  # that noise needs in a triangle
_ONE_SIDED = 6  # pairs: noise puts so many larger readings in one triangle once in 32 times


class Entries(NamedTuple):
    """The known cells of a matrix. `rows` and `columns` hold vertex numbers."""

    rows: Ints
    columns: Ints
    values: Floats
    labels: Sequence[Hashable]


class Doubt(NamedTuple):
    text: str
    could_be_bounds: bool
    is_grave: bool  # too grave to average the triangles unasked


def known_cells(
    grid: Floats, row_labels: Sequence[Hashable], column_labels: Sequence[Hashable]
) -> tuple[Entries, tuple[Ints, Ints]]:
    """The cells that are no gaps, matched to vertices by label, and their places in `grid`."""
    for side, names in (("row", row_labels), ("column", column_labels)):
        seen: set[Hashable] = set()
        for name in names:
            if name in seen:
                raise InputError(f"the {side} label {name!r} appears twice")
            seen.add(name)
    # A lower triangle without its diagonal has no row for its first vertex.
    rows_first = column_labels[0] in row_labels or row_labels[0] not in column_labels
    order = (*row_labels, *column_labels) if rows_first else (*column_labels, *row_labels)
    number = {label: index for index, label in enumerate(dict.fromkeys(order))}
    i, j = np.nonzero(grid < np.inf)
    rows = np.array([number[label] for label in row_labels])[i]
    columns = np.array([number[label] for label in column_labels])[j]
    return Entries(rows, columns, grid[i, j], list(number)), (i, j)


def readings(entries: Entries, zeros: str | None) -> Ints:
    """Which entries are readings. One that cannot be used raises EdgeError with its position.

    A symmetric matrix states each distance once. In any other, every cell is a reading.
    """
    rows, columns, values, labels = entries
    diagonal = rows == columns
    largest = values[np.isfinite(values)].max(initial=0.0)
    if (wrong := diagonal & (np.abs(values) > _ROUNDING * largest)).any():
        at = int(wrong.argmax())
        cause = f"the distance from {labels[rows[at]]!r} to itself is {values[at]:g}, not 0"
        if (values[diagonal] >= np.median(values)).all():
            cause += ". If the values are similarities, turn them into distances first"
        raise EdgeError(at, cause)
    keep = ~diagonal
    if zeros is None:
        keep &= ~_padding(entries)
        _refuse_doubtful_zeros(entries, keep)
    elif one_of("zeros", zeros, ZEROS) == "missing":
        keep &= values != 0
    kept = np.flatnonzero(keep)
    keys = np.minimum(rows, columns).astype(np.int64) * len(labels) + np.maximum(rows, columns)
    order = kept[np.argsort(keys[kept], kind="stable")]
    again = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    if np.allclose(values[order[again]], values[order[again + 1]], rtol=1e-12, atol=0):
        return np.delete(order, again + 1)
    return order


def triangle_doubt(entries: Entries, kept: Ints) -> Doubt | None:
    """Why the triangles may not be readings of the same distances.

    `kept` comes from `readings`, which puts the cells of a pair side by side.
    """
    rows, columns, values = (part[kept] for part in entries[:3])
    pairs = np.flatnonzero((rows[:-1] == columns[1:]) & (columns[:-1] == rows[1:]))
    is_above = rows[pairs] < columns[pairs]
    above, below = values[pairs + ~is_above], values[pairs + is_above]
    differing = np.count_nonzero(above != below)
    if not differing:
        return None
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.maximum(above, below) / np.minimum(above, below), nan=1.0)
    worst = int(ratios.argmax())
    one_sided = (above >= below).all() or (above <= below).all()
    sure = bool(one_sided and differing > 2 and ratios[worst] > FAR_FOR_MOST)
    far = (ratios > FAR_FOR_MOST).mean() >= 0.5 or ratios[worst] > FAR_FOR_ONE
    if not (sure or far or (one_sided and differing >= _ONE_SIDED)):
        return None
    first, second = (entries.labels[end[pairs[worst]]] for end in (rows, columns))
    how = ", and always the same way" if one_sided and differing > 2 else ""
    text = (
        f"the two triangles disagree{how}: between {first!r} and {second!r}, "
        f"{above[worst]:g} is above the diagonal and {below[worst]:g} below"
    )
    return Doubt(text, bool(one_sided), sure)


def matched_columns(rows: Sequence[Any], columns: Sequence[Any]) -> list[Any]:
    """Column labels in the spelling of the rows, where only a program can have changed it."""
    if set(rows) == set(columns):
        return list(columns)
    in_r = {re.sub(r"[^\w.]", ".", re.sub(r"^(?![^\W\d_])", "X", str(row))): row for row in rows}
    in_r = {name.casefold(): row for name, row in in_r.items()}  # as R's make.names has them
    names = [str(label).casefold() for label in columns]
    if len(in_r) == len(rows) and sorted(in_r) == sorted(names):
        return [in_r[name] for name in names]
    for key in (str, name_key):
        spelling = {key(label): label for label in rows}
        if len(spelling) == len(rows) and len(set(map(key, columns))) == len(columns):
            columns = [spelling.get(key(label), label) for label in columns]
    return list(columns)


def name_key(label: Hashable) -> str:
    """What is left of a label after a change of case, or after R has put dots for its spaces."""
    return re.sub(r"(?<=[^\W\d])[\s.]+|\s+", " ", str(label).casefold())


def are_like_labels(numbers: Floats, grid: Floats) -> bool:
    """Whether these are hardly one more point's distances to those of a grid, whose gaps are 0.

    They then break a triangle, or they are evenly spaced though the points lie on no line.
    """
    apart, via = np.abs(numbers[:, None] - numbers), numbers[:, None] + numbers
    known = grid > 0
    if ((apart > _SLACK * grid) | (grid > _SLACK * via))[known].any():
        return True
    on_a_line = known.any() and np.allclose(apart[known], grid[known])
    return bool(np.ptp(np.diff(np.sort(numbers)).round(9)) == 0) and not on_a_line


def better_labels(rows: Sequence[Any], columns: Sequence[Any]) -> Sequence[Any]:
    """Which of two sets of names for the same points was given, and not made up by a program."""

    def is_made_up(labels: Sequence[Any]) -> bool:
        digits = [re.sub(r"^[VX]|[\[\],]", "", str(label)) for label in labels]
        return any(digits == [str(at + first) for at in range(len(labels))] for first in (0, 1))

    is_index = str(rows[0]) == "0" and str(columns[0]) == "1"
    return columns if is_made_up(rows) and (is_index or not is_made_up(columns)) else rows


def _padding(entries: Entries) -> Mask:
    """The zeros that fill one whole triangle, when the other triangle has none."""
    rows, columns, values, _ = entries
    for side, other in ((rows > columns, rows < columns), (rows < columns, rows > columns)):
        if other.any() and not values[side].any() and values[other].all():
            return side
    return np.zeros(len(values), dtype=bool)


def _refuse_doubtful_zeros(entries: Entries, keep: Mask) -> None:
    """Zeros pass as distances if gaps are marked otherwise, or if the points do coincide."""
    rows, columns, values = entries.rows[keep], entries.columns[keep], entries.values[keep]
    zero = np.flatnonzero(values == 0)
    if not zero.size:
        return
    n = len(entries.labels)
    full = np.full((n, n), np.nan)
    full[columns, rows] = values
    full[rows, columns] = values
    np.fill_diagonal(full, 0.0)
    listed = np.ix_(np.unique(rows), np.unique(columns))
    if len(zero) <= max(len(values) / 4, 2):
        if np.isnan(full[listed]).any() and not (values[zero] != full[columns, rows][zero]).any():
            return
        slack = 1e-3 * np.abs(values).max()
        if not any((np.abs(full[rows[at]] - full[columns[at]]) > slack).any() for at in zero):
            return
    raise EdgeError(
        int(np.flatnonzero(keep)[zero[0]]),
        f"a zero off the diagonal ({len(zero):,} in all) may mean a missing distance or two "
        "points that coincide: say which with --zeros missing or --zeros distance "
        "(in Python, zeros='missing' or zeros='distance')",
    )


def from_matrix(
    build: Callable[..., Any],
    matrix: Any,
    labels: Iterable[Hashable] | None,
    zeros: str | None,
    options: dict[str, Any],
) -> Any:
    """The work of `Instance.from_matrix`; `build` is the class."""
    entries, places = cells_in_memory(matrix)
    if hasattr(matrix, "tocoo"):
        zeros = zeros or "distance"
    if labels is not None:
        names = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
        if len(names) != len(entries.labels):
            raise InputError(f"{len(names)} labels for a matrix of {len(entries.labels)} points")
        entries = entries._replace(labels=names)
    kept: Ints = np.arange(len(entries.values))
    try:
        kept = readings(entries, zeros)
        if doubt := triangle_doubt(entries, kept):
            advice = ". For bounds, use dgcycle.read(matrix, format='bounds-matrix')"
            message = f"{doubt.text}. They are averaged{advice * doubt.could_be_bounds}"
            warnings.warn(message, DataWarning, stacklevel=3)
        for key in ("weights", "sigmas"):
            if options.get(key) is not None:
                options[key] = _cells_of(key, options[key], matrix, places)[kept]
        edges = np.column_stack([entries.rows[kept], entries.columns[kept]])
        return build(edges, entries.values[kept], labels=entries.labels, **options)
    except EdgeError as error:
        row, column = (int(axis[kept[error.row]]) for axis in places)
        raise InputError(f"matrix entry [{row}, {column}]: {error.cause}") from None


def cells_in_memory(matrix: Any) -> tuple[Entries, tuple[Ints, Ints]]:
    """As `known_cells`, for an array, a frame or a sparse matrix."""
    if hasattr(matrix, "tocoo"):
        return _sparse_cells(matrix)
    grid = _dense(matrix)
    return known_cells(grid, *_axis_labels(matrix, grid))


def _dense(matrix: Any) -> Floats:
    try:
        if hasattr(matrix, "columns"):
            grid = matrix.to_numpy(dtype=float, na_value=np.nan)
        else:
            grid = np.asarray(np.ma.asarray(matrix, dtype=float).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"a distance matrix holds numbers, and NaN for gaps: {error}") from None
    if grid.ndim not in (1, 2) or not grid.size:
        raise InputError(f"a distance matrix cannot have shape {grid.shape}")
    if grid.ndim == 2:
        return grid
    n = round((1 + np.sqrt(1 + 8 * len(grid))) / 2)
    if n * (n - 1) // 2 != len(grid):
        raise InputError(f"a condensed matrix has n(n-1)/2 entries, which {len(grid)} is not")
    square = np.full((n, n), np.nan)
    square[np.triu_indices(n, 1)] = grid
    return square


def _axis_labels(matrix: Any, grid: Floats) -> tuple[Sequence[Hashable], Sequence[Hashable]]:
    height, width = grid.shape
    numbered = list(range(height)), list(range(width))
    rows, columns = numbered
    if hasattr(matrix, "columns"):
        rows, columns = matrix.index.tolist(), matrix.columns.tolist()
    if (rows, columns) == numbered and height != width:
        raise InputError(f"a distance matrix without labels must be square, not {height}×{width}")
    # pandas.read_csv makes numbers of the row labels, and leaves the same column labels as text.
    columns = matched_columns(rows, columns)
    if height == width and set(rows).isdisjoint(columns):
        if rows == numbered[0]:
            return columns, columns
        if columns == numbered[1]:
            return rows, rows
        if height > 1 and not grid.diagonal().any():
            return (labels := better_labels(rows, columns)), labels
    return rows, columns


def _sparse_cells(matrix: Any) -> tuple[Entries, tuple[Ints, Ints]]:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a sparse distance matrix must be square, not {matrix.shape}")
    cells = matrix.tocoo()
    known = (values := cells.data.astype(float)) < np.inf
    rows, columns = cells.row[known], cells.col[known]
    return Entries(rows, columns, values[known], range(matrix.shape[0])), (rows, columns)


def _cells_of(what: str, other: Any, matrix: Any, places: tuple[Ints, Ints]) -> Floats:
    if np.shape(other) != np.shape(matrix):
        raise InputError(f"{what} must have the matrix's shape, {np.shape(matrix)}")
    if hasattr(other, "columns") and hasattr(matrix, "columns"):
        other = _aligned(what, other, matrix)
    if hasattr(other, "tocsr"):
        return np.asarray(other.tocsr()[places]).ravel()
    return _dense(other)[places]


def _aligned(what: str, other: Any, matrix: Any) -> Any:
    """A frame in the order of the matrix's labels. One without labels goes by position."""
    orders = []
    for own, wanted in zip(other.axes, matrix.axes, strict=True):
        place = {label: at for at, label in enumerate(matched_columns(list(wanted), list(own)))}
        if all(label in place for label in wanted):
            orders.append([place[label] for label in wanted])
        elif list(own) == list(range(len(own))) or list(wanted) == list(range(len(own))):
            orders.append(list(range(len(own))))
        else:
            absent = next(label for label in wanted if label not in place)
            raise InputError(f"{what} must have the matrix's labels, but lack {absent!r}")
    return other.iloc[orders[0], orders[1]]
