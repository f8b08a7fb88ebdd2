"""Choose the reader for a file or for data in memory."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from dgcycle._limits import checked_dim
from dgcycle._support import positive_number
from dgcycle.instance import Instance
from dgcycle.io import _ampl, _structures
from dgcycle.io._bounds import read_bounds
from dgcycle.io._bulk import read_bulk
from dgcycle.io._formats import TABLES, checked_format, detect_format
from dgcycle.io._json import result_from
from dgcycle.io._layout import read_table
from dgcycle.io._memory import read_object
from dgcycle.io._source import Source
from dgcycle.io._table import is_workbook, load_table


def read(
    source: Any,
    *,
    dim: int | None = None,
    format: str | None = None,
    columns: str | Sequence[str | None] | Mapping[str, Any] | None = None,
    zeros: str | None = None,
    cutoff: float | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    drop_impossible: bool = False,
) -> Instance:
    """Read an instance from a file, or from a table or matrix in memory.

    The format, delimiter, header and encoding are found from the file. Where it could mean two
    things, the error names the option that settles it.

    Parameters
    ----------
    source : path, open file, pandas frame, array or SciPy sparse matrix
        An edge list or distance matrix (text or .xlsx), AMPL data, an MD-jeep or DGSOL file,
        a PDB, mmCIF or XYZ structure, or a saved result. A file may be gzipped.
    dim : int, optional
        The dimension K. Edge lists and matrices need it. It overrides a file's own.
    format : str, optional
        ``edges``, ``matrix``, ``labelled-matrix``, ``bare-matrix``, ``ampl``, ``nmr``,
        ``dgsol``, ``pdb``, ``mmcif``, ``xyz`` or ``json``. ``csv``, ``tsv`` and ``xlsx`` mean a
        table of any layout.
    columns : str, sequence or mapping, optional
        What the columns of an edge list hold: in order, as ``"source,target,skip,distance"``,
        or by name, as ``"source=tx,target=rx"`` or ``{"distance": "range"}``. The roles are
        source, target, distance, lower, upper, weight and sigma.
    zeros : {"missing", "distance"}, optional
        What a zero off the diagonal of a matrix means.
    cutoff : float, optional
        For a structure, the longest distance that becomes an edge. The default is 5 Å.
    sheet : str or int, optional
        The sheet of a workbook, by name or by number from 1.
    encoding : str, optional
        For text that is neither UTF-8 nor UTF-16. The default is Windows-1252, with a warning.
    decimal : {".", ","}, optional
        The decimal mark, where a number such as 1,234 leaves it open.
    drop_impossible : bool
        Drop negative and other impossible readings with a warning, instead of refusing them.

    Raises
    ------
    InputError
        If the data cannot be used. The message names the cause, the file and the line.

    Examples
    --------
    >>> from io import StringIO
    >>> instance = read(StringIO("From;To;Range (m)\\nhall;roof;3,5\\nroof;yard;4\\n"), dim=2)
    >>> instance.labels, instance.distances.tolist()
    (('hall', 'roof', 'yard'), [3.5, 4.0])
    """
    is_file = isinstance(source, str | os.PathLike) or callable(getattr(type(source), "read", None))
    reading = Source(
        origin=source if is_file else None,
        dim=None if dim is None else checked_dim(dim),
        format=None if format is None else checked_format(format),
        columns=columns,
        zeros=zeros,
        cutoff=None if cutoff is None else positive_number("cutoff", cutoff),
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        drop_impossible=drop_impossible,
    )
    if not is_file:
        _refuse_unused_options(reading, "csv")
        return read_object(source, reading)
    if (instance := read_bulk(reading)) is not None:
        return instance
    form = detect_format(reading)
    _refuse_unused_options(reading, form)
    if form in TABLES:
        return read_table(load_table(reading))
    if form in ("nmr", "dgsol"):
        return read_bounds(reading)
    if form == "json":
        return result_from(reading).instance
    return _ampl.read_ampl(reading) if form == "ampl" else _structures.read_structure(reading, form)


def _refuse_unused_options(source: Source, form: str) -> None:
    has_sheets = source.origin is not None and source.sheet is not None and is_workbook(source)
    for name, applies, what in (
        ("cutoff", form in ("pdb", "mmcif", "xyz"), "PDB, mmCIF and XYZ files"),
        ("columns", form in TABLES and "matrix" not in form, "edge lists"),
        ("zeros", form in TABLES, "matrices"),
        ("sheet", has_sheets, ".xlsx workbooks"),
    ):
        if getattr(source, name) is not None and not applies:
            raise source.error(f"--{name} (in Python, {name}=) is only for {what}")
