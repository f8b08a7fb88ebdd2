"""A molecule's residues, from FASTA, from CYANA's .seq, or from the names in a structure."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import groupby, pairwise
from typing import Any

from dgcycle._util._wording import listed
from dgcycle.errors import InputError
from dgcycle.io._detect import structure_format
from dgcycle.io._formats.structures import parsed_structure
from dgcycle.io._text.source import Source, extension
from dgcycle.molecules._amino_acids import AMINO_ACIDS
from dgcycle.molecules._components import component
from dgcycle.molecules._names import is_cis, is_either_base, standard_form
from dgcycle.molecules._records import (
    RESIDUE_NUMBER,
    Atoms,
    Place,
    PlacedError,
    Records,
    Residue,
    Row,
    chain_names,
)
from dgcycle.molecules._sequence import number_and_insertion, with_termini

_LETTERS = dict(zip("ARNDCQEGHILKMFPSTWYV", AMINO_ACIDS, strict=True)) | {"U": "SEC", "O": "PYL"}
_IN_FASTA = re.compile(r"\(([^()\s]+)\)|\[([^][\s]+)\]|([A-Za-z])|[\s0-9*]|(.)")
_OF_NUCLEOTIDES = re.compile(r".*['\"].*|[HNOC][2-9][0-9#*]?|N1|P")
_OF_AMINO_ACIDS = re.compile(r"HN?|[NCO]|[HQCS][ABG].*")
_Spelt = tuple[str, str, Place]  # a name in brackets, or else a letter
_LINKER = re.compile(r"[PNL]L[M0-9]*|L[PN]|ORI")  # CYANA's stand-ins between chains


def is_sequence(source: Source) -> bool:
    """Whether a file that stands among those of restraints is their sequence."""
    return extension(source.name) == ".seq" or source.text.lstrip().startswith(">")


def read_sequence(source: Source, named: list[Atoms], first: Any = None) -> Records:
    """`named` are the atoms in the restraints, which settle what FASTA leaves open."""
    firsts = _first_residues(first)
    if form := structure_format(source):
        records = _of_structure(source, form)
    elif _is_cyanas(source):
        records = _of_cyana(source, named)
    else:
        records = _of_fasta(source, named, firsts)
    if not records.residues:
        raise source.error("this sequence has no residue")
    return _renumbered(records, firsts)


def _first_residues(first: Any) -> dict[str | None, int]:
    """By chain, or under None for a sequence as a whole."""
    if first is None:
        return {}
    text = (
        ",".join(f"{k}:{v}" for k, v in first.items()) if isinstance(first, Mapping) else str(first)
    )
    parts = [
        re.fullmatch(rf"(?:(\w+):)?({RESIDUE_NUMBER})", each)
        for each in re.split(r"[,\s]+", text.strip())
    ]
    firsts = {found[1]: int(found[2]) for found in parts if found}
    if len(firsts) < len(parts) or (None in firsts and len(firsts) > 1):
        raise InputError(
            "--first-residue (in Python, first_residue=) must be a number, or one for each "
            f"chain, as A:104,B:1; got {first!r}"
        )
    return firsts


def _renumbered(records: Records, firsts: dict[str | None, int]) -> Records:
    leaders = {residue.chain: residue for residue in reversed(records.residues)}
    if unknown := [chain for chain in firsts if chain is not None and chain not in leaders]:
        cause = f"--first-residue names chain {unknown[0]}, and here are {listed(sorted(leaders))}"
        raise PlacedError.at(Place(records.residues[0].place.file), cause)
    shifts = {
        chain: firsts[chain] - number_and_insertion(leader)[0]
        for chain, leader in leaders.items()
        if chain in firsts
    }
    if None in firsts:
        shifts = dict.fromkeys(leaders, firsts[None] - number_and_insertion(records.residues[0])[0])

    def moved(item: Any) -> Any:
        number, insertion = re.findall("(-?[0-9]+)(.*)", item.code)[0]
        shift = shifts.get(item.chain or records.residues[0].chain, 0)
        return item._replace(code=f"{int(number) + shift}{insertion}")

    records.residues = list(map(moved, records.residues))
    records.links = [link._replace(ends=tuple(map(moved, link.ends))) for link in records.links]
    return records


def _of_fasta(source: Source, named: list[Atoms], firsts: dict[str | None, int]) -> Records:
    records, entries = Records("FASTA"), list(_entries(source))
    stated = [_chains_in(title) for title, _ in entries]
    if len({chain for chains in stated for chain in chains}) < sum(map(len, stated)):
        stated = [[] for _ in stated]
    spare = (name for name in chain_names() if not any(name in chains for chains in stated))
    # Restraints that name no chains can tell them apart only by their numbers.
    run_on, number = len({atoms.chain for atoms in named}) < 2, 1
    has_thymine = any(
        "T" in letters for _, own in entries if (letters := _letters(own)) <= {*"ACGT"}
    )
    for (title, own), chains in zip(entries, stated, strict=True):
        kind = _kind(title, own, named, has_thymine)
        for chain in chains or [next(spare)]:
            number = firsts.get(chain, number if run_on else 1)
            residues = [
                Residue(chain, str(number + at), name or _spelt_out(letter, kind, place), place)
                for at, (name, letter, place) in enumerate(own)
            ]
            if kind != "protein":
                unsure = ": a title with DNA or protein in it decides" * _letters(own).isdisjoint(
                    "TU"
                )
                records.notes.append(f"chain {chain} is read as {kind}{unsure}")
            if number > 1 and chain not in firsts and None not in firsts:
                records.notes.append(
                    f"chain {chain} is numbered on from {number}: see --first-residue"
                )
            records.residues += with_termini(residues)
            number += len(own)
    return records


def _entries(source: Source) -> Iterator[tuple[str, list[_Spelt]]]:
    """Each title, and its residues."""
    entries: list[tuple[str, list[_Spelt]]] = []
    for line, text in enumerate(source.unix_text.split("\n"), 1):
        if (text := text.strip()).startswith(">"):
            if re.match(r">[A-Z][A-Z1-3];", text):
                raise source.error(
                    "this is PIR, whose second line is no sequence: give FASTA", line
                )
            entries.append((text[1:].strip(), []))
        elif text and text[0] not in ";#":
            entries += [("", [])] * (not entries)
            letters, words = re.sub(r"\(.*?\)|\[.*?]", "", text), text.upper().split()
            if len(words) > 1 and 2 * sum(word in AMINO_ACIDS for word in words) > len(words):
                raise source.error(
                    "FASTA has a letter for a residue: with names, drop the title", line
                )
            if letters not in (letters.upper(), letters.lower()):
                cause = "small letters among capitals may mean other residues: write (DAL) or (SEP)"
                raise source.error(cause, line)
            for found in _IN_FASTA.finditer(text):
                if found[4]:
                    cause = (
                        f"{found[4]!r} is no residue: give letters, and names in brackets, as (NH2)"
                    )
                    raise source.error(cause, line)
                if found[1] or found[2] or found[3]:
                    name, letter = (found[1] or found[2] or "").upper(), (found[3] or "").upper()
                    entries[-1][1].append((name, letter, Place(source.name, line)))
    for title, residues in entries:
        if not residues:
            raise source.error(f"the entry >{title} has no residue")
        yield title, residues


def _letters(residues: list[_Spelt]) -> set[str]:
    return {letter for _, letter, _ in residues if letter}


def _chains_in(title: str) -> list[str]:
    """As in >A, in >1ABC:A or >1abc_A, and in the PDB's >1ABC_1|Chains A, B[auth C]|..."""
    if found := re.search(
        r"(?i)\bChains? ((?:\w{1,4}(?:\[auth \w{1,4}\])?(?:, ?|(?=\||$)))+)(?:\||$)", title
    ):
        return [re.findall(r"\w+", each)[-1] for each in found[1].split(",") if each.strip()]
    found = re.match(r"(?:[0-9]\w{3}[:_](?=[A-Za-z]))?(\w)(?:$|[\s|])", title)
    return [found[1]] if found else []


def _kind(title: str, residues: list[_Spelt], named: list[Atoms], has_thymine: bool) -> str:
    """A peptide can be spelt with the letters of the bases too."""
    letters = _letters(residues)
    if not letters or letters - {*"ACGTU"}:
        return "protein"
    if letters >= {*"TU"}:
        cause = "this chain has both T and U: write the rarer in brackets, as (DT), (DU) or (5MU)"
        raise PlacedError.at(residues[0][2], cause)
    if "U" in letters:
        return "RNA"
    if said := re.search(r"(?i)\b(?:(DNA|RNA)|protein|peptide)\b", title):
        return said[1].upper() if said[1] else "protein"
    amino = any(_OF_AMINO_ACIDS.fullmatch(a.name) or a.residue in AMINO_ACIDS for a in named)
    nucleic = any(_OF_NUCLEOTIDES.fullmatch(atoms.name) for atoms in named)
    if (amino and not nucleic) or any(_is_amino_acid(name) for name, _, _ in residues if name):
        return "protein"
    return "DNA" if has_thymine or "T" in letters else "RNA"


def _is_amino_acid(name: str) -> bool:
    try:
        return component(name, {}).kind == "peptide"
    except InputError:  # one of the user's own
        return False


def _spelt_out(letter: str, kind: str, place: Place) -> str:
    if kind != "protein":
        return f"D{letter}" if kind == "DNA" or letter == "T" else letter
    if letter not in _LETTERS:
        raise PlacedError.at(
            place, f"{letter} is no amino acid: give its name in brackets, as (NH2)"
        )
    return _LETTERS[letter]


def _is_cyanas(source: Source) -> bool:
    """Names with spaces between them, or one to a line, and not a run of letters."""
    words = re.sub(r"(?m)#.*|^[ \t]*link\s.*", "", source.unix_text).split()
    names = [word for word in words if not re.fullmatch("-?[0-9]+", word)]
    short = all(re.fullmatch(r"[\w+-]{1,5}", name) for name in names)
    return short and len(words) > 1 and any(len(name) > 1 for name in names)


def _of_cyana(source: Source, named: list[Atoms]) -> Records:
    records, found = Records("CYANA's sequence"), list[Residue]()
    for line, text in enumerate(source.unix_text.split("\n"), 1):
        place, words = Place(source.name, line), text.partition("#")[0].split()
        if words[:1] == ["link"]:
            if not (
                link := re.fullmatch(r"(\S+) (-?[0-9]+) (\S+) (-?[0-9]+)", " ".join(words[1:]))
            ):
                raise source.error("a link is written as 'link SG 3 SG 11'", line)
            ends = (Atoms("", link[at + 1], "", link[at].upper(), "cyana") for at in (1, 3))
            records.links.append(Row(tuple(ends), place))
            continue
        if len(words) == 2 and re.fullmatch("-?[0-9]+", words[0]):  # the number first
            words.reverse()
        for at, word in enumerate(words):
            if number := re.fullmatch(rf"([A-Z]?)({RESIDUE_NUMBER})", word):
                if not at or (words[at - 1][-1].isdigit() and words[at - 1].lstrip("-").isdigit()):
                    raise source.error(f"the number {word} follows no residue's name", line)
                found[-1] = found[-1]._replace(
                    chain=number[1] or found[-1].chain, code=str(int(number[2]))
                )
            else:
                chain, code = (found[-1].chain, int(found[-1].code) + 1) if found else ("", 1)
                if word.upper() == "ION":
                    raise source.error("ION is CYANA's stand-in: name the metal, as ZN", line)
                found.append(Residue(chain, str(code), word, place))
    spare = (name for name in chain_names() if all(name != each.chain for each in found))
    taken: set[str] = set()
    runs = groupby(found, lambda each: (bool(_LINKER.fullmatch(each.name.upper())), each.chain))
    for (is_linker, chain), run in runs:
        if not is_linker:
            taken.add(chain := chain if chain and chain not in taken else next(spare))
            own = _in_standard_form([each._replace(chain=chain) for each in run], named, records)
            records.residues += with_termini(own)
    return records


def _in_standard_form(chain: list[Residue], named: list[Atoms], records: Records) -> list[Residue]:
    forms = [standard_form(each.name) for each in chain]
    if either := [at for at, each in enumerate(chain) if is_either_base(each.name)]:
        bases = {name for name, _ in forms}
        hydroxyls = any(atoms.name in ("O2'", "HO2'") for atoms in named)
        is_rna = "DT" not in bases and ("U" in bases or hydroxyls)
        records.notes.append(f"chain {chain[0].chain} is read as {'RNA' if is_rna else 'DNA'}")
        for at in either if is_rna else ():
            forms[at] = forms[at][0].removeprefix("D"), ""
    residues = [
        each._replace(name=name, variant=variant, cis=is_cis(each.name) or None)
        for each, (name, variant) in zip(chain, forms, strict=True)
    ]
    records.notes += (
        f"the numbers jump from {one} to {other}, which stay bonded: a linker, as PL, parts them"
        for one, other in pairwise(residues)
        if int(other.code) != int(one.code) + 1
    )
    return residues


def _of_structure(source: Source, form: str) -> Records:
    """Only names, numbers and the records of the header are read."""
    structure = parsed_structure(source, form, as_written=True)
    records, place = Records("a structure"), Place(source.name)
    pieces = list(_pieces(structure))
    if any(each.seqid.num is None for _, residues in pieces for each in residues):
        raise source.error("a residue has no number")
    spare = (name for name in chain_names() if all(name != own for own, _ in pieces))
    cis = {
        (bond.partner_n.chain_name, str(bond.partner_n.res_id.seqid)) for bond in structure.cispeps
    }
    chains: dict[str, str] = {}
    for stated, residues in pieces:
        codes = [str(each.seqid) for each in residues]
        chain = chains.get(stated) or (stated if len(stated) == 1 or form != "pdb" else next(spare))
        if any(each.chain == chain and each.code in codes for each in records.residues):
            chain = next(spare)
            records.notes.append(
                f"the numbers begin again at {codes[0]}: that is read as chain {chain}"
            )
        chains[stated], subchains = chain, {each.subchain for each in residues}
        entities = (e for e in structure.entities if e.name == stated or subchains & {*e.subchains})
        full = next((list(e.full_sequence) for e in entities if e.full_sequence), [])
        own = [_residue(chain, each, place) for each in residues]
        own = [r._replace(cis=True) if {(stated, r.code), ("", r.code)} & cis else r for r in own]
        chained = _in_polymer(residues, full, form)
        polymer = [each for each, inside in zip(own, chained, strict=True) if inside]
        if polymer and any(r.chain == chain and r.linking != "single" for r in records.residues):
            records.notes.append(f"a TER comes before {polymer[0]}, so no bond leads to it")
        # SEQRES could fill each stretch of a chain with the residues of the others.
        whole = (
            sum(name == stated and any(r.het_flag != "H" for r in rs) for name, rs in pieces) < 2
        )
        records.residues += with_termini(_whole(polymer, full * whole, records.notes))
        records.residues += [r._replace(linking="single") for r in own if r not in polymer]
    order = list(dict.fromkeys(each.chain for each in records.residues))
    records.residues.sort(key=lambda each: order.index(each.chain))
    records.links = list(_connections(structure, records, place))
    return records


def _pieces(structure: Any) -> Iterator[tuple[str, list[Any]]]:
    """The runs between one TER and the next. XPLOR names a segment, and no chain."""
    for chain in structure[0] if len(structure) else ():
        named = ((chain.name or each.segment, each) for each in chain if not each.is_water())
        for name, pairs in groupby(named, lambda pair: pair[0]):
            run = (residue for _, residue in pairs)
            # Of residues that take turns at one place, the first stands.
            own = [next(same) for _, same in groupby(run, lambda each: str(each.seqid))]
            seen: dict[str, Any] = {}
            for residue in own:
                if str(residue.seqid) in seen:
                    yield name, list(seen.values())
                    seen = {}
                seen[str(residue.seqid)] = residue
            yield name, list(seen.values())


def _in_polymer(residues: list[Any], full: list[str], form: str) -> list[bool]:
    """In PDB, a HETATM residue is in a chain if SEQRES or the numbers beside it say so."""
    if form != "pdb":
        return [each.entity_type.name not in ("NonPolymer", "Branched") for each in residues]
    inside = [each.het_flag != "H" or each.name in full for each in residues]
    for order in (range(len(residues)), reversed(range(len(residues)))):
        for one, other in pairwise(order):
            beside = abs(residues[one].seqid.num - residues[other].seqid.num) <= 1
            inside[other] |= inside[one] and beside and not full
    return inside


def _residue(chain: str, residue: Any, place: Place) -> Residue:
    name, variant, atoms = residue.name, "", {atom.name.replace("*", "'") for atom in residue}
    if residue.het_flag != "H":
        name, variant = standard_form(name)
    if re.fullmatch("D?[ACGT]", name) and "C2'" in atoms:  # older files name both alike
        name = "D" * ("O2'" not in atoms or name[-1] == "T") + name[-1]
    if name == "HIS" and "HE2" in atoms:
        variant = "+HE2" + ",-HD1" * ("HD1" not in atoms)
    elif {"P", "O5'", "O3'"} <= atoms and residue.het_flag != "H":
        variant = "+P"
    return Residue(chain, str(residue.seqid), name, place, "", variant)


def _whole(polymer: list[Residue], full: list[str], notes: list[str]) -> list[Residue]:
    """With the residues that have no atoms, if the sequence is stated. Other gaps stay open."""
    if not polymer or len(full) == len(polymer):
        return polymer
    numbers, names = (
        [number_and_insertion(each)[0] for each in polymer],
        [each.name for each in polymer],
    )
    full = [name.partition(",")[0] for name in full]
    for first in (
        range(numbers[0], numbers[-1] - len(full), -1) if numbers == sorted(set(numbers)) else ()
    ):
        if all(full[number - first] == name for number, name in zip(numbers, names, strict=True)):
            seen = dict(zip(numbers, polymer, strict=True))
            polymer = [
                seen.get(number) or Residue(polymer[0].chain, str(number), name, polymer[0].place)
                for number, name in enumerate(full, first)
                if name != "UNK" or number in seen
            ]
            break
    for at, (one, other) in enumerate(pairwise(list(polymer))):
        if number_and_insertion(other)[0] > number_and_insertion(one)[0] + 1:
            polymer[at] = one._replace(linking="break")
            notes.append(f"the numbers jump from {one} to {other}, so no bond joins them")
    return polymer


def _connections(structure: Any, records: Records, place: Place) -> Iterator[Row]:
    """Programs list a disulphide for any two close sulphurs. The first for each is kept."""
    known, sulphurs = {(c, r.code) for r in records.residues for c in (r.chain, "")}, set[Atoms]()
    for bond in structure.connections:
        partners = bond.partner1, bond.partner2
        ends = [Atoms(p.chain_name, str(p.res_id.seqid), "", p.atom_name, "nef") for p in partners]
        if bond.type.name == "Hydrog" or bond.asu.name == "Different":
            continue
        if not all(end.name and (end.chain, end.code) in known for end in ends):
            continue
        if bond.type.name == "Disulf" and not sulphurs.isdisjoint(ends):
            pair = " to ".join(f"{end.chain}:{end.code}" for end in ends)
            records.notes.append(f"left out the disulphide from {pair}, whose sulphur has another")
            continue
        sulphurs |= set(ends) if bond.type.name == "Disulf" else set()
        yield Row(tuple(ends), place)
