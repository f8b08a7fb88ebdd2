"""Residues of the user's own, in the tables of the wwPDB's dictionary or of CCP4's library."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from dgcycle.errors import InputError
from dgcycle.io._restraints.star import blocks
from dgcycle.io._text.source import Source
from dgcycle.molecules._components import Component, defined_by

_OWNERS = {"chem_comp": "id", "chem_comp_atom": "comp_id", "chem_comp_bond": "comp_id"}
_Tables = dict[tuple[str, str], list[str]]  # one component's columns, by category and tag


def read_components(source: Source) -> Iterator[tuple[str, Component]]:
    tables: dict[str, _Tables] = {}
    for block in blocks(source, "mmCIF")[0]:
        for category, key in _OWNERS.items():
            try:
                table = block.get_mmcif_category(f"_{category}.")
            except RuntimeError as error:
                raise source.error(f"not valid mmCIF: {error}") from None
            columns = {tag.lower(): column for tag, column in table.items()}
            for tag, column in columns.items():
                owners = columns.get(key, [block.name.removeprefix("comp_")] * len(column))
                for owner, value in zip(owners, column, strict=True):
                    own = tables.setdefault(str(owner).upper(), {})
                    own.setdefault((category, tag), []).append(value or "")
    defined = {name: own for name, own in tables.items() if ("chem_comp_atom", "atom_id") in own}
    if not defined:
        raise source.error(
            "this defines no component: it needs the tables _chem_comp_atom and _chem_comp_bond"
        )
    for name, own in defined.items():
        try:
            yield name, defined_by(name, partial(_column, own))
        except InputError as error:
            raise source.error(str(error)) from None


def _column(tables: _Tables, category: str, tag: str) -> list[str]:
    return tables.get((category, tag.lower()), [])
