"""Choose the reader for a file or for data in memory."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from dgcycle._util._arguments import checked_dim, positive_number
from dgcycle.instance import Instance
from dgcycle.io._detect import RESTRAINTS, TABLES, checked_format, detect_format, load_table
from dgcycle.io._formats import ampl, graphs, mdjeep, structures
from dgcycle.io._formats.graphs import read_matrix_market, read_npy
from dgcycle.io._formats.saved_result import result_from
from dgcycle.io._instances import MATRIX_FORMATS
from dgcycle.io._memory import read_object
from dgcycle.io._restraints.molecule import MoleculeOptions, read_molecule
from dgcycle.io._tables import phylip
from dgcycle.io._tables.blocks import read_in_blocks
from dgcycle.io._tables.decision import read_table
from dgcycle.io._text.source import ZIP, Source, is_file

_READERS: dict[str, Callable[[Source], Instance]] = {
    **dict.fromkeys(TABLES, lambda source: read_table(load_table(source))),
    "ampl": ampl.read_ampl,
    "dgsol": mdjeep.read_bounds,
    "graphml": graphs.read_graphml,
    "json": lambda source: result_from(source).instance,
    "mtx": read_matrix_market,
    "networkx": graphs.read_edgelist,
    "nmr": mdjeep.read_bounds,
    "npy": read_npy,
    "phylip": lambda source: phylip.read_phylip(load_table(source)),
}


def read(
    source: Any,
    *,
    dim: int | None = None,
    format: str | None = None,
    columns: str | Sequence[str | None] | Mapping[str, Any] | None = None,
    first_row: str | None = None,
    zeros: str | None = None,
    cutoff: float | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    drop_impossible: bool = False,
    signed: bool = False,
    by: str | None = None,
    sequence: Any = None,
    first_residue: int | str | Mapping[str, int] | None = None,
    components: Any = None,
    links: str | Sequence[Any] | None = None,
    cis: int | str | Sequence[int | str] | None = None,
    trans: int | str | Sequence[int | str] | None = None,
    lists: str | Sequence[str] | None = None,
    stereo: str | None = None,
) -> Instance:
    """Read an instance from a file, or from a table or matrix in memory.

    The format, delimiter, header and encoding are found from the file. Where it could mean two
    things, the error names the option that settles it.

    Parameters
    ----------
    source : path, open file, pandas frame, array, SciPy sparse matrix or networkx graph
        An edge list, range differences or a distance matrix (text, .xlsx or .npy), a PHYLIP,
        MatrixMarket, GraphML, AMPL, MD-jeep or DGSOL file, a PDB, mmCIF or XYZ structure, NMR
        restraints, or a saved result. A file may be compressed, and ``"-"`` is standard input.
        A list of restraint files, in any mix of formats, is one problem.
    dim : int, optional
        The dimension K. Edge lists and matrices need it. It overrides a file's own.
    format : str, optional
        ``edges``, ``matrix``, ``labelled-matrix``, ``bare-matrix``, ``bounds-matrix``,
        ``upper-triangle``, ``lower-triangle``, ``phylip``, ``mtx``, ``networkx``, ``graphml``,
        ``npy``, ``ampl``, ``nmr``, ``dgsol``, ``pdb``, ``mmcif``, ``xyz``, ``nef``,
        ``nmr-star``, ``xplor``, ``cyana``, ``upl``, ``lol``, ``mr`` or ``json``.
        ``csv``, ``tsv`` and ``xlsx`` mean a table of any layout.
    columns : str, sequence or mapping, optional
        What the columns of an edge list hold: in order, as ``"source,target,skip,distance"``,
        or by name, as ``"source=tx,target=rx"`` or ``{"distance": "range"}``. The roles are
        source, target, distance, lower, upper, weight, sigma and unit. An end may be named by
        several columns, as in ``"source=res1+atom1"``. Those of range differences are tag,
        first, second, difference and sigma.
    first_row : {"data", "skip"}, optional
        Whether a table's first row of numbers is data, where it could be sizes or a header.
    zeros : {"missing", "distance"}, optional
        What a zero between two points means. In an edge list it is a distance by default.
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
    signed : bool
        Allow negative readings, such as arrival times. Solving then needs an offset.
    by : str, optional
        A column, such as the time. A point that is no anchor then has a position for each of its
        values, labelled ``tag@value``. The table is an edge list, or has a column for each anchor.
    sequence : path or open file, optional
        For NMR restraints: FASTA, with other residues in brackets as ``(NH2)``; CYANA's .seq; or
        a structure, whose coordinates are never used.
    first_residue : int, str or mapping, optional
        The number of its first residue, or of each chain's, as ``"A:104,B:1"``.
    components : path or open file, or a list of them, optional
        Residues of your own, defined in mmCIF as those of the wwPDB's dictionary are.
    links : str or sequence, optional
        More bonds between residues, each as ``"A:3:SG-A:11:SG"`` or as a pair of labels.
    cis, trans : int, str or sequence, optional
        Residues, as ``"A:23"``, that have such a peptide bond before them.
    lists : str or sequence, optional
        The names of the restraint lists to use, which may hold ``*``. The default is all but
        those that their program marks as not used.
    stereo : {"assigned", "floating"}, optional
        Whether a name such as HB2 means that atom, or either of its pair. By default only the
        names in ARIA's tables float.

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
    molecule = MoleculeOptions(
        sequence, first_residue, components, links, cis, trans, lists, stereo
    )
    is_list = isinstance(source, list | tuple) and len(source) > 0 and all(map(is_file, source))
    opened = partial(
        Source,
        dim=None if dim is None else checked_dim(dim),
        format=None if format is None else checked_format(format),
        columns=columns,
        first_row=first_row,
        zeros=zeros,
        cutoff=None if cutoff is None else positive_number("cutoff", cutoff),
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        drop_impossible=drop_impossible,
        signed=signed,
        by=None if by is None else str(by),
    )
    files = [opened(origin=each) for each in (source if is_list else [source]) if is_file(each)]
    reading = files[0] if files else opened(origin=None)
    if len(files) > 1:
        _refuse_unused_options(reading, RESTRAINTS[0])
        return read_molecule(files, molecule)
    if molecule.given() and not (files and detect_format(reading) in RESTRAINTS):
        flag = (name := molecule.given()[0]).replace("_", "-").replace("links", "link")
        raise reading.error(f"--{flag} (in Python, {name}=) is only for NMR restraints")
    if reading.origin is None:
        _refuse_unused_options(reading, "npy")
        if hasattr(source, "nodes") and hasattr(source, "edges"):
            return graphs.read_graph(reading, source, "networkx graph", list(source))
        return read_object(reading, source)
    if (instance := read_in_blocks(reading)) is not None:
        return instance
    form = detect_format(reading)
    _refuse_unused_options(reading, form)
    if form in RESTRAINTS:
        return read_molecule(files, molecule)
    if form in structures.NAMES:
        return structures.read_structure(reading, form)
    return _READERS[form](reading)


def _refuse_unused_options(source: Source, form: str) -> None:
    has_columns = form in (*TABLES, "npy", "graphml", "networkx")
    has_sheets = source.sheet is not None and form in TABLES and source.data.startswith(ZIP)
    for name, applies, what in (
        ("cutoff", form in structures.NAMES, "PDB, mmCIF and XYZ files"),
        ("columns", has_columns and source.format not in MATRIX_FORMATS, "edge lists"),
        ("by", form in TABLES or source.origin is None, "tables with a header"),
        ("first_row", form in TABLES, "tables in files"),
        ("zeros", form in (*TABLES, "npy", "mtx", "phylip"), "tables and matrices"),
        ("sheet", has_sheets, ".xlsx workbooks"),
    ):
        if getattr(source, name) is not None and not applies:
            flag = name.replace("_", "-")
            found = ", and these are NMR restraints: --format edges reads a table as it stands"
            what += found * (form in RESTRAINTS and name == "columns")
            raise source.error(f"--{flag} (in Python, {name}=) is only for {what}")
