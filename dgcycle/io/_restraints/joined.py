"""The PDB's .mr files: the authors' own files one after another, in whatever formats."""

from __future__ import annotations

import re
from collections.abc import Iterator

from dgcycle.io._detect import CYANA_ROW, XPLOR_ASSIGN
from dgcycle.io._restraints.cyana import CYANAS_OTHERS, read_cyana
from dgcycle.io._restraints.xplor import read_xplor
from dgcycle.io._text.source import extension
from dgcycle.molecules._records import Records

_HEADING = re.compile(r"(?m)^#[ \t]*Restraints file[ \t]+([0-9]+):[ \t]*(.*?)[ \t]*$")
_ARCHIVES_OWN = re.compile(r"(?m)^\*[^{}\n]*$")  # the header of an older entry


def read_joined(text: str, file: str, name: str) -> Iterator[Records]:
    text = _ARCHIVES_OWN.sub("", text)
    headings = list(_HEADING.finditer(text))
    names = [name, *(found[2] or f"file {found[1]}" for found in headings)]
    starts = [0, *(found.end() for found in headings)]
    ends = [*(found.start() for found in headings), len(text)]
    for own, start, end in zip(names, starts, ends, strict=True):
        # Blank lines in front keep the numbers of the lines.
        yield from _part("\n" * text.count("\n", 0, start) + text[start:end], file, own)


def _part(text: str, file: str, name: str) -> Iterator[Records]:
    if extension(name) in CYANAS_OTHERS:
        yield Records("", unused=[name])
        return
    is_xplor, is_cyana = (re.search(each, text, re.M) for each in (XPLOR_ASSIGN, CYANA_ROW))
    if is_xplor:
        rest = re.sub(f"(?m){CYANA_ROW}.*", "", text)
        yield read_xplor(rest, file, name, among_prose=True)
        # What is CYANA's in it, with the remarks that may say which limits they are.
        lines = (line * bool(re.match(f"{CYANA_ROW}|#", line)) for line in text.split("\n"))
        text = "\n".join(lines)
    if is_cyana:
        yield read_cyana(text, file, name, among_prose=True)
    elif not is_xplor and re.search(r"(?m)^[ \t]*[^\s#!]", text):
        yield Records("", unused=[f"{name} (in no format that is read)"])
