"""Which format a file is in: by the option, by its signature, or by its extension."""

import re
from typing import Any

from dgcycle._util._arguments import one_of
from dgcycle.io._instances import MATRIX_FORMATS
from dgcycle.io._text.source import ZIP, Source, extension
from dgcycle.io._text.table import Table, split_text
from dgcycle.io._text.workbook import load_sheet

TABLES = ("csv", "tsv", "xlsx", "edges", *MATRIX_FORMATS)
_HEAD = 100_000  # characters in which a signature is looked for
_ATOM = r"[ \t]*[A-Z][a-z]?(?:[ \t]+-?\d+\.\d+\S*){3}[ \t]*\n"
RESTRAINTS = ("nef", "nmr-star", "mr", "xplor", "cyana", "upl", "lol")
XPLOR_ASSIGN = (
    r"(?i:^[ \t]*assi(?:gn?)?\s*(?:(?:\{[^{}]*\}|!.*\n)\s*)*\("
    r"|^(?:noe|rest|class)[^!\n]*\bassi(?:gn?)?\s*\()"
)
_RESIDUE = r"[A-Z]?-?\d+[ \t]+\d?[A-Za-z][\w+-]{0,4}"
_NUCLEUS = r"\d?[CFHMNOPQSZ][A-Z\d'\"*#%]{0,4}"
_ANGLE = r"(?:PHI|PSI|OMEGA|CHI\d*|ALPHA|BETA|GAMMA|DELTA|EPSI\w*|ZETA|NU\d)"
CYANA_ROW = (
    rf"^[ \t]*{_RESIDUE}\s+(?:{_NUCLEUS}[ \t]+{_RESIDUE}[ \t]+{_NUCLEUS}|{_ANGLE}[ \t]+\S+)"
    r"[ \t]+-?\d+\.?\d*(?![^\s#!])"
)
_SIGNATURES = {
    "mtx": r"(?i)\A\s*%%MatrixMarket",
    "graphml": r"\A\s*<(?s:.{0,2000}?)graphml\b",
    "json": r'\A\s*\{\s*"format":\s*"dgcycle-result"',
    "networkx": r"\A(?:(?:#.*)?\n)*+[^{\n]+\W\{(?:'.*)?\}[ \t]*$",
    "nef": r"(?i)^[ \t]*_nef_\w+\.\w",
    "nmr-star": r"^[ \t]*(?:_\w+\.Sf_category|_(?:Gen_dist|Torsion_angle)_constraint\.)",
    "mr": r"^#[ \t]*Restraints file[ \t]+\d+:|\A\s*\*HEADER\b",
    "xplor": XPLOR_ASSIGN + r"|(?i:^[ \t]*group\s+sele\w*\s*=?\s*\()",
    "cyana": rf"\A(?:[ \t]*(?:#.*)?\n)*+{CYANA_ROW}",
    "ampl": r"(?i)^[ \t]*(?:data\s*;\s*)?param\b[^;,=]*:=",
    "mmcif": r"^[ \t]*_(?:atom_site[._]|entry\.id\b)",
    "pdb": r"^(?:ATOM  |HETATM).{24}(?:[ \d-]{4}\.\d{3}){3}",
    "xyz": rf"\A[ \t]*(?:[4-9]|\d\d+)[ \t]*\n(?!{_ATOM}).*\n(?:{_ATOM}){{4}}",
}
_FORMATS = (*TABLES, *_SIGNATURES, "phylip", "npy", "nmr", "dgsol", "upl", "lol")
_ALIASES = {"dat": "ampl", "cif": "mmcif", "ent": "pdb", "labeled-matrix": "labelled-matrix"}
_ALIASES |= {"matrixmarket": "mtx", "phy": "phylip"}
_ALIASES |= dict.fromkeys(("cns", "aria", "tbl"), "xplor") | {"aco": "cyana", "dyana": "cyana"}
_ALIASES |= dict.fromkeys(("str", "star", "nmrstar"), "nmr-star")
_BY_EXTENSION = ("nmr", "dgsol", "pdb", "ent", "cif", "mmcif", "xyz", "json", "nef")
_OF_RESTRAINTS = ("upl", "lol", "aco", "mr")
_DGSOL_ROW = re.compile(r"\s*\d+[ \t]+\d+[ \t]+\S+[ \t]+\S+[ \t]*(?:\n|$)")
_MDJEEP_ROW = re.compile(
    r"\s*(?:\d+[ \t]+\d+[ \t]+){1,2}(?:\d+\.\d+[ \t]+){2}"
    r"(?:[A-Z\d]\S*[ \t]+){2}[A-Z]\w*[ \t]+[A-Z]\w*\s*\n"
)
_FOREIGN_BINARY = {
    "an old or encrypted Excel file": rb"\xd0\xcf\x11\xe0",
    "an OpenDocument file": rb"(?s)PK.{28}mimetype",
    "a Parquet file": rb"PAR1[\0-\x1f]",
    "an Arrow or Feather file": rb"ARROW1\0|FEA1\0",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3",
    "a Stata or SPSS file": rb"<stata_dta>|\$FL[23]@",
    "a PDF document": rb"%PDF-",
    "a Zstandard, 7z or RAR archive": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb"(?s).{257}ustar[\0 ]",
}
_FOREIGN_RESTRAINTS = {
    "a file in NMR-STAR 2": r"^[ \t]*_Saveframe_category\b",
    "a file of AMBER's restraints": r"(?i)^[ \t]*&rst\b",
}
_FOREIGN_TEXT = {
    "a TSPLIB file": r"^[ \t]*(?:EDGE_WEIGHT_(?:TYPE\s*:|SECTION)|NODE_COORD_SECTION)",
    "a NEXUS file": r"(?i)\A\s*#NEXUS",
    "a MEGA file": r"(?i)\A\s*#mega\s*$",
    "a sequence alignment": r"\A(?:>.*\n|\s*\d+ +\d+[ \t]*\n\S+ +)[A-Za-z-]{10}[A-Za-z -]*$",
    "a Pajek file": r"(?i)^\*vertices\s+\d",
    "a DIMACS file": r"^p (?:sp|edge|col|max|min) +\d+ +\d+[ \t]*$",
    "a GML file": r"^[ \t]*graph\s*\[",
    "a Graphviz file": r"^[ \t]*(?:strict )?(?:di)?graph\b[^\n,{]*\{",
    "a GEXF file": r"<gexf\b",
    "an HTML or XML file": r"(?i)\A\s*<(?:\?xml|!doctype|html|table)\b",
    **_FOREIGN_RESTRAINTS,
    "an SDF or MOL file": r"^[ \d]{6}.{27} V[23]000",
    "a MOL2 file": r"^@<TRIPOS>",
    "another program's JSON": r'\A\s*(?:\{\s*"|\[\s*[\[{]\s*["\d][^\n]*,)',
}


def checked_format(format: Any) -> str:
    name = str(format).lower().removeprefix(".")
    return one_of("format", _ALIASES.get(name, name), _FORMATS)


def detect_format(source: Source) -> str:
    """A table's layout is left open, as "csv". A format that is known but not read is refused."""
    if source.format and source.format not in TABLES:
        return source.format
    if source.data.startswith(b"\x93NUMPY"):
        return "npy"
    for name, magic in _FOREIGN_BINARY.items():
        if re.match(magic, source.data):
            raise _not_read(source, name)
    if source.data.startswith(ZIP):
        return source.format or "xlsx"
    if re.search(_SIGNATURES["graphml"].encode(), source.data[:_HEAD]):
        return "graphml"  # XML declares its own encoding
    head = re.sub(r"\r+\n?", "\n", source.text[:_HEAD])
    suffix = extension(source.name)[1:]
    for form, signature in _SIGNATURES.items():
        # An option such as --format matrix can refine these two, and overrules the others.
        open_to = not source.format or form in ("mtx", "networkx")
        open_to &= form != "cyana" or not _joins_columns(source.columns)
        if open_to and re.search(signature, head, re.M):
            return "mr" if form in ("xplor", "cyana") and suffix == "mr" else form
    for name, signature in _FOREIGN_TEXT.items():
        if not source.format and suffix != "json" and re.search(signature, head, re.M):
            raise _not_read(source, name)
    # A table needs a dimension, so with none the name is enough.
    named = suffix in _OF_RESTRAINTS and not source.format and source.columns is None
    if named and (source.dim is None or re.search(CYANA_ROW, head, re.M)):
        return "mr" if suffix == "mr" else "cyana"
    # DGSOL's own input file is called dg.data.
    if suffix == "data" and source.columns is None and _DGSOL_ROW.match(head):
        suffix = "dgsol"
    if suffix != "dgsol" and source.columns is None and _MDJEEP_ROW.match(head):
        suffix = "nmr"
    return source.format or (checked_format(suffix) if suffix in _BY_EXTENSION else "csv")


def structure_format(source: Source) -> str:
    """ "pdb" or "mmcif", or nothing. A long header may come before the first atom."""
    forms = (form for form in ("mmcif", "pdb") if re.search(_SIGNATURES[form], source.text, re.M))
    return next(forms, "")


def _joins_columns(columns: Any) -> bool:
    """Whether an end is named by several columns, as one who wants a graph of atoms would do."""
    text = str(columns or "")
    return "+" in text or text.count("source") > 1 or bool(re.search(r": [\[(]", text))


def load_table(source: Source) -> Table:
    return load_sheet(source) if source.data.startswith(ZIP) else split_text(source, source.text)


def _not_read(source: Source, name: str) -> Exception:
    advice = "save it as CSV or .xlsx"
    if name in _FOREIGN_RESTRAINTS:
        advice = "the PDB serves an entry's restraints as NEF and as NMR-STAR 3, which it does"
    return source.error(f"this is {name}, which dgcycle does not read: {advice}")
