"""Whether a table is an edge list or a matrix."""

from dgcycle.instance import Instance
from dgcycle.io import _edges, _matrix
from dgcycle.io._numbers import is_fraction, is_number, is_value
from dgcycle.io._source import Source, option
from dgcycle.io._table import Table, width


def read_table(raw: Table) -> Instance:
    layout = find_layout(raw)
    if isinstance(layout, _matrix.Matrix):
        return _matrix.read_matrix(layout)
    return _edges.read_edges(raw.tidy(), layout)


def find_layout(raw: Table) -> _matrix.Matrix | _edges.Layout:
    source, table = raw.source, raw.tidy()
    if source.format != "edges" and source.columns is None:
        matrix = _find_matrix(raw, table)
        if matrix is not None:
            return matrix
        if "matrix" in (source.format or ""):
            raise _not_a_matrix(table)
    layout = _edges.named_layout(table)
    if layout is None and source.format != "edges" and _is_nearly_square(table):
        raise _not_a_matrix(table)
    layout = layout or _edges.positional_layout(table)
    if source.zeros == "missing":
        raise source.error(
            "--zeros (in Python, zeros=) is for matrices: "
            "in an edge list, a zero means that two points coincide"
        )
    return layout


def could_be_edges(rows: list[list[str]]) -> bool:
    """Only a 3×3 matrix can: a fourth column would end in a bound or a weight of zero."""
    return len(rows) == 3 and all(
        all(map(is_number, row)) and not any(map(is_fraction, row[:2])) and row[0] != row[1]
        for row in rows
    )


def matrix_or_edges(source: Source) -> Exception:
    return source.error(
        "this small table could be a matrix or an edge list: say which with "
        f"{option('format', 'matrix')} or {option('format', 'edges')}"
    )


def _find_matrix(raw: Table, table: Table) -> _matrix.Matrix | None:
    form = table.source.format
    if form == "labelled-matrix":
        return _matrix.labelled_matrix(table) or _matrix.labelled_matrix(table, forced=True)
    matrix = _matrix.gapped_matrix(raw)
    if matrix is None and form != "bare-matrix":
        matrix = _matrix.labelled_matrix(table)
    if matrix is not None:
        return matrix
    matrix = _matrix.bare_matrix(table)
    if form in ("matrix", "bare-matrix"):
        if matrix is None and form == "matrix" and not is_number(table.rows[0][0]):
            return _matrix.labelled_matrix(table, forced=True)
        return matrix
    if matrix is not None:
        return _unless_edges(matrix, table)
    if _edges.named_layout(table) is None:
        return _two_groups(table)
    return None


def _unless_edges(matrix: _matrix.Matrix, table: Table) -> _matrix.Matrix | None:
    """A short edge list can have zeros on its diagonal by chance."""
    rows = matrix.cells.rows
    named = _edges.named_layout(table) if len(rows) <= 6 else None
    if named and named.header:
        symmetric = rows == [list(column) for column in zip(*rows, strict=True)]
        if not symmetric or max(map(len, named.header)) > 1:  # a, b, c, d may label a matrix
            return None
    is_bare = named or isinstance(matrix.row_labels[0], int)
    if is_bare and could_be_edges(rows) and width(table.rows[-1]) == 3:
        raise matrix_or_edges(table.source)
    return matrix


def _is_nearly_square(table: Table) -> bool:
    """Whether the table was meant as a bare matrix, so that its fault is told as a matrix's."""
    first = table.rows[0]
    size = max(map(width, table.rows[:3]))
    is_wide = size > 4 or any(is_fraction(cell) for cell in first[:2])
    return is_wide and abs(len(table.rows) - size) <= 1 and 2 * sum(map(is_number, first)) > size


def _two_groups(table: Table) -> _matrix.Matrix | None:
    """Shops down the side and depots along the top, under an empty corner."""
    tops = [at for at, row in enumerate(table.rows[:12]) if not row[0] and width(row) > 2]
    matrix = _matrix.labelled_matrix(table[tops[0] :], forced=True) if tops else None
    if matrix and list(matrix.row_labels) == list(range(len(matrix.row_labels))):
        raise matrix_or_edges(table.source)  # the side may only count the rows of a list
    return matrix


def _not_a_matrix(table: Table) -> Exception:
    size = len(table.rows)
    for at, (row, line) in enumerate(zip(table.rows, table.lines, strict=True)):
        if len(row) < size or width(row) > size:
            cause = f"the row has {len(row)} values, but the matrix has {size} rows"
            return table.source.error(cause, line)
        if wrong := [cell for cell in row if not is_value(cell)]:
            return table.source.error(f"{wrong[0][:40]!r} is not a number", line)
        if not _matrix.is_nothing(row[at]):
            return table.source.error(f"the diagonal holds {row[at][:40]!r}, not 0", line)
    return table.source.error("this is not a square or triangular matrix of numbers")
