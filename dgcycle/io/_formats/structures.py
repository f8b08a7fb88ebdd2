"""Molecular structures: PDB and mmCIF through gemmi, and the instance that any atoms give."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator
from functools import cache
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from dgcycle._util._support import Floats, require
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io._text.source import Source
from dgcycle.io._text.table import Table
from dgcycle.molecules._records import chain_names
from dgcycle.molecules._skeleton import is_metal
from dgcycle.molecules._topology import are_bonds, is_built

NAMES = {"pdb": "PDB", "mmcif": "mmCIF", "xyz": "XYZ"}
_CUTOFF = 5.0  # Å: about as far as NMR sees
_FIELDS = ("chain", "residue_number", "insertion_code", "residue", "hetero", "atom", "element")
_CIF_COLUMNS = "id type_symbol label_alt_id label_asym_id Cartn_x Cartn_y Cartn_z"
_CIF_EITHER = ("atom_id", "comp_id", "seq_id")  # each after auth_ or label_
_PDB_WIDTHS = {"chain": 1, "residue": 3, "atom": 4}
_PDB_NUMBERS = -999, 9999  # past the last, gemmi goes on in letters, which few programs read
_LONGEST_GAP = 1000  # residues; a larger jump in the numbers is a habit, and no count
_CIS, _LONGEST_AMIDE = 30.0, 1.6  # degrees of ω, and Å
_PDB_SHORTEST = 0.01  # the least median distance whose shape survives the rounding
_PDB_ATOM = re.compile(r"(?im)^(?:ATOM |HETATM).*")
_PDB_POSITION = re.compile(r"(?: *[-+]?(?:\d+\.?\d*|\.\d+) *)")


def load_gemmi() -> Any:
    return require("gemmi", extra="structures", purpose="a PDB or mmCIF file")


def read_structure(source: Source, form: str) -> Instance:
    labels, x, attributes = read_atoms(source, form)
    fields: dict[str, Any] = {"labels": labels, "attributes": attributes, "name": source.stem}
    try:
        instance = Instance.from_points(x, source.cutoff or _CUTOFF, **fields)
    except InputError as error:
        raise source.error(str(error)) from None
    if not instance.m:
        raise source.error(
            f"no two atoms are within {source.cutoff or _CUTOFF:g} of each other: "
            "raise --cutoff (in Python, cutoff=)"
        )
    if source.dim not in (None, 3):
        instance = Instance(instance.edges, instance.distances, dim=source.dimension(), **fields)
    layout = f"{NAMES[form]} atoms, joined within {source.cutoff or _CUTOFF:g}"
    source.unit = None if form == "xyz" else "Å"  # XYZ also holds point clouds in metres
    return source.described(instance, layout)


def read_atoms(source: Source, form: str) -> tuple[list[Hashable], Floats, dict[str, Any]]:
    """The first model's atoms, each at its first alternate location."""
    if form == "xyz":
        return read_xyz(source)
    structure = parsed_structure(source, form)
    atoms = list(_first_locations(structure[0])) if len(structure) else []
    if not atoms:
        raise source.error("the file has no atoms")
    if others := structure[0].count_atom_sites() - len(atoms):
        source.notes.append(f"left out alternate locations ({others:,})")
    if len(structure) > 1:
        source.notes.append(f"the first of {len(structure):,} models")
    rows = [
        (
            chain.name,
            residue.seqid.num or 0,
            residue.seqid.icode.strip(),
            residue.name,
            residue.het_flag == "H",
            atom.name,
            atom.element.name,
        )
        for chain, residue, atom in atoms
    ]
    labels: list[Hashable] = []
    seen: Counter[str] = Counter()
    for chain, number, code, residue, _, atom, _ in rows:
        label = f"{chain}:{residue}{number}{code}:{atom}".removeprefix(":")
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label}~{seen[label]}")
    x = np.array([atom.pos.tolist() for _, _, atom in atoms])
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise source.error(f"the atom {labels[wrong.argmax()]} has no valid coordinates")
    return labels, x, dict(zip(_FIELDS, zip(*rows, strict=True), strict=True))


def _first_locations(model: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Only a mark makes an atom an alternate: names and residue numbers often just repeat."""
    for chain in model:
        first: dict[tuple[str, ...], str] = {}
        for residue in chain:
            place = (residue.segment, str(residue.seqid))
            marks = [atom.altloc for atom in residue if atom.has_altloc()]
            if marks and first.setdefault(place, marks[0]) not in marks:
                continue  # another kind of residue, which takes turns at this place
            for atom in residue:
                mark = first.setdefault((*place, residue.name, atom.name), atom.altloc)
                if atom.altloc == mark or not atom.has_altloc():
                    yield chain, residue, atom


def parsed_structure(source: Source, form: str, *, as_written: bool = False) -> Any:
    """`as_written`, each TER ends a chain, and names are cut to ASCII, which keeps the columns."""
    gemmi, text = load_gemmi(), source.unix_text.replace("\u00a0", " ")
    if as_written:
        text = text.encode("ascii", "replace").decode()
    if form == "pdb":
        # gemmi reads a damaged coordinate as zero.
        for found in _PDB_ATOM.finditer(text):
            fields = (found[0][at : at + 8] for at in (30, 38, 46))
            if len(found[0]) < 54 or not all(map(_PDB_POSITION.fullmatch, fields)):
                cause = "the atom is cut off, or columns 31 to 54 are not its three coordinates"
                raise source.error(cause, text.count("\n", 0, found.start()) + 1)
        if found_indented := re.search(r"(?m)^(?!REMARK).{1,8}(?:ATOM  |HETATM)[ \d]{5} ", text):
            line = text.count("\n", 0, found_indented.start()) + 1
            raise source.error("an atom's record must start in the first column", line)
    try:
        if form == "pdb":
            try:
                return gemmi.read_pdb_string(text, split_chain_on_ter=as_written)
            except RuntimeError:  # old files number their lines where the element now stands
                return gemmi.read_pdb_string(text, 72, split_chain_on_ter=as_written)
        blocks = list(gemmi.cif.read_string(text))
        block = next((b for b in blocks if b.find_values("_atom_site.Cartn_x")), blocks[0])
        needed = [[name] for name in _CIF_COLUMNS.split()]
        needed += [[f"auth_{name}", f"label_{name}"] for name in _CIF_EITHER]
        lacking = [
            " or ".join(f"_atom_site.{name}" for name in names)
            for names in needed
            if not any(block.find_values(f"_atom_site.{name}") for name in names)
        ]
        if len(lacking) == len(needed):
            raise ValueError("it has no atoms in an _atom_site table, with Cartesian coordinates")
        if lacking:
            raise ValueError(f"it lacks the column {', and '.join(lacking)}")
        return gemmi.make_structure_from_block(block)
    except (RuntimeError, ValueError, IndexError) as error:
        raise not_valid(source, NAMES[form], error) from None


def not_valid(source: Source, name: str, error: Exception) -> InputError:
    """gemmi's complaint, at the line that it names."""
    place = re.match(r"(?:data|string):(\d+)\S*\s*(.*)", str(error), re.DOTALL)
    cause = f"not valid {name}: {place[2] if place else error}"
    return source.error(cause, int(place[1]) if place else None)


def elements(instance: Instance) -> list[str]:
    """Each vertex's element: as given, or from its atom name, or the dummy X."""
    if "element" in instance.attributes:
        return list(map(str, instance.attributes["element"]))
    initials = (re.search("[A-Z]", str(a).upper()) for a in instance.attributes.get("atom", ()))
    return [found[0] if found and found[0] in "HCNOSP" else "X" for found in initials] or [
        "X"
    ] * instance.n


def _atom_rows(instance: Instance) -> list[tuple[Any, ...]]:
    """Vertices that are not atoms become one dummy atom a residue."""
    n, given = instance.n, instance.attributes
    defaults = {
        "chain": ["A"] * n,
        "residue_number": range(1, n + 1),
        "insertion_code": [""] * n,
        "residue": ["UNK"] * n,
        "hetero": ["residue" not in given] * n,
        "atom": (symbols := elements(instance)),
        "element": symbols,
    }
    return list(zip(*(given.get(name, defaults[name]) for name in _FIELDS), strict=True))


def check_fits_pdb(instance: Instance) -> None:
    if instance.scale < _PDB_SHORTEST:
        raise InputError(
            f"PDB keeps three decimals, too few for distances of about {instance.scale:.2g}: "
            "write .cif or .csv"
        )
    # What is sure to be out of range is refused before a solve is spent on it.
    _check_pdb_range(np.append(instance.anchor_positions, instance.scale / 2))
    for name, limit in _PDB_WIDTHS.items():
        for value in set(instance.attributes.get(name, ())):
            if len(str(value)) > limit:
                raise InputError(f"the {name} name {value!r} is too long for PDB: write .cif")
    for number in set(instance.attributes.get("residue_number", ())):
        if int(number) < _PDB_NUMBERS[0] or (int(number) > _PDB_NUMBERS[1] and is_built(instance)):
            raise InputError(f"PDB has no room for the residue number {number}: write .cif")
    if "residue_number" not in instance.attributes and instance.n > 1_000_000:
        raise InputError("the PDB format cannot number so many points: write .cif or .csv")


def _check_pdb_range(x: Floats) -> None:
    if (x <= -999.9995).any() or (x >= 9999.9995).any():
        raise InputError("PDB holds coordinates from -999.999 to 9999.999 only: write .cif or .csv")


def structure_text(instance: Instance, x: Floats, form: str) -> str:
    """`x` holds one model's coordinates, or a stack of several."""
    gemmi = load_gemmi()
    if form == "pdb":
        _check_pdb_range(x)
    structure, rows = gemmi.Structure(), _atom_rows(instance)
    if built := is_built(instance):
        rows = [(*row[:4], not _is_standard(row[3]), *row[5:]) for row in rows]
    structure.name = re.sub(r"[^A-Za-z0-9_-]", "_", instance.name) or "dgcycle"
    for number, positions in enumerate(x.reshape(-1, instance.n, 3), 1):
        structure.add_model(_model(gemmi, number, rows, positions))
    if built:
        _describe_chemistry(structure, rows, instance.edges[are_bonds(instance)].tolist())
    else:
        structure.setup_entities()
    if instance.restraints and not built:
        for entity in structure.entities:
            residues = structure[0].get_subchain(entity.subchains[0])
            entity.full_sequence = [residue.name for residue in residues]
        structure.assign_label_seq_id()
    if form == "pdb":
        return str(structure.make_pdb_string())
    return str(structure.make_mmcif_document().as_string())


@cache
def _is_standard(residue: str) -> bool:
    known = load_gemmi().find_tabulated_residue(residue)
    return bool(known and known.is_standard())


def _describe_chemistry(
    structure: Any, rows: list[tuple[Any, ...]], bonds: list[list[int]]
) -> None:
    """The sequence of each chain with its gaps, and the bonds that a sequence does not imply."""
    gemmi, order = load_gemmi(), dict.fromkeys(row[:3] for row in rows)
    after, joined, links = dict(pairwise(order)), set(), []
    for first, second in ((rows[min(bond)], rows[max(bond)]) for bond in bonds):
        if first[:3] == second[:3]:
            continue
        metal = is_metal(first[6]) or is_metal(second[6])
        in_chain = first[0] == second[0] and after.get(first[:3]) == second[:3]
        if in_chain and second[6] in ("N", "P") and not metal:
            joined.add(first[:3])
            if not (first[4] or second[4]) and first[5] in ("C", "O3'"):
                continue
        bridge = {first[3], first[5], second[3], second[5]} == {"CYS", "SG"}
        links.append(("Disulf" if bridge else "MetalC" if metal else "Covale", first, second))
    in_polymer = joined | {after[key] for key in joined} | {row[:3] for row in rows if not row[4]}
    for model in structure:
        _number_sequences(structure, model, joined, in_polymer)
    for number, (kind, *ends) in enumerate(links, 1):
        link = gemmi.Connection()
        link.name, link.asu = f"{kind.lower()}{number}", gemmi.Asu.Same
        link.type = getattr(gemmi.ConnectionType, kind)
        link.partner1, link.partner2 = (
            gemmi.AtomAddress(str(row[0]), gemmi.SeqId(row[1], row[2] or " "), row[3], row[5])
            for row in ends
        )
        structure.connections.append(link)
    structure.cispeps = [
        _cis_bond(chain.name, *pair, omega)
        for chain in structure[0]
        for pair in pairwise(chain)
        if (chain.name, pair[0].seqid.num, pair[0].seqid.icode.strip()) in joined
        and abs(omega := np.degrees(gemmi.calculate_omega(*pair))) < _CIS
        and pair[0]["C"][0].pos.dist(pair[1]["N"][0].pos) < _LONGEST_AMIDE
    ]


def _cis_bond(chain: str, before: Any, after: Any, omega: float) -> Any:
    gemmi = load_gemmi()
    bond = gemmi.CisPep()
    bond.partner_c = gemmi.AtomAddress(chain, before.seqid, before.name, "C")
    bond.partner_n = gemmi.AtomAddress(chain, after.seqid, after.name, "N")
    bond.model_num, bond.reported_angle = 1, omega
    return bond


def _number_sequences(
    structure: Any, model: Any, joined: set[tuple], in_polymer: set[tuple]
) -> None:
    """A residue that a gap leaves out is UNK. gemmi would judge what is a polymer by distances."""
    gemmi, names = load_gemmi(), chain_names()
    entities: dict[tuple, list[str]] = {}
    for chain in model:
        own, sequence, last = next(names), list[str](), None
        for residue in chain:
            key = chain.name, residue.seqid.num, residue.seqid.icode.strip()
            if key not in in_polymer:
                residue.entity_type, residue.subchain = gemmi.EntityType.NonPolymer, next(names)
                entities.setdefault((False, residue.name), []).append(residue.subchain)
                continue
            if last is not None and last not in joined:
                missing = key[1] - last[1] - 1
                sequence += ["UNK"] * (missing if 0 < missing <= _LONGEST_GAP else 1)
            sequence.append(residue.name)
            residue.entity_type, residue.subchain = gemmi.EntityType.Polymer, own
            residue.label_seq, last = len(sequence), key
        if sequence:
            entities.setdefault((True, *sequence), []).append(own)
    if len(structure.entities):
        return
    for number, ((polymer, *sequence), subchains) in enumerate(entities.items(), 1):
        entity = gemmi.Entity(str(number))
        entity.entity_type = gemmi.EntityType.Polymer if polymer else gemmi.EntityType.NonPolymer
        entity.subchains, entity.full_sequence = subchains, sequence * polymer
        if polymer:
            entity.polymer_type = model.get_subchain(subchains[0]).check_polymer_type()
        structure.entities.append(entity)


def _model(gemmi: Any, number: int, rows: list[tuple[Any, ...]], x: Floats) -> Any:
    model = gemmi.Model(number)
    # Q marks a pseudoatom, which is only the centre of some others.
    atoms = (pair for pair in zip(rows, x.tolist(), strict=True) if pair[0][-1] != "Q")
    for name, in_chain in groupby(atoms, key=lambda pair: pair[0][0]):
        chain = gemmi.Chain(str(name))
        for key, in_residue in groupby(in_chain, key=lambda pair: pair[0][1:5]):
            residue = gemmi.Residue()
            residue.seqid = gemmi.SeqId(int(key[0]), key[1] or " ")
            residue.name, residue.het_flag = str(key[2]), "H" if key[3] else "A"
            for row, position in in_residue:
                atom = gemmi.Atom()
                atom.name, atom.element = str(row[5]), gemmi.Element(row[6])
                atom.pos, atom.occ, atom.b_iso = gemmi.Position(*position), 1.0, 0.0
                residue.add_atom(atom)
            chain.add_residue(residue)
        model.add_chain(chain)
    return model


def read_xyz(source: Source) -> tuple[list[Hashable], Floats, dict[str, Any]]:
    lines = source.unix_text.split("\n")
    top = next(at for at, line in enumerate(lines) if line.strip())
    if not re.fullmatch(r"0*[1-9]\d{0,11}", lines[top].strip()):
        raise source.error("an XYZ file starts with its number of atoms", top + 1)
    count = int(lines[top])
    numbers = [at for at in range(top + 2, len(lines)) if lines[at].strip()]
    if len(numbers) < count:
        raise source.error(f"the file is cut off: it has {len(numbers)} of its {count} atoms")
    if len(numbers) > count and not lines[numbers[count]].strip().isdecimal():
        raise source.error(f"more atoms than the {count} that are declared", numbers[count] + 1)
    rows = [lines[at].split() for at in numbers[:count]]
    table = Table(source, rows, [at + 1 for at in numbers[:count]], " ")
    table.check_widths(4, max(4, len(rows[0])))
    x = table.numbers((1, 2, 3))
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise source.error("a coordinate is missing or not finite", table.lines[wrong.argmax()])
    return list(range(1, count + 1)), x, {"element": [row[0] for row in rows]}
