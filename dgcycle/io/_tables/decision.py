"""List the interpretations that a table allows, and take one only if it has no equal."""

from collections.abc import Iterator
from dataclasses import replace

from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._instances import MATRIX_FORMATS
from dgcycle.io._tables import matrices
from dgcycle.io._tables.differences import as_differences
from dgcycle.io._tables.edge_lists import as_edge_list, clock_of_a_log, edge_list, find_header
from dgcycle.io._tables.evidence import Evidence, Interpretation, refusal
from dgcycle.io._tables.phylip import as_phylip
from dgcycle.io._text.numbers import is_number
from dgcycle.io._text.table import SAMPLE, Table


def read_table(raw: Table) -> Instance:
    source, raw = raw.source, without_first_row(raw)
    if source.format not in MATRIX_FORMATS and (instance := as_differences(raw)) is not None:
        return instance
    if source.by is not None:
        table = as_edge_list(raw.tidy())
        return edge_list(table, find_header(table)).read()
    try:
        return _likeliest(raw)
    except InputError as error:
        if not (clock := clock_of_a_log(raw.tidy())):
            raise
        advice = f"For a position at each time, use {source.option('by', clock)}"
        raise InputError(f"{error}. {advice}") from None


def _likeliest(raw: Table) -> Instance:
    source = raw.source
    found = sorted(_interpretations(raw), key=lambda one: -one.evidence)
    if not found:
        raise matrices.why_not(raw.tidy())
    best, *rivals = (one for one in found if one.evidence == found[0].evidence)
    rivals = [one for one in rivals if one.format != best.format]
    if rivals and best.evidence > Evidence.FAULTY:
        raise matrices.which_format(source, best.format, rivals[0].format)
    return best.read()


def without_first_row(raw: Table) -> Table:
    """If asked to, make a mere title of the first row that has only numbers."""
    for at, row in enumerate(raw.rows[:SAMPLE] if raw.source.first_row == "skip" else ()):
        if any(row) and all(map(is_number, filter(None, row))):
            title = [cell and "skipped" for cell in row[: list(map(bool, row)).index(True) + 1]]
            return replace(raw, rows=[*raw.rows[:at], title, *raw.rows[at + 1 :]])
    return raw


def _interpretations(raw: Table) -> Iterator[Interpretation]:
    source, table = raw.source, raw.tidy()
    may_be_matrix = source.format != "edges" and source.columns is None
    found = [*as_phylip(table), *matrices.as_matrices(raw, table)] if may_be_matrix else []
    yield from found
    if source.format in MATRIX_FORMATS or any(one.evidence > Evidence.HEADER for one in found):
        return  # an edge list has at best a header to show
    header = None
    try:
        layout = edge_list(table, header := find_header(table))
    except InputError as error:
        if may_be_matrix and matrices.could_be_two_groups(table):
            option = source.option("format", "matrix")
            error = InputError(f"{error}. For distances from each row to each column, use {option}")
        is_named = header and header.evidence == Evidence.HEADER
        yield refusal(Evidence.HEADER if is_named else Evidence.FAULTY, "edges", error)
        return
    yield Interpretation(layout.evidence(), "edges", layout.read)
