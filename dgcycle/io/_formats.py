"""The formats that can be read, and which of them a file is in."""

import re
from typing import Any

from dgcycle._support import one_of
from dgcycle.io import _ampl
from dgcycle.io._source import Source, extension
from dgcycle.io._table import is_workbook

TABLES = ("csv", "tsv", "xlsx", "edges", "matrix", "labelled-matrix", "bare-matrix")
FORMATS = (*TABLES, "ampl", "nmr", "dgsol", "pdb", "mmcif", "xyz", "json")
_BY_EXTENSION = {
    ".nmr": "nmr",
    ".dgsol": "dgsol",
    ".pdb": "pdb",
    ".ent": "pdb",
    ".cif": "mmcif",
    ".mmcif": "mmcif",
    ".xyz": "xyz",
    ".json": "json",
}
_DGSOL_ROW = re.compile(r"\s*\d+[ \t]+\d+[ \t]+\S+[ \t]+\S+[ \t]*(?:[\r\n]|$)")


def checked_format(format: Any) -> str:
    name = str(format).lower().removeprefix(".")
    aliases = {"dat": "ampl", "cif": "mmcif", "labeled-matrix": "labelled-matrix"}
    return one_of("format", aliases.get(name, name), FORMATS)


def detect_format(source: Source) -> str:
    if form := source.format or _BY_EXTENSION.get(extension(source.name)):
        return form
    if is_workbook(source):
        return "xlsx"
    head = source.text[:100_000]
    if _ampl.looks_like_ampl(head):
        return "ampl"
    if re.search(r"(?m)^_atom_site\.", head):
        return "mmcif"
    if re.search(r"(?m)^(?:ATOM  |HETATM).{24}(?:[ \d-]{4}\.\d{3}){3}", head):
        return "pdb"
    # DGSOL's own input file is called dg.data.
    if extension(source.name) == ".data" and source.columns is None and _DGSOL_ROW.match(head):
        return "dgsol"
    return "csv"
